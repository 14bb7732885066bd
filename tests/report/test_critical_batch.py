"""The critical batch size: on made-up runs that follow the trade-off, and on the quadratic."""

import copy
import csv
import math
import re
import shlex
import shutil

import numpy as np
import pytest
from made_up_runs import constant, schedule, write_run
from scipy.optimize import curve_fit

from tsa.cli.report import main

SIZES = (4, 16, 64, 256)
SCHEDULED_MODULE = """
    import pytorch_lightning as pl
    import torch

    class Net(pl.LightningModule):
        def __init__(self, note):
            super().__init__()
            self.layer = torch.nn.Linear(64, 10)

        def training_step(self, batch, index):
            return torch.nn.functional.cross_entropy(self.layer(batch[0].flatten(1)), batch[1])

        def configure_optimizers(self):
            adam = torch.optim.Adam(self.parameters(), lr=0.01)
            return [adam], [torch.optim.lr_scheduler.CosineAnnealingLR(adam, 10)]
"""


def write(folder, size, updates, scale=1, seed=0, rule=None, **columns):
    """Its loss is 1 after so many updates, and 8 after an eighth of them."""
    losses = [updates / step for step in range(1, math.ceil(1.2 * updates) + 2)]
    columns = {name: [value] * len(losses) for name, value in columns.items()}
    config = {"schedule": rule or constant(size), "lr_schedule": {"scale": scale}}
    write_run(folder / str(len([*folder.iterdir()])), losses, size, columns, seed=seed, **config)


def write_sweep(folder, criticals=(32,), sizes=SIZES, slowness=(2, 1, 3)):
    for seed, critical in enumerate(criticals):
        for size in sizes:
            for scale, slower in zip((0.5, 1, 2), slowness, strict=True):
                write(folder, size, slower * 80 * (1 + critical / size), scale, seed)


def reported(folder, *words):
    """The CSV's lines by stage and method, and the text."""
    main([str(folder), *words])
    path, lines = folder / "report/critical_batch.csv", {}
    for line in csv.DictReader(path.read_text().splitlines()) if path.exists() else ():
        texts = [line.pop(name) for name in ("problem", "stage", "method")]
        lines[texts[1], texts[2]] = {name: float(x or "nan") for name, x in line.items()}
    return lines, (folder / "report/report.md").read_text(encoding="utf-8")


def test_the_trade_off_is_found_again_with_an_interval_and_the_adaptive_run_beside_it(tmp_path):
    write_sweep(tmp_path, criticals=(16, 32, 64))
    write(tmp_path, 16, 160, rule=schedule("tsa_recipe"), noise_scale=40)
    lines, text = reported(tmp_path, "--target", "1")
    late = lines["late", "tsa_recipe"]
    # Student's t for two degrees of freedom is 4.303, and the logarithms' deviation is ln 2.
    factor = 2 ** (4.303 / math.sqrt(3))
    found = [late[f"critical_batch_size{end}"] for end in ("_low", "", "_high")]
    assert found == pytest.approx([32 / factor, 32, 32 * factor], rel=0.01)
    assert (late["least_updates"], late["noise_scale"]) == pytest.approx((80, 40), rel=0.01)
    # In twice the fewest updates, a fixed batch has the critical size.
    assert late["samples_ratio"] == pytest.approx(16 / 32, rel=0.02)
    assert lines["early", "batch 16"]["target"] > 6
    assert "edge of the grid" not in text and "past the bend" not in text
    assert (tmp_path / "report/critical_batch.png").exists()
    assert len((tmp_path / "report/table.csv").read_text().splitlines()) == 1 + len(SIZES) + 1


def test_it_opens_with_the_quickest_size_up_to_four_times_the_critical_one(tmp_path):
    write_sweep(tmp_path, criticals=[40])
    answer = reported(tmp_path, "--target", "1", "--no-figures")[1].split("\n\n")[2]
    # An update takes half a second: 80 (1 + 40 / 64) of them, against 80 (1 + 40 / 16).
    assert answer.startswith("**Use batch size 64 with learning rate 0.1.**")
    assert "in 65 seconds, which saves 75 seconds against the 140 of batch 16" in answer


