"""What the launching process makes of jobs that fail, are killed or are cancelled.

Slurm's commands are scripts here. scripts/check_slurm.py runs against a real one.
"""

import os

import pytest

SLURM = ["-m", "seed=1,2", "hydra/launcher=submitit_slurm", "hydra.sweep.dir=sweep"]


@pytest.fixture
def slurm(workspace, monkeypatch):
    """Return a function that sets the script behind one of Slurm's commands."""

    def install(name, script):
        workspace.write(f"bin/{name}", f"#!/bin/sh\n{script}\n").chmod(0o755)

    monkeypatch.setenv("PATH", f"{workspace.path / 'bin'}:{os.environ['PATH']}")
    install("srun", "")
    install("sbatch", "echo Submitted batch job 7")
    install("sacct", "echo Slurm accounting storage is disabled >&2; exit 1")
    return install


def test_jobs_that_slurm_kills_are_tallied_with_their_causes_without_sacct(workspace, slurm):
    slurm("squeue", "echo 7_0 OUT_OF_MEMORY; echo 7_1 NODE_FAIL; echo 8 RUNNING")
    outcome = workspace.command("train", *SLURM)
    assert outcome.status == 1, outcome
    assert "Submitted job 7_0: seed=1\nSubmitted job 7_1: seed=2\n" in outcome.out
    assert "Sweep done: 2 jobs failed." in outcome.out
    assert "Job 7_0 (seed=1) failed. Slurm killed it for lack of memory." in outcome.err
    assert "Job 7_1 (seed=2) failed. Its node failed." in outcome.err


def test_ctrl_c_cancels_the_jobs_and_waits_for_their_end(workspace, slurm):
    slurm(
        "squeue",
        "if [ -e cancelled ]; then state=CANCELLED; else state=PENDING; kill -INT $PPID; fi\n"
        "echo 7_0 $state; echo 7_1 $state",
    )
    slurm("scancel", 'echo "$@" >> cancelled')
    outcome = workspace.command("train", *SLURM)
    assert (outcome.status, (workspace.path / "cancelled").read_text()) == (130, "7_0 7_1\n")
    assert "2 of 2 jobs done, 2 got interrupted" in outcome.out


def test_if_the_jobs_cannot_be_cancelled_the_command_to_do_so_is_given(workspace, slurm):
    slurm("squeue", "kill -INT $PPID; echo 7_0 RUNNING; echo 7_1 PENDING")
    slurm("scancel", "exit 1")
    assert "and go on. Run: scancel 7_0 7_1" in workspace.command("train", *SLURM).err


def test_a_refused_submission_ends_with_slurms_reason(workspace, slurm):
    slurm("sbatch", "echo sbatch: error: invalid partition specified: gpus >&2; exit 1")
    assert "invalid partition specified: gpus" in workspace.refusal(*SLURM)


def test_a_job_that_is_killed_in_training_leaves_a_likely_cause(workspace, monkeypatch):
    monkeypatch.setenv("SIGNAL", "SIGKILL@2")
    words = ["-m", "schedule._target_=own_things.Signalling", "logger=none"]
    launcher = ["hydra/launcher=submitit_local", "hydra.sweep.dir=sweep"]
    outcome = workspace.command("train", *words, *launcher)
    assert (outcome.status, "Sweep done: 1 job failed." in outcome.out) == (1, True), outcome
    (error,) = workspace.path.glob("sweep/*/error.txt")
    assert "lack of memory" in error.read_text()
