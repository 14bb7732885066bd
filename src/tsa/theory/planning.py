"""What a schedule will cost, and what it will guarantee, before any training."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from typing import NamedTuple

from tsa.errors import InputError
from tsa.limits import MAX_BATCH
from tsa.schedules.base import Schedule
from tsa.schedules.checks import count, number
from tsa.schedules.constants import Constants
from tsa.schedules.paper import NonConvexTSA
from tsa.theory.bounds import (
    FixedBatch,
    GapBound,
    GradientBound,
    convex_fixed_batch,
    nonconvex_fixed_batch,
)
from tsa.theory.fast_forward import ENDLESS, Stretch, stretches

Bound = GapBound | GradientBound
SMALLEST_BOUND = 1e-200
"""Under this, the size of a fixed batch can overflow."""


class Stage(NamedTuple):
    """The steps at one batch size, with the running total of samples and the bound after them.

    In a plan that is not `exact`, one may stand for `merged` stages, and has their mean size.
    """

    first_step: int
    steps: int
    batch_size: int
    samples: int
    bound: float | None
    merged: int = 1


@dataclass(frozen=True)
class Plan:
    """A schedule's course.

    Attributes:
        step_sizes: the first and the last.
        proposition: 1 if the bound is on the expected gap, 2 if on the least expected squared
            norm of the gradient, and None if there is no bound, for the reason `why_no_bound`.
        guarantee: ε if the plan reaches it, and else the last bound.
        fixed_batch: the one that gives the same guarantee, with Q1 and Q2 each half of it.
        cheapest_fixed_batch: the same, with the shares of Q1 and Q2 that take the fewest samples.
        exact: false if the stages were so many that the late ones were taken in blocks.
    """

    schedule: str
    constants: Constants
    set_size: int | None
    epsilon: float | None
    stages: list[Stage]
    step_sizes: tuple[float, float]
    proposition: int | None
    why_no_bound: str | None
    guarantee: float | None
    fixed_batch: FixedBatch | None
    cheapest_fixed_batch: FixedBatch | None
    exact: bool

    @property
    def steps(self) -> int:
        return self.stages[-1].first_step + self.stages[-1].steps - 1

    @property
    def samples(self) -> int:
        return self.stages[-1].samples

    @property
    def bound(self) -> float | None:
        return self.stages[-1].bound


def plan(
    schedule: Schedule,
    constants: Constants,
    *,
    steps: int | None = None,
    samples: int | None = None,
    epsilon: float | None = None,
    set_size: int | None = None,
) -> Plan:
    """Play `schedule` up to the first step at which `steps`, `samples` or a bound of ε is reached.

    >>> from tsa.schedules import ConvexTSA
    >>> course = plan(ConvexTSA(growth="multiply"), Constants(L=2, ell=1, w=1, D=4), steps=6)
    >>> [stage.batch_size for stage in course.stages], course.samples
    ([1, 2, 4], 14)
    """
    if steps is None and samples is None and epsilon is None:
        raise InputError("A plan needs an end. Set stop.steps, stop.samples or plan.epsilon.")
    most_steps = ENDLESS if steps is None else count("stop.steps", steps, most=ENDLESS - 1)
    most_samples = None if samples is None else count("stop.samples", samples, most=10**24)
    set_size = None if set_size is None else count("the set's size", set_size, most=10**24)
    alpha = next(stretches(schedule, constants, set_size)).step_size
    bound, why_no_bound = _first_bound(schedule, constants, alpha)
    if epsilon is not None:
        epsilon = _checked_epsilon(epsilon, bound, why_no_bound)

    stages: list[Stage] = []
    done, used, exact = 0, 0, True
    for stretch in stretches(schedule, constants, set_size):
        length = min(stretch.steps, most_steps - done)
        if most_samples is not None:
            length = min(length, int(-((used - most_samples) // stretch.batch_size)))
        if bound:
            length, bound = _advance(bound, stretch, length, epsilon)
        used += round(length * stretch.batch_size)
        _record(stages, stretch, done, length, used, bound)
        done, exact = done + length, exact and stretch.exact
        reached = bound is not None and _reaches(bound, stretch, epsilon)
        if not reached and done >= ENDLESS:
            raise InputError(_out_of_reach(bound, stretch, epsilon, set_size))
        if reached or done >= most_steps or (most_samples is not None and used >= most_samples):
            break

    guarantee = epsilon if reached else stages[-1].bound
    fixed, cheapest = _fixed_batches(bound, guarantee)
    return Plan(
        schedule=type(schedule).__name__,
        constants=constants,
        set_size=set_size,
        epsilon=epsilon,
        stages=stages,
        step_sizes=(alpha, stretch.step_size),
        proposition=None if bound is None else 1 if isinstance(bound, GapBound) else 2,
        why_no_bound=why_no_bound,
        guarantee=guarantee,
        fixed_batch=fixed,
        cheapest_fixed_batch=cheapest,
        exact=exact,
    )


def _first_bound(
    schedule: Schedule, constants: Constants, step_size: float
) -> tuple[Bound | None, str | None]:
    """The bound at the start, or why there is none."""
    if missing := [f"constants.{name}" for name in "LwD" if name not in constants.known()]:
        return None, f"A bound needs {' and '.join(missing)}."
    convex = constants.ell is not None and not isinstance(schedule, NonConvexTSA)
    bound = GapBound.at_start(constants) if convex else GradientBound.at_start(constants)
    try:
        bound.floor(1, step_size)
    except InputError as error:
        return None, str(error)
    return bound, None


def _checked_epsilon(epsilon: float, bound: Bound | None, why_no_bound: str | None) -> float:
    epsilon = number("plan.epsilon", epsilon, above=0)
    if bound is None:
        raise InputError(f"plan.epsilon is a target for the bound. {why_no_bound}")
    if bound.value <= epsilon:
        raise InputError(
            f"The gap is at most D = {bound.value:g} at the start, so plan.epsilon={epsilon:g} "
            "needs no step. Ask for a smaller one."
        )
    return epsilon


def _advance(bound: Bound, stretch: Stretch, most: int, epsilon: float | None) -> tuple[int, Bound]:
    """Go `most` steps into the stretch, or as few as take the bound to ε."""

    def after(steps: int) -> Bound:
        return bound.after(steps, stretch.batch_size, stretch.step_size)

    last = after(most)
    if epsilon is None or not _reaches(last, stretch, epsilon):
        return most, last
    steps = 1 + bisect_left(range(1, most), True, key=lambda steps: after(steps).value <= epsilon)
    return steps, after(steps)


def _reaches(bound: Bound, stretch: Stretch, epsilon: float | None) -> bool:
    if epsilon is None or bound.value > epsilon:
        return False
    # A bound only nears a floor of ε, though in floats it gets there.
    return bound.floor(stretch.batch_size, stretch.step_size) < epsilon * (1 - 1e-12)


def _record(
    stages: list[Stage], stretch: Stretch, done: int, length: int, used: int, bound: Bound | None
) -> None:
    size = round(stretch.batch_size)
    steps = length + (stages.pop().steps if stages and stages[-1].batch_size == size else 0)
    number_of_stages = math.ceil(stretch.stages * length / stretch.steps)
    value = bound.value if bound else None
    stages.append(Stage(done + length - steps + 1, steps, size, used, value, number_of_stages))


def _out_of_reach(
    bound: Bound | None, stretch: Stretch, epsilon: float | None, set_size: int | None
) -> str:
    too_long = f"The plan takes over {ENDLESS:.0e} steps."
    if bound is None or epsilon is None:
        return f"{too_long} Lower stop.samples."
    floor = bound.floor(stretch.batch_size, stretch.step_size)
    if stretch.steps < ENDLESS or floor < epsilon:
        return f"{too_long} By then the bound is {bound.value:.4g}. Raise plan.epsilon."
    needed = stretch.batch_size * floor / epsilon
    way_out = f"Raise plan.epsilon, or let the batch be over {needed:,.0f}."
    if stretch.batch_size == set_size:
        way_out = (
            "That is the whole training set, whose gradient has no noise, but the bound is for "
            "samples drawn independently. Raise plan.epsilon."
        )
    elif needed >= MAX_BATCH:
        way_out = f"It needs a batch over the limit of {MAX_BATCH:,}. Raise plan.epsilon."
    return (
        f"plan.epsilon={epsilon:g} is out of reach: the batch size stays at "
        f"{stretch.batch_size:,.0f}, where the bound's floor is {floor:.4g}. {way_out}"
    )


def _fixed_batches(
    bound: Bound | None, guarantee: float | None
) -> tuple[FixedBatch | None, FixedBatch | None]:
    if bound is None or guarantee is None or not SMALLEST_BOUND < guarantee < 1 / SMALLEST_BOUND:
        return None, None
    if isinstance(bound, GradientBound):
        # The samples go as 1 / (Q1 Q2), so even shares are the cheapest.
        return (nonconvex_fixed_batch(bound.constants, guarantee),) * 2
    options = [convex_fixed_batch(bound.constants, guarantee, part / 200) for part in range(1, 200)]
    cheapest = min(options, key=lambda option: option.samples)
    return convex_fixed_batch(bound.constants, guarantee), cheapest