@pytest.mark.parametrize(
    "words",
    [
        ["model=mlp", "model.hidden=[8]", "data.classes=[3,8]"],
        ["optimizer=adamw", "+trainer.gradient_clip_val=1"],
        ["-cd", "mine", "model=scheduled"],
    ],
)
def test_the_command_to_paste_trains_at_the_advised_size_and_rate(workspace, words):
    workspace.write("mine/model/scheduled.yaml", "{name: mine, _target_: net.Net, note: 'a, b'}")
    workspace.write("net.py", SCHEDULED_MODULE)
    words = [*words, "schedule=fixed/16", "lr_schedule.scale=2", "stop.steps=3"]
    best = workspace.train(*words, into="sweep/best")
    config = {key: value for key, value in best.summary["config"].items() if key != "seed"}
    for size, scale, steps in [(4, 2, 5), (16, 1, 3), (64, 2, 1)]:
        other = copy.deepcopy(config)
        other["schedule"]["n"], other["lr_schedule"]["scale"] = size, scale
        hours = {"seconds": [3600 * (step + 1) for step in range(steps + 2)]}
        data = {"data_fingerprint": best.summary["data_fingerprint"]}
        losses = [100] * (steps - 1) + [99] * 3
        folder = write_run(best.path.parent / str(size), losses, size, hours, data, **other)
        for path in best.path.glob("own-files.json"):
            shutil.copy(path, folder)
    text = reported(workspace.path / "sweep", "--no-figures", "--target", "99")[1]
    answer, command = text.split("\n\n")[2:4]
    rate = float(re.match(r"\*\*Use batch size 16 with learning rate (\S+)\.\*", answer)[1])
    run = workspace.train(*shlex.split(command)[1:])
    assert run.column("batch_size") == [16] * 3
    assert run.column("step_size")[0] == rate == pytest.approx(best.column("step_size")[0], 0.005)
    for key in ("data", "model", "trainer"):
        assert run.summary["config"][key] | {"name": ""} == config[key] | {"name": ""}


@pytest.mark.parametrize(
    ("sweep", "note"),
    [
        ({"slowness": (3, 2, 1)}, "its highest, for batch 4 and 16 and 64 and 256. Add higher"),
        ({"slowness": (1, 2, 3)}, "Add lower values"),
        ({"criticals": [200], "sizes": (16, 32, 64)}, "16 to 64, do not reach past the bend"),
        ({"criticals": [1]}, "is a guess. Add smaller ones"),
        ({"sizes": (4, 16)}, "Only 2 of the fixed batches reached"),
    ],
)
def test_it_says_where_the_sweep_falls_short(tmp_path, sweep, note):
    write_sweep(tmp_path, **sweep)
    assert note in reported(tmp_path, "--target", "1", "--no-figures")[1]


def test_sizes_at_one_rate_each_are_no_such_sweep(tmp_path):
    for size in SIZES:
        write(tmp_path, size, 20)
    lines, text = reported(tmp_path, "--no-figures")
    assert not lines and "Critical" not in text


def test_on_the_quadratic_it_is_that_of_the_exact_recursion(workspace):
    """In many dimensions a run is close to its expectation, which has a closed form."""
    sizes, scales, target, dim, noise = (8, 32, 128, 512), (0.125, 0.25, 0.5, 1, 4), 0.2, 2000, 40
    curvatures = np.linspace(0.1, 1, dim)

    def updates(size, rate):
        squares = 2 * 10 / dim / curvatures
        losses = [10.0]
        while losses[-1] > target and len(losses) < 300 and rate < 2:
            squares = (1 - rate * curvatures) ** 2 * squares + rate**2 * noise / dim / size
            losses.append(curvatures @ squares / 2)
        steps = [len(losses) - 1, len(losses) - 2]
        return np.interp(target, losses[:-3:-1], steps) if losses[-1] <= target else math.inf

    needed = [min(updates(size, rate) for rate in scales) for size in sizes]
    (_, expected), _ = curve_fit(lambda b, s, c: np.log(s * (1 + c / b)), sizes, np.log(needed))
    words = f"""experiment=critical_batch data=quadratic model=quadratic data.dim={dim}
    data.w={noise} stop.loss={target} stop.steps=150 eval.every=1 seed=1 hydra.sweep.dir=sweep
    schedule={",".join(f"fixed/{size}" for size in sizes)}
    lr_schedule.scale={",".join(map(str, scales))}""".split()
    # The highest rate diverges, which is an answer and no failure.
    outcome = workspace.command("train", *words)
    assert outcome.status == 0 and "diverged" in outcome.out
    lines, _ = reported(workspace.path / "sweep", "--no-figures")
    found = [lines["late", f"batch {size}"] for size in sizes]
    assert [line["updates"] for line in found] == pytest.approx(needed, rel=0.1)
    assert found[0]["critical_batch_size"] == pytest.approx(expected, rel=0.2)
