"""Requeueing, Slurm's tasks, and shares of a machine. Slurm itself is only its variables here."""

import os
import signal
from contextlib import ExitStack
from unittest import mock

import pytest
import torch
from commands import RunFolder, finish
from submitit.core.utils import UncompletedJobError

from tsa.launch import processes, signals, slurm
from tsa.launch.processes import free_port
from tsa.runs.lock import FolderInUse

RUN = ["schedule._target_=own_things.Signalling", "stop.steps=12", "logger=none"]
BATCH = {"ENVIRONMENT": "BATCH", "SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
STEP = {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_NODELIST": "a[03-05,9],b"}
FAULTS = """
    from pytorch_lightning import Callback
    class OnRank1(Callback):
        def __init__(self, seed):
            self.seed = seed
        def on_train_batch_start(self, trainer, *_):
            if (self.seed, trainer.global_rank, trainer.global_step) == (4, 1, 3):
                raise ValueError("a bad sample")
"""


def test_a_requeued_job_ends_with_the_bits_of_one_never_stopped(workspace, monkeypatch):
    straight = workspace.train(*RUN)
    monkeypatch.setenv("SIGNAL", "SIGUSR2@5")
    launcher = ["hydra/launcher=submitit_local", "hydra.sweep.dir=sweep"]
    outcome = workspace.command("train", "-m", *RUN, *launcher)
    assert (outcome.status, "Sweep done: 1 job finished." in outcome.out) == (0, True), outcome
    log = "".join(path.read_text() for path in workspace.path.glob("sweep/.submitit/*/*.out"))
    assert log.index("Interrupted after 5 ") < log.index("Requeued job") < log.index("Finished")
    (run,) = (RunFolder(path.parent) for path in workspace.path.glob("sweep/*/summary.json"))
    assert run.steps_taken == straight.steps_taken
    assert torch.equal(run.weights, straight.weights)
    assert not (run.path / "error.txt").exists()


def test_a_job_that_submitit_will_not_requeue_exits_with_the_reason(monkeypatch):
    def refuse(number, frame):
        raise UncompletedJobError("Job not requeued because: timed-out too many times.")

    monkeypatch.setenv("SUBMITIT_FOLDER", "somewhere")
    monkeypatch.setattr(signals.StopRequest, "number", 0)
    with (
        signals.handled_with(refuse),
        pytest.raises(SystemExit, match="too many times"),
        signals.stopping_job(),
    ):
        signal.raise_signal(signal.SIGUSR2)


def test_the_tasks_of_srun_are_the_ranks_of_each_job_of_a_sweep(workspace):
    workspace.write("faults.py", FAULTS)
    words = ["-m", *RUN, "seed=1,2,4,3", "hydra.sweep.dir=sweep"]
    words += ["+callbacks.fault._target_=faults.OnRank1", "+callbacks.fault.seed=${seed}"]
    assert workspace.command("train", *words, "seed=2").status == 0
    step = {**os.environ, **BATCH, **STEP, "SLURM_STEP_NUM_TASKS": "2"}
    step |= {"SLURM_STEP_NODELIST": "127.0.0.[1-2]", "MASTER_PORT": str(free_port())}
    tasks = [
        workspace.start(*words, env=step | {"SLURM_PROCID": rank, "SLURM_NODEID": rank})
        for rank in "01"
    ]
    first, second = outcomes = [finish(task) for task in tasks]
    assert (first.status, second.status) == (1, 0), outcomes
    assert "2 jobs finished, 1 job had finished in an earlier launch, 1 job failed" in first.out
    (error,) = workspace.path.glob("sweep/seed=4_*/error.txt")
    assert error.read_text().startswith("On rank 1: ValueError: a bad sample")
    assert "Finished" not in second.out
    (run,) = map(RunFolder, workspace.path.glob("sweep/seed=3_*"))
    torch.testing.assert_close(
        run.weights, workspace.train(*RUN, "seed=3").weights, atol=1e-5, rtol=0
    )


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (BATCH | STEP | {"SLURM_PROCID": "2"}, (2, 4, "a03")),
        (BATCH, None),
        (BATCH | STEP | {"SLURM_STEP_NUM_TASKS": "1"}, None),
        (BATCH | STEP | {"SLURM_PTY_PORT": "1"}, None),
    ],
    ids=["srun", "script", "one task", "shell"],
)
def test_only_a_step_of_several_tasks_makes_ranks(variables, expected):
    with mock.patch.dict(os.environ, variables, clear=True):
        task = slurm.this_task()
    assert (task and task[:3]) == expected


def test_torchrun_inside_a_slurm_step_keeps_its_ranks():
    variables = BATCH | STEP | {"LOCAL_WORLD_SIZE": "8", "RANK": "5"}
    with mock.patch.dict(os.environ, variables, clear=True):
        slurm.make_tasks_ranks()
        assert os.environ == variables


@pytest.mark.parametrize(
    ("nodes", "gpus", "expected"),
    [
        ("0011", "45", ("2", "1", None)),
        ("0011", "4", ("1", "0", "4")),
        ("0111", "456", ("1", "0", "6")),
    ],
    ids=["shared GPUs", "a GPU for each task", "uneven nodes"],
)
def test_each_task_gets_a_gpu_of_its_own(nodes, gpus, expected):
    layout = slurm.local_layout(3, [{"node": n, "gpus": len(gpus)} for n in nodes], list(gpus))
    names = ("LOCAL_WORLD_SIZE", "LOCAL_RANK", "CUDA_VISIBLE_DEVICES")
    assert tuple(map(layout.get, names)) == expected


def test_runs_side_by_side_take_the_least_used_gpu(monkeypatch):
    held = set()

    def locked_by_others_too(place):
        """A real lock would not keep out its own process."""
        if place in held:
            raise FolderInUse
        held.add(place)
        release = ExitStack()
        release.callback(held.remove, place)
        return release

    monkeypatch.setattr(processes, "locked", locked_by_others_too)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    runs = [ExitStack() for _ in range(4)]
    assert [processes.claim_gpu(run) for run in runs] == [0, 1, 2, 0]
    runs[2].close()
    assert processes.claim_gpu(runs[2]) == 2


def test_threads_follow_the_allocation(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "12")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert processes.allowed_cpus() == 6
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    assert processes.allowed_cpus() == 4
