"""W&B's real client, offline, read back with its own tool."""

import os

import pytest
import wandb
from reference import stages_of

from tsa.training.tracking import _mode

KEY = "0123456789abcdef" * 2 + "01234567"


def test_a_default_run_with_no_login_is_quiet_offline_and_complete(workspace):
    env = {k: v for k, v in os.environ.items() if not k.startswith(("WANDB", "NETRC"))}
    outcome = workspace.spawn("hydra.run.dir=run", env={**env, "HOME": str(workspace.path)})
    run = workspace.folder("run")
    assert outcome.status == 0
    assert "wandb sync run/wandb/offline-run-" in outcome.out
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


def test_no_key_or_token_reaches_the_run_folder_or_the_terminal(workspace):
    workspace.write(
        "gated.py",
        """
        from own_things import Blobs
        def blobs(hf_token):
            assert hf_token.startswith("hf_")
            return Blobs()
        """,
    )
    words = ["data._target_=gated.blobs", "+data.hf_token=${oc.env:HF_TOKEN}", "stop.steps=3"]
    env = {**os.environ, "WANDB_API_KEY": KEY, "HF_TOKEN": "hf_s3cr3t"}
    outcome = workspace.spawn("-m", *words, "hydra.sweep.dir=sweep", env=env)
    assert outcome.status == 0, outcome
    everything = b"".join(workspace.folder("sweep").contents().values())
    everything += (outcome.out + outcome.err).encode()
    assert KEY.encode() not in everything
    assert b"s3cr3t" not in everything


def test_it_is_online_only_with_a_login(workspace, monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(workspace.path))
    monkeypatch.setenv("NETRC", str(workspace.write("netrc", "machine elsewhere password x")))
    assert (_mode("auto"), _mode("online")) == ("offline", "offline")
    workspace.write("netrc", f"machine api.wandb.ai login user password {KEY}")
    assert (_mode("auto"), _mode("offline")) == ("online", "offline")
