"""A sweep that is launched again repeats nothing that holds, and passes off nothing stale."""

import csv
import json
import sys

import numpy as np
import pytest
from PIL import Image

from tsa.config.composed import differing_keys
from tsa.runs.own_files import own_file_digests

NETWORK = """
    from torch import nn
    from .sizes import WIDTH
    def net():
        return nn.Sequential(nn.Linear(1, WIDTH), nn.Tanh(), nn.Linear(WIDTH, 2))
"""

# The files are not named in the config, so only the samples can show that they changed.
DATA = """
    import numpy as np, torch
    from pytorch_lightning import LightningDataModule
    from torch.utils.data import DataLoader, IterableDataset

    class Rows:
        def __init__(self, split="train", noise=0.0):
            self.rows, self.noise = torch.from_numpy(np.load(f"{split}.npy")), noise
            self.targets = [index % 2 for index in range(len(self.rows))]
        def __len__(self):
            return len(self.rows)
        def __getitem__(self, index):
            noise = self.noise and self.noise * np.random.default_rng().random()
            return self.rows[index] + noise + torch.rand(1), index % 2

    class Stream(IterableDataset):
        def __iter__(self):
            return iter(Rows())

    class Splits(LightningDataModule):
        def __init__(self, is_stream=False):
            super().__init__()
            self.is_stream = is_stream
        def train_dataloader(self):
            return DataLoader(Stream(), 8) if self.is_stream else DataLoader(Rows(), 8, True)
        def val_dataloader(self):
            return DataLoader(Rows("val"), 8)
        def test_dataloader(self):
            return DataLoader(Rows("test"), 8)
"""
QUICK = ["schedule=fixed/8", "schedule.step_size=0.1"]


def write_rows(workspace, count):
    workspace.write("rows.txt", "".join(f"{i % 2} 1:{i % 2 + i / count}\n" for i in range(count)))


@pytest.fixture
def sweep(workspace):
    def launch(*words, data=("data=libsvm", "data.path=rows.txt"), status=0):
        # A real launch is a new process.
        for name in [name for name in sys.modules if name.partition(".")[0] == "mine"]:
            del sys.modules[name]
        fixed = [*data, "stop.steps=3", "logger=none", "hydra.sweep.dir=sweep"]
        outcome = workspace.command("train", "-m", *fixed, *words)
        assert outcome.status == status, outcome
        return outcome.out + outcome.err

    write_rows(workspace, 20)
    return launch


@pytest.fixture
def splits(workspace):
    workspace.write("mine/data.py", DATA)
    for split, count in (("train", 2100), ("val", 20), ("test", 20)):
        np.save(f"{split}.npy", np.random.default_rng(0).random((count, 2), np.float32))


def test_adding_a_seed_repeats_no_job_however_the_first_was_spelled(workspace, sweep):
    sweep("schedule=constant")
    assert "1 job finished, 1 job had finished" in sweep("schedule=constant", "seed=0,1")
    assert "done: 2 jobs had finished" in sweep("schedule=fixed/32", "model.l2=1e-2", "seed=1,0")
    assert len([path for path in (workspace.path / "sweep").iterdir() if path.is_dir()]) == 2


def test_changed_data_code_or_yaml_starts_a_job_anew_and_keeps_the_old_run(workspace, sweep):
    workspace.write("mine/nets.py", NETWORK)
    workspace.write("mine/sizes.py", "WIDTH = 3")
    workspace.write("conf/model/own.yml", "_target_: mine.nets.net\nl2: 0.1")
    words = ["--config-dir", "conf", "model=own"]
    sweep(*words)
    workspace.write("mine/sizes.py", '"""Sizes."""\n\nWIDTH  = 3  # enough')
    assert "finished already" in sweep(*words)
    workspace.write("mine/sizes.py", "WIDTH = 40")
    assert "as mine/sizes.py changed" in sweep(*words)
    write_rows(workspace, 30)
    assert "as the data changed" in sweep(*words)
    workspace.write("conf/model/own.yml", "_target_: mine.nets.net\nl2: 0.2")
    assert "as model.l2 changed" in sweep(*words)
    assert len(list(workspace.path.glob("sweep/.outdated/*/checkpoints/last.ckpt"))) == 3
    report = workspace.command("report", "sweep", "--no-figures")
    (row,) = csv.DictReader((workspace.path / "sweep/report/table.csv").read_text().splitlines())
    assert (row["label"], row["runs"], report.err) == ("tsa_auto", "1", "")


