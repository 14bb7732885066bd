"""W&B's real client, offline, or with a server on the loopback interface."""

import os
import subprocess
import sys
from unittest import mock

import pytest
import wandb
import yaml
from commands import BIN, REPO
from reference import stages_of
from wandb.wandb_agent import run_agent
from wandb_server import WandbServer

KEY = "0123456789abcdef" * 2 + "01234567"


def test_a_default_run_with_no_login_is_quiet_offline_and_complete(workspace):
    env = {k: v for k, v in os.environ.items() if not k.startswith(("WANDB", "NETRC"))}
    outcome = workspace.spawn("hydra.run.dir=run", env={**env, "HOME": str(workspace.path)})
    run = workspace.folder("run")
    assert outcome.status == 0
    assert " run/wandb/offline-run-*" in outcome.out
    assert len(outcome.out.splitlines()) <= 6
    assert all(line.startswith("step ") for line in outcome.err.splitlines() if line.strip())
    assert all(word in outcome.err for word in ("batch size", "samples", "objective"))
    assert (run.path / "curves.png").read_bytes().startswith(b"\x89PNG")
    assert run.column("batch_size")[-1] > 10 * run.column("batch_size")[0]

    (records,) = run.wandb_runs()
    config = next(record["run"]["config"]["update"] for record in records if "run" in record)
    assert config["schedule"] == run.summary["config"]["schedule"]
    history = {
        r["history"]["item"]["step"]: r["history"]["item"] for r in records if "history" in r
    }
    for step, size in stages_of(run.column("batch_size")):
        assert history[step]["batch_size"] == size
        assert history[step]["samples"] == run.column("samples")[step - 1]
    assert len(history) < len(run.rows) / 2
    summary = {k: v for r in records for k, v in r.get("summary", {}).get("update", {}).items()}
    assert (summary["status"], summary["objective"]) == ("budget", run.summary["objective"])


@pytest.mark.parametrize("broken", ["init", "log", "finish"])
def test_a_failure_costs_a_warning_and_shows_no_key(workspace, monkeypatch, broken):
    finish = wandb.Run.finish

    def fail(*args, **kwargs):
        if broken == "finish":
            finish(*args, **kwargs)
        raise wandb.Error(f"the key {KEY} was turned down")

    monkeypatch.setattr(wandb if broken == "init" else wandb.Run, broken, fail)
    outcome = workspace.command("train", "stop.steps=5", "hydra.run.dir=run")
    assert (outcome.status, outcome.err.count("Warning: W&B")) == (0, 1)
    assert KEY not in outcome.err
    assert workspace.folder("run").summary["steps"] == 5


@pytest.fixture
def server(workspace, monkeypatch):
    """A user who is logged in to a server of this test's."""
    server = WandbServer()
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setenv("WANDB_BASE_URL", server.url)
    for name in ("CONFIG", "CACHE", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(workspace.path / "home"))
    netrc = f"machine 127.0.0.1:{server.server_port} login user password {KEY}\n"
    monkeypatch.setenv("NETRC", str(workspace.write("netrc", netrc)))
    wandb.teardown()
    yield server
    wandb.teardown()
    server.shutdown()
    server.server_close()


def test_it_is_online_only_with_a_login(workspace, server):
    assert f"W&B: {server.url}" in workspace.command("train", "stop.steps=1").out
    workspace.write("netrc", "machine elsewhere login user password x")
    outcome = workspace.command("train", "stop.steps=1", "logger.mode=online")
    assert "ran offline" in outcome.out and "wandb login" in outcome.err
    assert len(server.runs) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="it finds the service through /proc")
def test_a_run_keeps_its_status_and_rows_when_sigterm_ends_wandbs_service_too(workspace, server):
    workspace.write(
        "cluster.py",
        """
        import os, pathlib, signal, time
        from pytorch_lightning import Callback
        class Preempt(Callback):
            def on_train_batch_start(self, trainer, *_):
                if trainer.global_step == 4:
                    lists = pathlib.Path("/proc/self/task").glob("*/children")
                    for pid in [pid for path in lists for pid in path.read_text().split()]:
                        if b"wandb-core" in pathlib.Path(f"/proc/{pid}/cmdline").read_bytes():
                            os.kill(int(pid), signal.SIGTERM)
                            os.waitid(os.P_PID, int(pid), os.WEXITED | os.WNOWAIT)
                    os.kill(os.getpid(), signal.SIGTERM)
        """,
    )
    outcome = workspace.command("train", "+callbacks.a._target_=cluster.Preempt")
    assert (outcome.status, "Warning" in outcome.err) == (143, False), outcome
    ((run_id, run),) = server.runs.items()
    assert (run["endings"][-1], server.steps(run_id)[-1]) == ((True, 143), 5)


