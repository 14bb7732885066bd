"""Each pass holds each sample once, whatever the sizes, processes and micro-batches."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler
from toys import Stream

from tsa.resizing.adopt import samples_of
from tsa.resizing.layout import Layout
from tsa.resizing.order import Cursor


def numbered(size, **options):
    return DataLoader(TensorDataset(torch.arange(size)), **(options or {"shuffle": True}))


def read(make_loader, sizes, processes=1, micro_batch=1000, seed=0, restart_at=None):
    """The batches that all the processes take together."""
    ranks = [samples_of(make_loader(), seed) for _ in range(processes)]
    cursor, batches = Cursor(), []
    for step, size in enumerate(sizes):
        if step == restart_at:
            ranks = [samples_of(make_loader(), seed) for _ in range(processes)]
        shares = [
            list(samples.chunks(cursor, size, Layout(micro_batch, rank, processes)))
            for rank, samples in enumerate(ranks)
        ]
        batch = []
        for chunks in zip(*shares, strict=True):
            for loaded, counted in chunks:
                ids = loaded["id"] if isinstance(loaded, dict) else loaded[0]
                assert 1 <= len(ids) <= micro_batch
                assert counted in (0, len(ids))
                batch += ids[:counted].tolist()
        batches.append(batch)
        cursor = ranks[0].after(cursor, size)
    return batches


@st.composite
def runs(draw, whole_set=True):
    size = draw(st.integers(1 if whole_set else 2, 40))
    sizes = draw(st.lists(st.integers(1, size - (not whole_set)), min_size=1, max_size=20))
    layout = {"processes": draw(st.integers(1, 5)), "micro_batch": draw(st.integers(1, 12))}
    return size, sizes, {**layout, "restart_at": draw(st.integers(0, 20))}


def assert_whole_passes(batches, size):
    stream = [index for batch in batches for index in batch]
    for start in range(0, len(stream), size):
        one_pass = stream[start : start + size]
        assert len(set(one_pass)) == len(one_pass)


@given(runs())
def test_each_pass_holds_each_sample_once(run):
    size, sizes, layout = run
    batches = read(lambda: numbered(size), sizes, **layout)
    assert [len(batch) for batch in batches] == sizes
    assert_whole_passes(batches, size)
    assert all(sorted(batch) == list(range(size)) for batch in batches if len(batch) == size)


@given(runs(whole_set=False), st.integers(-(2**70), 2**70))
def test_the_order_depends_on_the_seed_alone(run, seed):
    size, sizes, layout = run
    batches = read(lambda: numbered(size), sizes, seed=seed, **layout)
    singly = read(lambda: numbered(size), [1] * sum(sizes), seed=seed)
    assert [index for batch in batches for index in batch] == [index for (index,) in singly]


@settings(max_examples=25)
@given(runs())
def test_a_stream_gives_the_same_passes_under_any_layout(run):
    size, sizes, layout = run
    batches = read(lambda: DataLoader(Stream(size), 3), sizes, **layout)
    assert batches == read(lambda: DataLoader(Stream(size), 3), sizes)
    assert [len(batch) for batch in batches] == sizes
    assert_whole_passes(batches, size)


def test_passes_and_seeds_shuffle_differently():
    first, second = read(lambda: numbered(40), [39, 1, 39])[::2]
    assert first != second
    assert first != read(lambda: numbered(40), [39], seed=1)[0]


def test_a_loader_that_does_not_shuffle_stays_in_order():
    assert read(lambda: numbered(5, shuffle=False), [3, 4, 5]) == [
        [0, 1, 2],
        [3, 4, 0, 1],
        [2, 3, 4, 0, 1],
    ]


def test_a_weighted_sampler_keeps_its_weights_and_draws_anew_for_whole_passes():
    def weighted():
        generator = torch.Generator().manual_seed(3)
        return numbered(3, sampler=WeightedRandomSampler([0, 1, 3], 500, generator=generator))

    first, second = read(weighted, [500, 500])
    assert [first, second] == read(weighted, [500, 500], processes=2, restart_at=1)
    assert first != second
    assert 0 not in first + second
    assert 700 < (first + second).count(2) < 800
