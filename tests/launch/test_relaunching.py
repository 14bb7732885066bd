"""A sweep that is launched again repeats nothing that holds, and passes off nothing stale."""

import csv
import sys

import pytest

from tsa.config.composed import differing_keys
from tsa.runs.own_files import own_file_digests

NETWORK = """
    from torch import nn
    from .sizes import WIDTH
    def net():
        return nn.Sequential(nn.Linear(1, WIDTH), nn.Tanh(), nn.Linear(WIDTH, 2))
"""


def write_rows(workspace, count):
    workspace.write("rows.txt", "".join(f"{i % 2} 1:{i % 2 + i / count}\n" for i in range(count)))


@pytest.fixture
def sweep(workspace):
    def launch(*words):
        # A real launch is a new process.
        for name in [name for name in sys.modules if name.partition(".")[0] == "mine"]:
            del sys.modules[name]
        fixed = ["data=libsvm", "data.path=rows.txt", "stop.steps=3", "logger=none"]
        outcome = workspace.command("train", "-m", *fixed, *words, "hydra.sweep.dir=sweep")
        assert outcome.status == 0, outcome
        return outcome.out

    write_rows(workspace, 20)
    return launch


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