@pytest.mark.parametrize("fault", ["closed", "refusing"])
def test_a_server_that_is_down_leaves_a_whole_offline_log(workspace, server, fault):
    server.status = 401
    if fault == "closed":
        server.shutdown()
        server.server_close()
    outcome = workspace.command("train", "stop.steps=9", "hydra.run.dir=run")
    assert (outcome.status, outcome.err.count("Warning: W&B")) == (0, 1)
    assert "wandb sync" in outcome.out
    (records,) = workspace.folder("run").wandb_runs()
    assert [r["history"]["item"]["step"] for r in records if "history" in r] == [*range(1, 10)]
    assert any("exit" in record for record in records)


def test_the_printed_command_uploads_every_part_of_a_resumed_run(workspace, server):
    workspace.command("train", "logger.mode=offline", "stop.steps=4", "hydra.run.dir=Al's run")
    outcome = workspace.command("train", "resume=Al's run", "stop.steps=7")
    command = outcome.out.partition("wandb login && ")[2].splitlines()[0]
    env = {**os.environ, "PATH": f"{BIN}:{os.environ['PATH']}"}
    subprocess.run(command, shell=True, env=env, check=True, timeout=120)
    assert [server.steps(run_id) for run_id in server.runs] == [[*range(1, 8)]]


def test_an_agents_run_keeps_its_id_and_tags_and_is_preempted_by_a_signal(
    workspace, server, monkeypatch
):
    words = ["schedule._target_=own_things.Signalling", "stop.steps=8", "logger.tags=[mine]"]
    with monkeypatch.context() as patch:
        patch.setenv("WANDB_RUN_ID", "agents1")
        patch.setenv("WANDB_SWEEP_ID", "sweep1")
        patch.setenv("WANDB_TAGS", "theirs,mine")
        patch.setenv("SIGNAL", "SIGTERM@5")
        assert workspace.command("train", *words, "hydra.run.dir=run").status == 143
    run = server.runs["agents1"]
    assert (run["tags"], run["endings"]) == (["mine", "theirs"], [(True, 143)])
    assert workspace.command("train", "resume=run").status == 0
    assert (list(server.runs), server.steps("agents1")) == (["agents1"], [*range(1, 9)])


def test_the_real_agent_runs_the_example_sweep_and_resumes_a_preempted_run(
    workspace, server, monkeypatch
):
    server.sweep = (REPO / "examples/wandb_sweep.yaml").read_text()
    parameters = yaml.safe_load(server.sweep)["parameters"]
    values = {key: kind.get("values", [1e-05])[0] for key, kind in parameters.items()}
    signal = {"_target_": "own_things.Signal", "number": 15, "step": 4}
    values |= {"callbacks": {"signal": signal}, "batch_size": 512}
    args = {key: {"value": value} for key, value in values.items()}
    server.queue = [{"type": "run", "run_id": "run1", "program": "", "args": args}] * 2
    monkeypatch.setattr("wandb.wandb_agent.Agent.POLL_INTERVAL", 0.1)
    with mock.patch.dict(os.environ, PATH=f"{BIN}:{os.environ['PATH']}"):
        run_agent("team/tsa/sweep1", count=2)
    summary = workspace.folder("outputs/sweep1/run1").summary
    assert server.runs["run1"]["endings"] == [(True, 143), (False, 0)]
    assert server.steps("run1") == [*range(1, summary["steps"] + 1)]
    config = summary["config"]
    assert (config["optimizer"]["lr"], config["schedule"]["max_batch"]) == (1e-05, None)
    assert server.runs["run1"]["history"][summary["steps"] - 1]["val_loss"] == summary["val_loss"]
