"""Several processes take the steps that one takes."""

import os
import socket
import time

import pytest
from commands import finish
from torch.testing import assert_close

# The batch starts smaller than the number of processes, and is then uneven.
RUN = ["model=mlp", "schedule=tsa_nonconvex", "schedule.growth=add", "schedule.beta=3"]
RUN += ["constants.L=5", "stop.steps=60", "eval.every=20", "logger=none"]


def assert_same_steps(run, plain):
    for name in ("batch_size", "samples", "probe_samples"):
        assert run.column(name) == plain.column(name)
    assert run.column("loss") == pytest.approx(plain.column("loss"), abs=1e-4)
    assert run.summary["objective"] == pytest.approx(plain.summary["objective"], abs=1e-5)
    assert_close(run.weights, plain.weights, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "way", ["data.workers=2", "micro_batch=7", "device=multi_cpu device.count=3 micro_batch=7"]
)
def test_workers_micro_batches_and_processes_take_the_same_steps(workspace, way):
    assert_same_steps(workspace.train(*RUN, *way.split()), workspace.train(*RUN))


def test_a_run_goes_on_with_another_number_of_processes_and_sigterm_saves_under_ddp(workspace):
    slow = [*RUN, "schedule.max_batch=40", "model=logistic"]
    run = workspace.train(*slow, "stop.steps=20")
    process = workspace.start(f"resume={run.path}", "device=multi_cpu", "stop.steps=999999")
    run.wait_for_rows(25, process)
    process.terminate()
    outcome = finish(process)
    assert (outcome.status, run.summary["status"]) == (143, "interrupted")
    assert "Traceback" not in outcome.err
    more = f"stop.steps={run.summary['steps'] + 5}"
    assert_same_steps(workspace.resume(run, more, "device=cpu"), workspace.train(*slow, more))


def test_the_processes_do_not_outlive_a_killed_launcher(workspace):
    process = workspace.start(*RUN, "device=multi_cpu", "stop.steps=9999999", "hydra.run.dir=run")
    workspace.folder("run").wait_for_rows(2, process)
    process.kill()
    # The pipes close only when every process that holds them has gone.
    assert finish(process).status == -9
    rows = len(workspace.folder("run").rows)
    time.sleep(0.5)
    assert len(workspace.folder("run").rows) == rows


def test_a_refusal_under_ddp_is_told_once(workspace):
    message = workspace.refusal("device=multi_cpu", "model=cnn", "schedule=tsa_convex")
    assert message.count("states none") == 1


def test_two_nodes_under_torchrun_take_the_same_steps(workspace):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    cluster = [
        "--nnodes=2",
        "--nproc-per-node=1",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    words = ["-m", "tsa.cli.train", *RUN, "device=multi_cpu", "hydra.run.dir=run"]
    nodes = [
        workspace.start(*cluster, f"--node-rank={rank}", *words, program="torchrun", env=os.environ)
        for rank in (0, 1)
    ]
    outcomes = [finish(node) for node in nodes]
    assert [outcome.status for outcome in outcomes] == [0, 0], outcomes
    assert_same_steps(workspace.folder("run"), workspace.train(*RUN))
