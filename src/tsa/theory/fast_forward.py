"""Run a schedule in stretches of equal steps, so that a billion steps take little time."""

import copy
import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from tsa.errors import InputError
from tsa.schedules import Constants, Schedule, Setting, Step, dry_run
from tsa.schedules.baselines import Constant, Diminishing, Exponential, Milestones
from tsa.schedules.paper import ConvexTSA, NonConvexTSA

ENDLESS = 10**15
"""The length of a stretch that never ends. A float counts exactly up to about here."""
EXACT_STRETCHES = 10_000
BLOCK_FRACTION = 1 / 1000
"""Past the exact stretches, those that differ by less than this fraction are taken as one."""
MAX_STRETCHES = 100_000
MAX_SINGLE_STEPS = 3_000_000


class Stretch(NamedTuple):
    """Equal steps. If not `exact`, the sizes are means over nearly equal steps."""

    steps: int
    batch_size: float
    step_size: float
    stages: int = 1
    exact: bool = True


def stretches(schedule: Schedule, constants: Constants, set_size: int | None) -> Iterator[Stretch]:
    """Yield the stretches of `schedule`, without changing it. The last is ENDLESS."""
    steps = dry_run(schedule, constants, set_size)
    first = next(steps)
    started = copy.deepcopy(schedule)
    started.start(Setting(constants, set_size))
    # By exact type, as a subclass may have another rule.
    if type(started) is Constant:
        yield Stretch(ENDLESS, first.batch_size, first.step_size)
    elif type(started) is Diminishing:
        yield from _diminishing(started)
    elif type(started) is ConvexTSA or type(started) is NonConvexTSA:
        yield from _two_scale(started)
    else:
        yield from _step_by_step(started, first, steps)
        raise InputError(
            f"{type(schedule).__name__} is planned one step at a time, which stops at "
            f"{MAX_SINGLE_STEPS:,} steps. Ask for fewer steps, or a larger plan.epsilon."
        )


def _step_by_step(schedule: Schedule, first: Step, steps: Iterator[Step]) -> Iterator[Stretch]:
    last_size = schedule.largest_batch if type(schedule) is Exponential else None
    last_milestone = schedule.starts[-1] if type(schedule) is Milestones else math.inf
    for step in islice(steps, MAX_SINGLE_STEPS):
        length = step.number - first.number
        changed = step.batch_size != first.batch_size or step.step_size != first.step_size
        if first.batch_size == last_size or first.samples - first.batch_size >= last_milestone:
            yield Stretch(ENDLESS, first.batch_size, first.step_size)
        elif changed or length == 1000:
            yield Stretch(length, first.batch_size, first.step_size)
            first = step


def _diminishing(schedule: Diminishing) -> Iterator[Stretch]:
    yield Stretch(schedule.hold, schedule.batch_size, schedule.alpha)
    done = schedule.hold
    while True:
        length = 1 if done < EXACT_STRETCHES else int(done * BLOCK_FRACTION)
        alpha = schedule.alpha * schedule.hold / (done + (length + 1) / 2)
        yield Stretch(length, schedule.batch_size, alpha, exact=length == 1)
        done += length


def _two_scale(schedule: ConvexTSA | NonConvexTSA) -> Iterator[Stretch]:
    # The post non-convex stages lengthen so fast that there are never many.
    in_blocks = schedule.growth == "add" and (
        isinstance(schedule, ConvexTSA) or schedule.variant == "prior"
    )
    for number in range(MAX_STRETCHES):
        size, beta = schedule.batch_size, schedule.beta
        stages = int(min(size * BLOCK_FRACTION, schedule.largest_batch - size)) // beta
        if in_blocks and number >= EXACT_STRETCHES and stages > 1:
            last = size + (stages - 1) * beta
            length = _steps_left(schedule, last, stages)
            _skip(schedule, length, doublings=stages if schedule.variant == "post" else 0)
            schedule.resize(last + beta)
            yield Stretch(length, (size + last) / 2, schedule.alpha, stages, exact=False)
        elif size == schedule.largest_batch or (left := _steps_left(schedule, size, 1)) >= ENDLESS:
            yield Stretch(ENDLESS, size, schedule.alpha)
        else:
            # The schedule takes the last steps itself, to decide a tie as it will in training.
            length = max(0, left - 2)
            _skip(schedule, length, doublings=0)
            while schedule.batch_size == size:
                schedule.update(Step(0, size, schedule.alpha, 0))
                length += 1
            yield Stretch(length, size, schedule.alpha)
    raise InputError(
        f"The plan has over {MAX_STRETCHES:,} stages. Raise schedule.m, or ask for a shorter plan."
    )


def _steps_left(schedule: ConvexTSA | NonConvexTSA, last_size: int, stages: int) -> int:
    """Return the steps to the end of so many stages, the last of which has `last_size`."""
    x = schedule.relative_step(schedule.alpha)
    floor = x * schedule.w / (last_size * (2 - x))
    if isinstance(schedule, NonConvexTSA):
        error = 2 * schedule.L * schedule.D + schedule.carried_noise
        steps = (error / floor - schedule.progress) / (x * (2 - x)) if floor else math.inf
    elif (r := 1 - schedule.ell / schedule.L * x * (2 - x)) <= 0 or schedule.rate_term == 0:
        steps = 0
    elif floor == 0 or r == 1:
        steps = math.inf
    else:
        doubled = (stages - 1) * math.log(2) if schedule.variant == "post" else 0
        fall = math.log(floor / (2 * schedule.ell)) - math.log(schedule.rate_term) - doubled
        steps = fall / math.log(r)
    # The criterion looks one step ahead.
    return max(stages, math.ceil(min(steps - 1, ENDLESS)))


def _skip(schedule: ConvexTSA | NonConvexTSA, steps: int, doublings: int) -> None:
    """Advance Q1 by so many steps, in closed form."""
    x = schedule.relative_step(schedule.alpha)
    if isinstance(schedule, NonConvexTSA):
        schedule.progress += steps * x * (2 - x)
        schedule.stage_length += steps * x * x
    elif (
        (r := 1 - schedule.ell / schedule.L * x * (2 - x)) > 0 and doublings and schedule.rate_term
    ):
        schedule.rate_term *= math.exp(steps * math.log(r) + doublings * math.log(2))
    else:
        schedule.rate_term *= r**steps
