"""The table and the figure that a report opens with."""

import math

import pytest
from made_up_runs import constant, reported, schedule, write_run
from PIL import Image

from tsa.cli.report import main

TSA = schedule("tsa_recipe")


def write(folder, losses, sizes=10, **config):
    """A run that is validated at each step, and whose objective is known only at the last."""
    objectives = [None] * (len(losses) - 1) + [1.0]
    write_run(folder, objectives, sizes, {"val_loss": losses}, {"val_loss": losses[-1]}, **config)


def opening(folder, *words):
    """The lines of the first table by their first cell, and the whole text."""
    main([str(folder), *words])
    text = (folder / "report/report.md").read_text(encoding="utf-8")
    header, _, *lines = (
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in text.split("\n\n")[1].splitlines()
    )
    return {line[0]: dict(zip(header[1:], line[1:], strict=True)) for line in lines}, text


def test_it_opens_with_each_run_beside_the_baseline_and_one_figure(tmp_path):
    write(tmp_path / "baseline", [5, 4, 3, 2.5, 2])
    write(tmp_path / "grown", [4, 1.99, 1.98], [10, 10, 30], schedule=TSA)
    write(tmp_path / "large", [2.5], 50)
    lines, text = opening(tmp_path)
    names = ["**logistic on mnist**", "constant n=10 (baseline)", "tsa_recipe", "constant n=50"]
    assert list(lines) == names
    assert lines["tsa_recipe"] == {
        "batch size": "10 → 30",
        "validation loss": "1.98 (−1.0%)",
        "seconds": "1.5 (−40%)",
        "updates": "3 (−40%)",
        "seconds to baseline's loss": "1 (−60%)",
    }
    assert lines["constant n=50"]["seconds to baseline's loss"] == "not reached"
    assert text.partition("![")[2].startswith("summary](summary.png)")
    Image.open(tmp_path / "report/summary.png").verify()


def test_what_does_not_apply_is_left_out(tmp_path):
    write(tmp_path / "run", [3, 2], 11, schedule=TSA)
    lines, text = opening(tmp_path, "--no-figures")
    assert list(lines["tsa_recipe"]) == ["batch size", "validation loss", "seconds", "updates"]
    assert not any(words in text for words in ("not evaluated", "baseline", "target", "–"))


def test_a_column_shows_only_if_some_run_has_a_value_in_it(tmp_path):
    write(tmp_path / "baseline", [3, 2])
    summary = {"val_loss": 2.1, "accumulation": {"padding_cut": 0.654}}
    write_run(tmp_path / "grown", [1.0], 20, {"val_loss": [2.1]}, summary, schedule=TSA)
    lines, text = opening(tmp_path, "--no-figures")
    assert [line["padding cut"] for line in lines.values()] == ["", "", "65%"]
    assert "not reached" not in text


def test_without_validation_runs_of_other_lengths_are_compared_by_training_loss(tmp_path):
    write_run(tmp_path / "small", [2, 1], 8)
    write_run(tmp_path / "usual", [4, 2], 32)
    write_run(tmp_path / "blown", [1, math.inf], 64, summary={"status": "diverged"})
    lines, _ = opening(tmp_path, "--no-figures")
    assert lines["constant n=32 (baseline)"]["training loss"] == "2"
    assert lines["constant n=8"]["training loss"] == "1 (−50.0%)"
    assert lines["constant n=8"]["samples"] == "16 (−75%)"
    assert lines["constant n=64"]["training loss"] == "diverged"


def test_seeds_are_pooled_before_the_baselines_loss_is_looked_for(tmp_path):
    for seed, last in enumerate((1, 3)):
        write(tmp_path / f"baseline{seed}", [9, last], seed=seed, schedule=constant(10))
        write(tmp_path / f"grown{seed}", [last], 20, seed=seed, schedule=TSA)
    lines, text = opening(tmp_path, "--no-figures")
    assert lines["tsa_recipe"]["seconds to baseline's loss"] == "0.5 (−50%)"
    assert "medians over the seeds" in text and lines["tsa_recipe"]["seeds"] == "2"


@pytest.mark.parametrize("files", [("a.txt", "b.txt"), ("new/a.txt", "old/a.txt")])
def test_a_name_holds_only_as_much_of_a_path_as_tells_it_apart(tmp_path, files):
    for number, file in enumerate(files):
        write_run(tmp_path / str(number), data={"name": "text", "path": f"/my data/texts/{file}"})
    problems = reported(tmp_path, "table.csv")["problem"]
    assert list(problems) == [f"text logistic path={file}" for file in files]
    assert all(f"**logistic on {file}**" in reported(tmp_path, "report.md") for file in files)


def test_a_change_within_the_spread_of_the_seeds_is_not_shown_as_one(tmp_path):
    for seed, shift in enumerate((0, 0.1, 0.2)):
        write(tmp_path / f"baseline{seed}", [9, 2 + shift], seed=seed)
        write(tmp_path / f"near{seed}", [9, 1.9 + shift], 11, seed=seed)
        write(tmp_path / f"far{seed}", [9, 1 + shift], 12, seed=seed)
    lines, _ = opening(tmp_path, "--no-figures")
    assert lines["constant n=11"]["validation loss"] == "2 (level)"
    assert lines["constant n=11"]["range over seeds"] == "1.9 to 2.1"
    assert lines["constant n=12"]["validation loss"] == "1.1 (−47.6%)"


def write_timed(folder, losses, seconds, **config):
    columns = {"seconds": [seconds * (step + 1) / len(losses) for step in range(len(losses))]}
    write_run(folder, losses, columns=columns, **config)


@pytest.mark.parametrize(
    ("baseline", "fast", "shown"),
    [
        ((1, 1), (1, 2.5), "0.0875 (−91%)"),
        ((1, 9), (1, 1), "0.05 (−99%)"),
        ((1, 1, 1.1), (1, 1, 21), "0.05 (−95%, seeds overlap)"),
        ((1, 1.2), (19, 21), "1 (level)"),
    ],
)
def test_the_time_to_the_baselines_loss_is_judged_by_its_own_seeds(tmp_path, baseline, fast, shown):
    for seed, (slow_seconds, fast_seconds) in enumerate(zip(baseline, fast, strict=True)):
        write_timed(tmp_path / f"a{seed}", list(range(20, 0, -1)), slow_seconds, seed=seed)
        write_timed(tmp_path / f"b{seed}", [1] * 20, fast_seconds, seed=seed, schedule=TSA)
    assert opening(tmp_path, "--no-figures")[0]["tsa_recipe"]["seconds to baseline's loss"] == shown


def test_a_time_that_is_known_only_from_the_end_of_a_run_is_a_bound(tmp_path):
    write(tmp_path / "baseline", [None] * 9 + [2])
    write(tmp_path / "grown", [None] * 4 + [1], 20, schedule=TSA)
    lines, text = opening(tmp_path, "--no-figures")
    assert lines["constant n=10 (baseline)"]["seconds to baseline's loss"] == "5"
    assert lines["tsa_recipe"]["seconds to baseline's loss"] == "≤ 2.5 (≤ −50%)"
    assert "upper bound" in text
