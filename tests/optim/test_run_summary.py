"""The first line says what was gained, or the real reason why nothing was."""

import pytest
import torch
from padded import Reader, loader_of
from torch import nn

from tsa import Summary, TSAOptimizer
from tsa.schedules import Constant, RecipeTSA


def first_line(summary):
    return str(summary).splitlines()[0]


def test_all_gains_are_in_the_first_line():
    summary = Summary(100, 40, 8, 32, 32, 0.5, 0.9, merged_steps=60, skipped=0.43)
    assert first_line(summary) == (
        "tsa: 43% of the linear layers' work was skipped as padding; 60 of 100 updates were "
        "saved; 60 steps shared their forward passes."
    )


@pytest.mark.parametrize(
    ("schedule", "rows", "epochs", "steps", "reason"),
    [
        (RecipeTSA(haste=0), 4, 1, 40, "haste=0"),
        (RecipeTSA(max_batch=6), 4, 1, 40, "max_batch=6"),
        (RecipeTSA(), 4, 1, 6, "the run is too short"),
        (RecipeTSA(), 4, 6, 1, "never spans two epochs"),
        (RecipeTSA(), 1024, 1, 40, "fewer would save at most"),
        (Constant(), 4, 1, 40, "Constant asked for no larger batch"),
    ],
)
def test_a_batch_that_did_not_grow_has_its_real_reason(schedule, rows, epochs, steps, reason):
    model = nn.Linear(256, 256)
    optimizer = TSAOptimizer(torch.optim.Adam(model.parameters()), schedule, verbose=False)
    for _ in range(epochs):
        for batch in optimizer.batches([torch.ones(rows, 256)] * steps, model):
            optimizer.zero_grad()
            model(batch).square().mean().backward()
            optimizer.step()
    line = first_line(optimizer.summary)
    assert line.startswith("tsa: Nothing was gained.") and reason in line and "noise" not in line


def test_the_noise_is_named_where_it_is_the_reason():
    model = nn.Linear(256, 256)
    optimizer = TSAOptimizer(torch.optim.Adam(model.parameters(), 1e-6), verbose=False)
    for batch in optimizer.batches([torch.ones(4, 256)] * 200):
        optimizer.zero_grad()
        model(batch).mean().backward()
        optimizer.step()
    assert "noise is small" in optimizer.summary.notes[0]


@pytest.mark.parametrize("k", [1, 4])
def test_padding_that_was_left_is_never_passed_over(k):
    model = Reader()
    optimizer = TSAOptimizer(torch.optim.Adam(model.parameters()), Constant(8 * k), verbose=False)
    for batch in optimizer.batches(loader_of(), model):
        model(**batch).backward()
        optimizer.step()
    summary = optimizer.summary
    assert summary.padding > 0.5 and not summary.skipped
    said = first_line(summary) if k == 1 else str(summary)
    assert f"The padding, {summary.padding:.0%} of the positions, was left" in said
