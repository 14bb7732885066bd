"""The summary gives the sizes, the effect on time, and the real reasons."""

import pytest
import torch
from torch import nn

from tsa import Summary, TSAOptimizer
from tsa.schedules import Constant, RecipeTSA


def summary_of(schedule, rows=4, epochs=1, steps=40, is_noisy=True, **options):
    torch.manual_seed(0)
    model = nn.Linear(1024, 1024)
    adam = torch.optim.Adam(model.parameters(), 1e-6)
    optimizer = TSAOptimizer(adam, schedule, verbose=False, **options)
    for _ in range(epochs):
        for batch in optimizer.batches([torch.ones(rows, 1024)] * steps):
            optimizer.zero_grad()
            model(torch.randn_like(batch) if is_noisy else batch).mean().backward()
            optimizer.step()
    return optimizer.summary


def test_it_reads_as_plain_sentences():
    sizes = {"min_batch_size": 2, "largest_batch_size": 32, "user_batch_size": 8}
    assert str(Summary(100, 140, time=0.9, **sizes)).splitlines() == [
        "tsa: 100 steps in 140 updates. Your batch has 8 samples, and the updates had 2 to 32.",
        "tsa: By estimate, that took about 10% less time than your own run.",
    ]


@pytest.mark.parametrize(
    ("schedule", "options", "reason"),
    [
        (RecipeTSA(haste=0), {}, "haste=0"),
        (RecipeTSA(max_batch=6), {}, "max_batch=6"),
        (RecipeTSA(), {"steps": 6, "epochs": 3}, "only a few steps"),
        (RecipeTSA(), {"rows": 1024}, "would save too little time"),
        (RecipeTSA(), {"steps": 200, "is_noisy": False}, "noise is small"),
        (RecipeTSA(), {}, "did not start small, because a step has only one micro-batch"),
        (Constant(), {}, "Constant asked for no other batch size"),
    ],
)
def test_a_batch_that_stayed_as_it_was_has_its_real_reason(schedule, options, reason):
    assert reason in str(summary_of(schedule, **options))


def test_a_small_start_gives_the_smallest_batch_and_one_setting_to_try():
    summary = summary_of(RecipeTSA(haste=1e-3), steps=120, accumulate=4)
    assert (summary.min_batch_size, summary.user_batch_size, summary.steps) == (4, 16, 30)
    assert summary.time > 1 and summary.noise_scale is None
    assert str(summary).count("steps=20,") == 1 and "As an estimate" in str(summary)
