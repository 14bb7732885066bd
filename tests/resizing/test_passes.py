"""Each pass holds each sample once, whatever the sizes, ranks, micro-batches and restarts."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.data import WeightedRandomSampler
from toys import Net, Points, Sizes, Stream, fit, loader

from tsa import TSABatchCallback
from tsa.resizing.layout import Layout


def read(train, sizes, micro_batch=1000, seed=0, restart_at=0):
    """Return the batches of a run. After `restart_at` steps, a new callback takes over."""
    callback = TSABatchCallback(Sizes(*sizes), micro_batch=micro_batch, seed=seed)
    module = fit(callback, Net(), train, max_steps=min(restart_at or len(sizes), len(sizes)))
    if 0 < restart_at < len(sizes):
        resumed = TSABatchCallback(Sizes(*sizes), micro_batch=micro_batch)
        resumed.load_state_dict(callback.state_dict())
        module.trainer.callbacks, module.trainer.fit_loop.epoch_loop.max_steps = (
            [resumed],
            len(sizes),
        )
        module.trainer.fit(module, train)
    assert all(1 <= len(ids) <= micro_batch for step in module.seen.values() for ids in step)
    return module.batches()


@st.composite
def runs(draw, whole_set=True):
    size = draw(st.integers(1 if whole_set else 2, 20))
    sizes = draw(st.lists(st.integers(1, size - (not whole_set)), min_size=1, max_size=6))
    return (
        size,
        sizes,
        {"micro_batch": draw(st.integers(1, 12)), "restart_at": draw(st.integers(0, 6))},
    )


def assert_whole_passes(batches, size):
    stream = [index for batch in batches for index in batch]
    for start in range(0, len(stream), size):
        one_pass = stream[start : start + size]
        assert len(set(one_pass)) == len(one_pass)


@settings(max_examples=25)
@given(runs())
def test_each_pass_holds_each_sample_once(run):
    size, sizes, layout = run
    batches = read(loader(Points(size)), sizes, **layout)
    assert [len(batch) for batch in batches] == sizes
    assert_whole_passes(batches, size)
    assert all(sorted(batch) == list(range(size)) for batch in batches if len(batch) == size)


@settings(max_examples=10)
@given(runs(whole_set=False), st.integers(-(2**70), 2**70))
def test_the_order_depends_on_the_seed_alone(run, seed):
    size, sizes, layout = run
    batches = read(loader(Points(size)), sizes, seed=seed, **layout)
    singly = read(loader(Points(size)), [1] * sum(sizes), seed=seed)
    assert [index for batch in batches for index in batch] == [index for (index,) in singly]


@settings(max_examples=10)
@given(runs())
def test_a_stream_gives_the_same_passes_under_any_layout(run):
    size, sizes, layout = run
    batches = read(loader(Stream(size), 3), sizes, **layout)
    assert batches == read(loader(Stream(size), 3), sizes)
    assert [len(batch) for batch in batches] == sizes
    assert_whole_passes(batches, size)


@given(st.integers(1, 40), st.integers(1, 12), st.integers(1, 5), st.booleans())
def test_any_number_of_ranks_take_each_sample_of_a_batch_once(size, micro_batch, ranks, whole):
    """Real runs are compared on two processes only, so the layout is checked directly."""
    shares = [Layout(micro_batch, rank, ranks, whole).pieces(size) for rank in range(ranks)]
    pieces = [piece for each_round in zip(*shares, strict=True) for piece in each_round]
    assert [i for p in pieces for i in range(p.start, p.start + p.counted)] == list(range(size))
    assert all(1 <= p.stop - p.start <= (size if whole else micro_batch) for p in pieces)


def test_passes_and_seeds_shuffle_differently():
    first, second = read(loader(Points(40)), [39, 1, 39])[::2]
    assert first != second
    assert first != read(loader(Points(40)), [39], seed=1)[0]


def test_a_loader_that_does_not_shuffle_stays_in_order():
    assert read(loader(Points(5), shuffle=False), [3, 4, 5]) == [
        [0, 1, 2],
        [3, 4, 0, 1],
        [2, 3, 4, 0, 1],
    ]


def test_a_weighted_sampler_keeps_its_weights_and_draws_anew_for_whole_passes():
    sampler = WeightedRandomSampler([0, 1, 3], 500, generator=torch.Generator().manual_seed(3))
    weighted = loader(Points(3), sampler=sampler)
    first, second = read(weighted, [500, 500])
    assert [first, second] == read(weighted, [500, 500], micro_batch=200, restart_at=1)
    assert first != second
    assert 0 not in first + second
    assert 700 < (first + second).count(2) < 800
