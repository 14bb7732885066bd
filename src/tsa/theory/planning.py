"""What a schedule will cost, and what it will guarantee, before any training."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field
from typing import NamedTuple

from tsa.errors import InputError
from tsa.limits import MAX_BATCH
from tsa.schedules import Constants, NonConvexTSA, Schedule
from tsa.schedules.checks import count, number
from tsa.theory.bounds import (
    FixedBatch,
    GapBound,
    GradientBound,
    convex_fixed_batch,
    nonconvex_fixed_batch,
)
from tsa.theory.fast_forward import ENDLESS, Stretch, stretches

Bound = GapBound | GradientBound
# Under this, the size of a fixed batch can overflow.
_SMALLEST_BOUND = 1e-200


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


@dataclass
class Plan:
    """The stages of a schedule, and what they guarantee.

    Attributes:
        step_sizes: the first and the last.
        bound_state: Proposition 1's or 2's bound at the end, or None for the reason `why_no_bound`.
        guarantee: ε if the plan reaches it, and else the last bound.
        exact: false if the stages were so many that the late ones were taken in blocks.
    """

    schedule: str
    constants: Constants
    set_size: int | None
    epsilon: float | None
    step_sizes: tuple[float, float]
    bound_state: Bound | None
    why_no_bound: str | None
    stages: list[Stage] = field(default_factory=list)
    guarantee: float | None = None
    exact: bool = True

    @property
    def steps(self) -> int:
        return self.stages[-1].first_step + self.stages[-1].steps - 1 if self.stages else 0

    @property
    def samples(self) -> int:
        return self.stages[-1].samples if self.stages else 0

    @property
    def bound(self) -> float | None:
        return self.stages[-1].bound

    @property
    def fixed_batch(self) -> FixedBatch | None:
        """The fixed batch that gives the same guarantee, with Q1 and Q2 each half of it."""
        if not (self.guarantee and _SMALLEST_BOUND < self.guarantee < 1 / _SMALLEST_BOUND):
            return None
        is_convex = isinstance(self.bound_state, GapBound)
        function = convex_fixed_batch if is_convex else nonconvex_fixed_batch
        return function(self.constants, self.guarantee)

    @property
    def cheapest_fixed_batch(self) -> FixedBatch | None:
        """The same, with the split between Q1 and Q2 that takes the fewest samples."""
        if not (self.guarantee and self.fixed_batch and isinstance(self.bound_state, GapBound)):
            # Proposition 2's samples go as 1 / (Q1 Q2), so halves are the cheapest.
            return self.fixed_batch
        splits = (
            convex_fixed_batch(self.constants, self.guarantee, i / 200) for i in range(1, 200)
        )
        return min(splits, key=lambda option: option.samples)

    def _append(self, stretch: Stretch, steps: int) -> bool:
        """Add so many steps of `stretch`, or as few as reach ε. Return True if ε is reached."""
        sizes, epsilon, reached = (stretch.batch_size, stretch.step_size), self.epsilon or 0, False
        if before := self.bound_state:
            # A bound only nears a floor of ε, though in floats it gets there.
            is_reachable = before.floor(*sizes) < epsilon * (1 - 1e-12)
            if reached := is_reachable and before.after(steps, *sizes).value <= epsilon:
                steps = 1 + bisect_left(
                    range(1, steps), True, key=lambda k: before.after(k, *sizes).value <= epsilon
                )
            self.bound_state = before.after(steps, *sizes)
        size, merged = round(stretch.batch_size), math.ceil(stretch.stages * steps / stretch.steps)
        first, samples = self.steps + 1, self.samples + round(steps * stretch.batch_size)
        if self.stages and self.stages[-1].batch_size == size:
            first, steps = self.stages[-1].first_step, steps + self.stages.pop().steps
        bound = self.bound_state.value if self.bound_state else None
        self.stages.append(Stage(first, steps, size, samples, bound, merged))
        self.step_sizes = self.step_sizes[0], stretch.step_size
        self.guarantee, self.exact = epsilon if reached else bound, self.exact and stretch.exact
        return reached


def plan(
    schedule: Schedule,
    constants: Constants,
    *,
    steps: int | None = None,
    samples: int | None = None,
    epsilon: float | None = None,
    set_size: int | None = None,
) -> Plan:
    """Run `schedule` up to the first step at which `steps`, `samples` or a bound of ε is reached.

    >>> from tsa.schedules import ConvexTSA
    >>> course = plan(ConvexTSA(growth="multiply"), Constants(L=2, ell=1, w=1, D=4), steps=6)
    >>> [stage.batch_size for stage in course.stages], course.samples
    ([1, 2, 4], 14)
    """
    if steps is None and samples is None and epsilon is None:
        raise InputError("A plan needs an end. Set stop.steps, stop.samples or plan.epsilon.")
    max_steps = ENDLESS if steps is None else count("stop.steps", steps, most=ENDLESS - 1)
    max_samples = None if samples is None else count("stop.samples", samples, most=10**24)
    set_size = None if set_size is None else count("the set's size", set_size, most=10**24)
    alpha = next(stretches(schedule, constants, set_size)).step_size
    bound, why_no_bound = _first_bound(schedule, constants, alpha)
    if epsilon is not None:
        epsilon = _checked_epsilon(epsilon, bound, why_no_bound)
    result = Plan(
        type(schedule).__name__, constants, set_size, epsilon, (alpha, alpha), bound, why_no_bound
    )
    for stretch in stretches(schedule, constants, set_size):
        length = min(stretch.steps, max_steps - result.steps)
        if max_samples is not None:
            length = min(length, int(-((result.samples - max_samples) // stretch.batch_size)))
        if result._append(stretch, length):
            break
        if result.steps >= ENDLESS:
            raise InputError(_out_of_reach(result.bound_state, stretch, epsilon, set_size))
        if result.steps >= max_steps or result.samples >= (max_samples or math.inf):
            break
    return result


def _first_bound(
    schedule: Schedule, constants: Constants, step_size: float
) -> tuple[Bound | None, str | None]:
    """Return the bound at the start, or why there is none."""
    if missing := [f"constants.{name}" for name in "LwD" if name not in constants.known()]:
        return None, f"A bound needs {' and '.join(missing)}."
    convex = constants.ell is not None and not isinstance(schedule, NonConvexTSA)
    bound = GapBound(constants, constants["D"]) if convex else GradientBound(constants)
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