@pytest.mark.parametrize(
    ("target", "changed"), [("Rows", ["train"]), ("Splits", ["train", "val", "test"])]
)
def test_one_changed_sample_in_any_split_of_a_users_data_is_noticed(sweep, splits, target, changed):
    data = [f"data._target_=mine.data.{target}"]
    sweep(*QUICK, data=data)
    assert "finished already" in sweep(*QUICK, data=data)
    for split in changed:
        rows = np.load(f"{split}.npy")
        rows[len(rows) // 2 + 1, 0] += 1e-4
        np.save(f"{split}.npy", rows)
        assert "as the data changed" in sweep(*QUICK, data=data)


def test_a_changed_validation_image_is_noticed_beside_a_test_split(workspace, sweep):
    def draw(name, seed):
        (path := workspace.path / f"images/{name}.png").parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.random.default_rng(seed).integers(256, size=(4, 4), dtype="u1")).save(
            path
        )

    for seed, name in enumerate(f"{s}/{c}/1" for s in ("train", "val", "test") for c in "ab"):
        draw(name, seed)
    data = ["data=image_folder", "data.path=images", "data.size=4"]
    sweep(*QUICK, data=data)
    assert "finished already" in sweep(*QUICK, data=data)
    draw("val/a/1", 99)
    assert "as the data changed" in sweep(*QUICK, data=data)


def test_a_job_whose_data_is_gone_fails_and_keeps_its_run(workspace, sweep):
    sweep(*QUICK)
    (folder,) = workspace.path.glob("sweep/*/summary.json")
    before = workspace.folder(folder.parent).contents()
    (workspace.path / "rows.txt").unlink()
    said = sweep(*QUICK, status=1)
    assert ("rows.txt" in said, "1 job failed" in said) == (True, True)
    assert workspace.folder(folder.parent).contents() == before


@pytest.mark.parametrize("words", ["Rows +data.noise=0.1", "Splits +data.is_stream=true"])
def test_a_run_on_data_that_cannot_be_checked_is_kept_only_on_request(
    workspace, sweep, splits, words
):
    data = f"data._target_=mine.data.{words}".split()
    sweep(*QUICK, data=data)
    assert "starts anew, as its data cannot be checked" in sweep(*QUICK, data=data)
    (summary,) = workspace.path.glob("sweep/*/summary.json")
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"seconds": 3600}))
    assert "Add resume=auto to keep the run" in sweep(*QUICK, data=data, status=1)
    assert "finished already" in sweep(*QUICK, "resume=auto", data=data)


@pytest.mark.parametrize("named", ["model/weights.bin", "model"])
def test_a_change_in_the_middle_of_a_large_file_is_noticed(workspace, named):
    workspace.write("model/config.json", "{}")
    config = {"model": {"_target_": "transformers.AutoModel.from_pretrained", "path": named}}
    with (workspace.path / "model/weights.bin").open("wb", buffering=0) as file:
        file.truncate(40 * 2**20)
        before = own_file_digests(config)
        file.seek(20 * 2**20)
        file.write(b"1")
    assert own_file_digests(config)["model/weights.bin"] != before["model/weights.bin"]


def test_only_a_users_own_files_are_followed_and_none_is_imported(workspace):
    workspace.write("project/__init__.py", "raise SystemExit")
    workspace.write("project/a.py", "import torch, os\ndef f():\n    from project import b")
    workspace.write("project/b.py", "import project.a")
    workspace.write("project/unused.py", "")
    workspace.write("weights.pt", "1")
    config = {"model": {"_target_": "project.a.f", "start": "weights.pt"}}
    found = own_file_digests(config | {"optimizer": {"_target_": "torch.optim.SGD"}})
    assert set(found) == {"project/__init__.py", "project/a.py", "project/b.py", "weights.pt"}


def test_the_default_config_of_format_1_is_that_of_today(workspace):
    plain = {"classes": None, "workers": 0}
    released = {
        "data": {"name": "digits", "_target_": "tsa.data.digits.Digits", **plain},
        "model": {"name": "logistic", "_target_": "tsa.models.logistic.Logistic", "l2": 0.01},
        "schedule": {"name": "tsa_auto", "_target_": "tsa.schedules.AutoTSA"},
        "optimizer": {"name": "sgd"},
        "device": {"name": "auto", "accelerator": "auto", "count": 1, "precision": "32-true"},
        "stop": {"steps": 1},
        "micro_batch": "auto",
        "seed": 0,
    }
    assert differing_keys(released, workspace.train("stop.steps=1").summary["config"]) == []
