"""The schedules that tsa_auto is compared with."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from tsa.schedules import (
    CABS,
    AdaDamp,
    Constant,
    InnerProduct,
    Milestones,
    NormTest,
    Schedule,
    Setting,
    Step,
)

MOST_STEPS = 10_000


class LinearDecay(Constant):
    """A fixed batch, whose step size falls in a straight line to zero at the budget."""

    def __init__(self, n: int, step_size: float, budget: int) -> None:
        super().__init__(n, step_size=step_size)
        self.budget = budget

    def start(self, setting: Setting) -> None:
        super().start(setting)
        self.first_alpha = self.alpha

    def update(self, step: Step) -> None:
        self.alpha = self.first_alpha * (1 - step.samples / self.budget)


def growth_for_decay(n: int, step_size: float, budget: int) -> Milestones:
    """Smith et al.'s twin of LinearDecay: the batch doubles where the step size would halve."""
    table = [(0, n)]
    while (left := budget * 0.5 ** (len(table) - 0.5)) >= 2 * table[-1][1]:
        table.append((round(budget - left), 2 * table[-1][1]))
    return Milestones(table, step_size=step_size)


@dataclass(frozen=True)
class Baseline:
    """A family of schedules.

    Attributes:
        build: takes the main setting, the step size and the budget.
        tolerance: where the search starts, if the main setting is a tolerance and no batch size.
        averaged: the last share of the run over which the weights are averaged.
    """

    build: Callable[[float, float, int], Schedule]
    tolerance: int | None = None
    averaged: float = 0.0


def least_batch(budget: int) -> int:
    """Every schedule starts at this size or above, so that none is stopped short of its budget."""
    return math.ceil(budget / MOST_STEPS)


def _norm_test(factor: float, step_size: float, budget: int) -> Schedule:
    return NormTest(0.9 * factor, max(2, least_batch(budget)), step_size=step_size)


def _inner_product(factor: float, step_size: float, budget: int) -> Schedule:
    n0 = max(2, least_batch(budget))
    return InnerProduct(0.9 * factor, 5.84 * factor, n0=n0, step_size=step_size)


FIXED = Baseline(lambda n, alpha, _: Constant(n, step_size=alpha))
DECAY = Baseline(LinearDecay)
GROWTH = Baseline(growth_for_decay)
TUNED = {
    "fixed batch, constant rate": FIXED,
    "fixed batch, linear decay": DECAY,
    "fixed batch, averaged weights": Baseline(FIXED.build, averaged=0.5),
    "`cabs`": Baseline(lambda n, alpha, _: CABS(min_batch=n, n0=n, step_size=alpha)),
    "`adadamp`": Baseline(lambda n, alpha, _: AdaDamp(n0=n, step_size=alpha)),
    "`norm_test`": Baseline(_norm_test, tolerance=2),
    "`inner_product`": Baseline(_inner_product, tolerance=0),
}
