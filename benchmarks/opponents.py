"""The opponents of tsa_recipe and of tsa_auto, and the search that tunes the latter for a case."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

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

# Powers of two: of the step size over the problem's unit, and of the main setting.
Point = tuple[int, int]
MOST_STEPS = 10_000


class AcceleratedBatch(Constant):
    """A fixed batch, with the Nesterov step and the momentum floor that RecipeTSA's updates get."""

    accelerates = True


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
class Opponent:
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


FIXED = Opponent(lambda n, alpha, _: Constant(n, step_size=alpha))
DECAY = Opponent(LinearDecay)
GROWTH = Opponent(growth_for_decay)
TUNED = {
    "fixed batch, constant step size": FIXED,
    "fixed batch, linear decay": DECAY,
    "fixed batch, averaged weights": Opponent(FIXED.build, averaged=0.5),
    "`cabs`": Opponent(lambda n, alpha, _: CABS(min_batch=n, n0=n, step_size=alpha)),
    "`adadamp`": Opponent(lambda n, alpha, _: AdaDamp(n0=n, step_size=alpha)),
    "`norm_test`": Opponent(_norm_test, tolerance=2),
    "`inner_product`": Opponent(_inner_product, tolerance=0),
}

SETTING_ALONE = ((0, 1), (0, -1))
STEP_SIZE_ALONE = ((1, 0), (-1, 0))
# Much depends on the step size over the batch size alone, so the search must walk that ridge too.
BOTH = (*STEP_SIZE_ALONE, *SETTING_ALONE, (1, 1), (-1, -1))


def search(gap_at: Callable[[Point], float], start: Point, moves: tuple[Point, ...]) -> Point:
    """The first point of the grid that none of its neighbours beats. The grid has no edge."""
    gap_at = cache(gap_at)
    best = start
    while True:
        neighbours = ((best[0] + right, best[1] + up) for right, up in moves)
        better = next((each for each in neighbours if gap_at(each) < 0.99 * gap_at(best)), None)
        if better is None:
            return best
        best = better
