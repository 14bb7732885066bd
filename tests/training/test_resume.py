"""resume=, against a run that was never stopped."""

import json
import os
import shlex
import shutil
import signal

import pytest
import torch
from commands import finish

OWN = [
    "data._target_=own_things.Blobs",
    "+data.noise=0.1",
    "model._target_=own_things.dropout_net",
    "schedule._target_=own_things.Signalling",
    "+schedule.n0=15",
    "micro_batch=7",
    "stop.steps=30",
]


def assert_same_run(run, straight):
    assert run.steps_taken == straight.steps_taken
    assert torch.equal(run.weights, straight.weights)
    for key in ("status", "steps", "samples", "probe_samples", "objective", "constants"):
        assert run.summary[key] == straight.summary[key]


def test_a_run_stopped_on_a_growth_at_a_passes_end_and_in_between_is_bit_identical(workspace):
    run = workspace.train(*OWN, "stop.steps=1")
    # Step 4 ends a pass exactly and grows, 8 ends one within its batch, and 11 only ends one.
    for steps in (4, 6, 8, 11, 12, 30):
        workspace.resume(run, f"stop.steps={steps}")
    assert_same_run(run, workspace.train(*OWN))
    assert run.column("seconds") == sorted(run.column("seconds"))
    assert not list(workspace.path.glob("outputs/*"))


@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 143), ("SIGINT", 130), ("SIGUSR1", 138)])
def test_a_signal_saves_its_step_and_gives_its_status(workspace, monkeypatch, name, status):
    with monkeypatch.context() as patch:
        patch.setenv("SIGNAL", f"{name}@13")
        run = workspace.train(*OWN, status=status)
    assert (run.summary["status"], run.summary["steps"]) == ("interrupted", 13)
    straight = workspace.train(*OWN)
    assert_same_run(workspace.resume(run), straight)
    assert run.column("objective") == straight.column("objective")


def test_after_sigkill_it_goes_on_from_the_last_checkpoint_or_the_start(workspace):
    words = [*OWN, "checkpoint.steps=5", "logger=none", "hydra.run.dir=run"]
    assert workspace.spawn(*words, env={**os.environ, "SIGNAL": "SIGKILL@18"}).status == -9
    with (workspace.path / "run/metrics.csv").open("a") as metrics:
        metrics.write("16,27,0.5,1,1,,1,0,,\n17,2")
    shutil.copytree("run", "unsaved")
    (workspace.path / "unsaved/checkpoints/last.ckpt").unlink()
    straight = workspace.train(*OWN)
    for name in ("run", "unsaved"):
        assert_same_run(workspace.resume(workspace.folder(name)), straight)


def test_a_live_run_keeps_others_out_and_ctrl_c_saves_it_with_workers_and_its_wandb_id(workspace):
    process = workspace.start(*OWN, "data.workers=2", "stop.steps=999999", "hydra.run.dir=run")
    run = workspace.folder("run")
    run.wait_for_rows(3, process)
    others = [workspace.command("train", word) for word in ("hydra.run.dir=run", "resume=run")]
    os.killpg(process.pid, signal.SIGINT)
    outcome = finish(process)
    assert all(other.status == 2 and "Another run" in other.err for other in others), others
    assert (outcome.status, "Traceback" in outcome.err) == (130, False)
    assert "tsa-train resume=run" in outcome.out
    more = f"stop.steps={run.summary['steps'] + 3}"
    assert workspace.command("train", "resume=run", more).status == 0
    assert_same_run(run, workspace.train(*OWN, more))
    first, second = (next(r["run"] for r in records if "run" in r) for records in run.wandb_runs())
    assert first["run_id"] == second["run_id"]


def test_a_folder_may_have_any_name(workspace):
    run = workspace.train("stop.steps=2", into="my runs (new)/n=8,seed=1_größer")
    assert workspace.resume(run, "stop.steps=3").summary["steps"] == 3


def test_the_printed_command_resumes_a_folder_of_any_name(workspace, monkeypatch):
    monkeypatch.setenv("SIGNAL", "SIGTERM@2")
    words = ["schedule._target_=own_things.Signalling", "stop.steps=3", "logger=none"]
    said = workspace.command("train", *words, "hydra.run.dir=Ann's runs (new)").out
    program, *words = shlex.split(said.partition("To go on: ")[2])
    assert (program, workspace.command("train", *words).status) == ("tsa-train", 0)
    assert workspace.folder("Ann's runs (new)").summary["steps"] == 3


def test_resuming_a_finished_run_takes_no_step(workspace):
    run = workspace.train(*OWN)
    rows = run.rows
    assert workspace.resume(run, *OWN).rows == rows
    assert run.summary["status"] == "budget"


def test_a_setting_that_would_change_the_run_is_refused(workspace):
    run = workspace.train("stop.steps=2")
    for word in ("model=mlp", "model.l2=0.5", "seed=3", "schedule=constant", "data.classes=[0,1]"):
        assert "cannot be changed" in workspace.refusal(f"resume={run.path}", word)


def test_changed_data_is_refused_and_moved_data_is_not(workspace):
    rows = "".join(f"{i % 2} 1:{i} 2:{i % 3}\n" for i in range(20))
    path = workspace.write("rows.txt", rows)
    run = workspace.train("data=libsvm", "data.path=rows.txt", "stop.steps=2")
    before = run.contents()
    path.write_text(rows.replace("1:17", "1:18"))
    assert "data has changed" in workspace.refusal(f"resume={run.path}", "stop.steps=4")
    assert run.contents() == before
    workspace.write("moved.txt", rows)
    assert workspace.resume(run, "data.path=moved.txt", "stop.steps=4").summary["steps"] == 4


@pytest.mark.parametrize("edit", [("16", "17"), ("Tanh", "Sigmoid")])
def test_a_changed_model_is_refused(workspace, edit):
    code = """
        from torch import nn
        def net():
            return nn.Sequential(nn.Flatten(), nn.Linear(64, 16), nn.Tanh(), nn.Linear(16, 10))
    """
    workspace.write("mine.py", code)
    run = workspace.train("model._target_=mine.net", "stop.steps=40")
    workspace.write("edited.py", code.replace(*edit))
    config = run.path / "config.yaml"
    config.write_text(config.read_text().replace("mine.net", "edited.net"))
    assert "model has changed" in workspace.refusal(f"resume={run.path}", "stop.steps=50")


def test_rows_that_were_lost_are_noticed(workspace):
    run = workspace.train("stop.steps=9")
    metrics = run.path / "metrics.csv"
    metrics.write_text("".join(metrics.read_text().splitlines(keepends=True)[:5]))
    assert "row for each step" in workspace.refusal(f"resume={run.path}", "stop.steps=12")
    assert json.loads((run.path / "summary.json").read_text())["status"] == "budget"
