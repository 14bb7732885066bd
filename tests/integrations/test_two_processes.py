"""The callback under DDP and FSDP2, against plain Lightning and against one process."""

import os
import socket
import subprocess
import sys

import pytest
import torch
from commands import REPO
from padded import large_batches
from recipes import CLOSE, GAN, N, keeping, sgd, train
from torch.testing import assert_close
from torch.utils.data import DataLoader, DistributedSampler
from toys import Net, Points, replay

pytestmark = pytest.mark.xdist_group("two processes")


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GROUP_RANK": 0}
    shared |= {"WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 2}
    processes = []
    for rank in range(2):
        own = {name: str(x) for name, x in {**shared, "RANK": rank, "LOCAL_RANK": rank}.items()}
        with (folder / f"{rank}.log").open("w") as log:
            words = [sys.executable, REPO / "tests/two_processes.py", folder]
            processes.append(subprocess.Popen(words, env=os.environ | own, stderr=log, cwd=folder))
    try:
        for process in processes:
            process.wait(timeout=400)
    finally:
        for process in processes:
            process.kill()

    def results(name):
        found = [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(2)]
        logs = [(folder / f"{rank}.log").read_text()[-2500:] for rank in range(2)]
        assert all(name in each for each in found), "\n".join(logs)
        return [each[name] for each in found]

    return results


def test_the_recipe_is_kept_with_one_all_reduce_an_update(ranks):
    first, second = ranks("recipe")
    for runs in (first, second):
        assert torch.equal(runs["one"]["weights"], runs["plain"]["weights"])
        assert runs["grown"]["seen"] == runs["one"]["seen"] == runs["plain"]["seen"]
        assert runs["grown"]["reduced"] == runs["grown"]["updates"] == 6
        assert runs["plain"]["reduced"] == 14
    assert torch.equal(first["grown"]["weights"], second["grown"]["weights"])


def test_plain_sgd_is_accumulation_at_four_times_the_rate(ranks):
    for ours, theirs in ranks("accumulation"):
        assert_close(ours, theirs, **CLOSE)


@pytest.mark.parametrize("scenario", ["resume", "resume_measuring"])
def test_a_resume_between_two_updates_gives_the_same_bits(ranks, scenario):
    for straight, resumed in ranks(scenario):
        assert [torch.equal(weights, straight) for weights in resumed] == [True] * len(resumed)


def test_a_stream_may_split_itself_by_rank(ranks):
    (weights, first), (others, second) = ranks("split_stream")
    assert sorted(i for batch in first + second for i in batch) == sorted([*range(48)] * 2)
    # Its end comes unannounced, within a joined pass of two steps.
    twin = Net()
    for rate, ids in [(0.4, range(32)), (0.2, range(32, 48))] * 2:
        twin.make_optimizer = sgd(rate)
        replay([list(ids)], twin, Points(48))
    assert torch.equal(weights, others)
    assert_close(weights, twin.weights(), **CLOSE)


def test_a_gan_takes_the_steps_that_one_process_takes(ranks):
    first, second = ranks("gan")
    assert torch.equal(first, second)
    # The order that Lightning's sampler deals out to the two.
    order = DistributedSampler(Points(48), num_replicas=1, rank=0, seed=1)
    both = DataLoader(Points(48), 2 * N, sampler=order)
    alone = train(keeping(6 * N), GAN(), lambda: both, max_epochs=2)
    assert_close(first, alone.weights(), **CLOSE)


def test_an_early_stop_averages_the_gradient_that_was_still_apart(ranks):
    for stopped, ended in ranks("early_stop"):
        assert_close(stopped, ended, **CLOSE)


def test_all_processes_go_back_to_smaller_passes_when_one_runs_out_of_memory(ranks):
    for (single, forward, forward_size, backward, backward_size), cut in ranks("memory"):
        assert_close(forward, single, **CLOSE)
        assert_close(backward, single, **CLOSE)
        assert forward_size == backward_size == 8
        assert_close(*cut, **CLOSE)


def test_a_static_graph_takes_a_first_step_that_is_split(ranks):
    for kept, kept_dynamic, cut, cut_dynamic in ranks("static_graph"):
        assert_close(kept, kept_dynamic, **CLOSE)
        assert_close(cut, cut_dynamic, **CLOSE)


def test_by_default_each_process_keeps_the_loaders_batch(ranks):
    assert ranks("default_passes") == [[[N] * 3, [N] * 6]] * 2


@pytest.mark.skipif(torch.__version__ < "2.6", reason="FSDP2 needs CUDA in torch 2.5")
def test_a_sharded_model_takes_the_steps_of_ddp_and_resumes(ranks):
    for ours, theirs, (told, told_under_ddp), updates, (straight, resumed) in ranks("sharded"):
        assert_close(ours, theirs, atol=1e-5, rtol=0)
        assert told == pytest.approx(told_under_ddp, rel=1e-3)
        assert 0 < updates <= 28
        assert torch.equal(resumed[0], straight)


@pytest.mark.parametrize("scenario", ["synced_logs", "one_rank_is_padded"])
def test_what_one_process_alone_meets_leaves_no_other_waiting(ranks, scenario):
    for ours, theirs in ranks(scenario):
        assert_close(ours, theirs, **CLOSE)


def test_an_unpadded_run_resumes_exactly_on_each_process(ranks):
    for (straight, (resumed,)), (summary, resumed_summary) in ranks("unpadded"):
        assert torch.equal(resumed, straight)
        assert resumed_summary.updates == summary.updates and resumed_summary.skipped > 0.2


def test_a_loop_of_ones_own_reduces_once_an_update_and_resumes_exactly(ranks):
    for (weights, reduced), (resumed, *_), scaled in ranks("own_loop"):
        assert_close(weights, large_batches(4, size=16), **CLOSE)
        # The very first step is reduced too.
        assert reduced == 1 + 2
        assert torch.equal(resumed, weights)
        assert_close(scaled[0], weights, **CLOSE)
