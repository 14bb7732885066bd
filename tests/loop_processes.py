"""Runs in each of two processes, and saves what test_contract.py compares."""

import sys
import traceback
from datetime import timedelta
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from loops import N, Naive, Regression, Unsized, prefetched, some_batches, weights
from torch.nn.parallel import DistributedDataParallel

from tsa import TSAOptimizer
from tsa.schedules import Constant

K = 4


def one_step(model, optimizer, batch):
    optimizer.zero_grad()
    model(batch).backward()
    optimizer.step()


def unequal_first_batches(model, optimizer, rank):
    data = some_batches(11, rank)
    data[0] = data[0][: N - 3 * rank]
    for batch in optimizer.batches(data):
        one_step(model, optimizer, batch)


def unequal_shards_under_join(model, optimizer, rank):
    with model.join():
        for batch in optimizer.batches(some_batches(6 + 3 * rank, rank)):
            one_step(model, optimizer, batch)


def unequal_shards_with_a_flag(model, optimizer, rank, kind=list):
    batches = optimizer.batches(kind(some_batches(6 + 3 * rank, rank)))
    while True:
        batch = next(batches, None)
        has_data = torch.tensor(int(batch is not None))
        dist.all_reduce(has_data, dist.ReduceOp.MIN)
        if not has_data:
            return
        one_step(model, optimizer, batch)


def unequal_streams_with_a_flag(model, optimizer, rank):
    unequal_shards_with_a_flag(model, optimizer, rank, Unsized)


def streams(model, optimizer, rank):
    for batch in optimizer.batches(Unsized(some_batches(10, rank))):
        one_step(model, optimizer, batch)


def prefetched_streams(model, optimizer, rank):
    for batch in prefetched(optimizer.batches(Unsized(some_batches(10, rank)))):
        one_step(model, optimizer, batch)


def skips_by_the_norm(model, optimizer, rank, clips=False):
    data = some_batches(14, rank)
    for index, batch in enumerate(optimizer.batches(data)):
        optimizer.zero_grad()
        (model(batch) * (1e6 if (rank, index) in ((1, 2), (0, 7)) else 1)).backward()
        norm = sum(p.grad.norm() for p in model.parameters())
        if clips:
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        if norm < 1e3:
            optimizer.step()


def clips_and_skips_by_the_norm(model, optimizer, rank):
    skips_by_the_norm(model, optimizer, rank, clips=True)


def sets_the_flag_by_hand(model, optimizer, rank):
    for index, batch in enumerate(optimizer.batches(some_batches(20, rank))):
        model.require_backward_grad_sync = is_last = index % 2 == 1
        (model(batch) / 2).backward()
        if is_last:
            optimizer.step()
            optimizer.zero_grad()


def breaks_and_goes_on_without_us(model, optimizer, rank):
    for index, batch in enumerate(optimizer.batches(some_batches(12, rank))):
        one_step(model, optimizer, batch)
        if index == 5:
            break
    optimizer.flush()
    for batch in some_batches(3, rank):
        one_step(model, optimizer.optimizer, batch)


LOOPS = (
    *(unequal_first_batches, unequal_shards_under_join, unequal_shards_with_a_flag),
    *(unequal_streams_with_a_flag, streams, prefetched_streams, skips_by_the_norm),
    *(clips_and_skips_by_the_norm, sets_the_flag_by_hand, breaks_and_goes_on_without_us),
)


def run(loop, rank, is_naive):
    model = DistributedDataParallel(Regression())
    ks = {unequal_shards_under_join: [1], prefetched_streams: [K // 2, K]}.get(loop, [K])
    size = 2 * N * K * (2 if loop is sets_the_flag_by_hand else 1)
    wrap = partial(TSAOptimizer, schedule=Constant(size), model=model, verbose=False)
    adam = torch.optim.AdamW(model.parameters(), 0.01)
    optimizer = Naive(adam, ks) if is_naive else wrap(adam)
    for _ in range(2):
        loop(model, optimizer, rank)
        optimizer.flush()
    return weights(model)


def main(folder, rank):
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=20), 2, rank)
    found = {}
    try:
        for loop in LOOPS:
            found[loop.__name__] = run(loop, rank, False), run(loop, rank, True)
    except RuntimeError:
        traceback.print_exc()
    torch.save(found, folder / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
