"""The speed-up to a recipe's own final loss, from whole runs of a few lengths."""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np


class Outcome(NamedTuple):
    """A run's training time and final validation loss, as ratios to the plain run's."""

    time: float
    loss: float


def speed_up(outcomes: Sequence[Outcome]) -> float:
    """Return the plain run's time over the time at which a method ends at the same loss.

    The outcomes are ordered from the shortest run to the longest, and the loss is taken to be
    linear in the logarithm of time between them. The last crossing counts, so that a lucky short
    run does not. If the shortest run is good enough, its time counts, which gives a lower bound.
    If the longest is not, the line through the shortest and the longest is extended, to at most
    twice the time.

    >>> speed_up([Outcome(0.25, 1.1), Outcome(1.0, 0.9)])
    2.0
    """
    first, last = outcomes[0], outcomes[-1]
    if not last.loss <= 1:
        time = _crossing(first, last) if first.loss > last.loss else math.inf
        return 1 / min(time, 2 * last.time)
    for shorter, longer in reversed([*pairwise(outcomes)]):
        if not shorter.loss <= 1:
            return 1 / _crossing(shorter, longer)
    return 1 / first.time


def _crossing(shorter: Outcome, longer: Outcome) -> float:
    if not math.isfinite(shorter.loss):
        return longer.time
    fraction = min((shorter.loss - 1) / (shorter.loss - longer.loss), 100)
    return shorter.time * (longer.time / shorter.time) ** fraction


def loss_at(time: float, outcomes: Sequence[Outcome]) -> float:
    """Return the loss of a run of that time, on the line through the two nearest outcomes."""
    pairs = [*pairwise(outcomes)]
    shorter, longer = next((pair for pair in pairs if time <= pair[1].time), pairs[-1])
    fraction = math.log(time / shorter.time) / math.log(longer.time / shorter.time)
    return shorter.loss + fraction * (longer.loss - shorter.loss)


def interval(speed_ups: Sequence[float]) -> tuple[float, float]:
    """Return a 95% bootstrap interval of the geometric mean over recipes."""
    draws = np.random.default_rng(0).choice(speed_ups, (2000, len(speed_ups)))
    low, high = np.quantile([geometric_mean(draw) for draw in draws], [0.025, 0.975])
    return float(low), float(high)
