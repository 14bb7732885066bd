"""What version 0.1.0 wrote and computed. format_1/ is its run of 12 steps on two digits."""

import csv
import json
import shutil
from pathlib import Path

import pytest

TWO_DIGITS = "data.classes=[3,8]"
# Each command's steps, samples, probe samples, objective and accuracy.
RESULTS = {
    f"{TWO_DIGITS} stop.steps=40": (40, 1045, 128, 0.21258879, 1.0),
    "stop.steps=60": (60, 1020, 128, 0.83279252, 0.84401114),
    "schedule=tsa_convex data.classes=[0,8] stop.loss=0.13 seed=1": (37, 727, 834, 0.12987588, 1.0),
    "model=mlp schedule=constant optimizer=adamw stop.samples=2000": (
        63,
        2016,
        0,
        1.4096266,
        0.78272981,
    ),
    "model._target_=own_things.AdamModule stop.steps=30": (30, 498, 0, 0.90726632, 0.77715877),
    "data=quadratic model=quadratic schedule=tsa_convex stop.steps=80": (
        80,
        1185,
        0,
        0.0076369111,
        0,
    ),
    "schedule=norm_test stop.steps=20": (20, 273, 1438, 1.7061182, 0.74094708),
}


@pytest.fixture
def old_run(workspace):
    shutil.copytree(Path(__file__).with_name("format_1"), workspace.path / "old")
    return workspace.folder("old")


def results(run):
    keys = ("steps", "samples", "probe_samples", "objective", "accuracy")
    return pytest.approx(tuple(run.summary[key] or 0 for key in keys), rel=1e-5)


@pytest.mark.parametrize("command", RESULTS)
def test_a_released_command_gives_the_numbers_that_it_gave(workspace, command):
    assert results(workspace.train(*command.split())) == RESULTS[command]


def test_an_old_folder_evaluates_as_it_did(workspace, old_run):
    result = json.loads(workspace.command("eval", "old", "--json").out)
    loss = pytest.approx(0.33382574)
    assert result == {"split": "test", "samples": 99, "step": 12, "loss": loss, "accuracy": 1.0}


def test_an_old_folder_is_pooled_with_a_new_seed(workspace, old_run):
    workspace.train(TWO_DIGITS, "stop.steps=12", "seed=1", into="new")
    assert workspace.command("report", "old", "new", "--no-figures", "--out", "out").status == 0
    (row,) = csv.DictReader((workspace.path / "out/table.csv").read_text().splitlines())
    assert row["runs"] == "2"


def test_an_old_folder_resumes_to_where_that_version_would_have_come(workspace, old_run):
    rows = old_run.rows
    assert workspace.resume(old_run).rows == rows
    workspace.resume(old_run, "stop.steps=40")
    assert results(old_run) == RESULTS[f"{TWO_DIGITS} stop.steps=40"]
    assert (old_run.rows[:12], old_run.summary["format"]) == (rows, 1)
