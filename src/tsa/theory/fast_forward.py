"""Plays a schedule through by stretches of like steps, so that a billion steps cost little."""

import copy
import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from tsa.errors import InputError
from tsa.schedules.base import Schedule
from tsa.schedules.baselines import Constant, Diminishing, Exponential
from tsa.schedules.constants import Constants
from tsa.schedules.dry_run import dry_run
from tsa.schedules.milestones import Milestones
from tsa.schedules.observations import Setting, Step
from tsa.schedules.paper import ConvexTSA, NonConvexTSA

ENDLESS = 10**15
"""The length of a stretch that never ends. A float counts exactly up to about here."""
EXACT_STRETCHES = 10_000
BLOCK_SHARE = 1 / 1000
"""Past the exact stretches, those that differ by less than this share are taken as one."""
MOST_STRETCHES = 100_000
MOST_SINGLE_STEPS = 3_000_000


class Stretch(NamedTuple):
    """Steps that are alike. If not `exact`, the sizes are means over steps that nearly are."""

    steps: int
    batch_size: float
    step_size: float
    stages: int = 1
    exact: bool = True


def stretches(schedule: Schedule, constants: Constants, set_size: int | None) -> Iterator[Stretch]:
    """The stretches of `schedule`, which is left as it was. The last is ENDLESS."""
    steps = dry_run(schedule, constants, set_size)
    first = next(steps)
    started = copy.deepcopy(schedule)
    started.start(Setting(constants, set_size))
    # By exact type, as a subclass may have a rule of its own.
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
            f"{MOST_SINGLE_STEPS:,} steps. Ask for fewer steps, or a larger plan.epsilon."
        )


def _step_by_step(schedule: Schedule, first: Step, steps: Iterator[Step]) -> Iterator[Stretch]:
    last_size = schedule.largest_batch if type(schedule) is Exponential else None
    last_milestone = schedule.starts[-1] if type(schedule) is Milestones else math.inf
    for step in islice(steps, MOST_SINGLE_STEPS):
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
        length = 1 if done < EXACT_STRETCHES else int(done * BLOCK_SHARE)
        alpha = schedule.alpha * schedule.hold / (done + (length + 1) / 2)
        yield Stretch(length, schedule.batch_size, alpha, exact=length == 1)
        done += length


def _two_scale(schedule: ConvexTSA | NonConvexTSA) -> Iterator[Stretch]:
    # The post non-convex stages lengthen so fast that there are never many.
    in_blocks = schedule.growth == "add" and (
        isinstance(schedule, ConvexTSA) or schedule.variant == "prior"
    )
    for number in range(MOST_STRETCHES):
        size = schedule.batch_size
        stages = int(min(size * BLOCK_SHARE, schedule.largest_batch - size)) // schedule.beta
        if in_blocks and number >= EXACT_STRETCHES and stages > 1:
            yield _many_stages(schedule, stages)
        else:
            yield _one_stage(schedule)
    raise InputError(
        f"The plan has over {MOST_STRETCHES:,} stages. Raise schedule.m, or ask for a shorter plan."
    )


def _one_stage(schedule: ConvexTSA | NonConvexTSA) -> Stretch:
    size = schedule.batch_size
    left = _steps_left(schedule, size, stages=1)
    if left >= ENDLESS or size == schedule.largest_batch:
        return Stretch(ENDLESS, size, schedule.alpha)
    # The schedule itself takes the last steps, so that it decides a tie as it will in training.
    length = max(0, left - 2)
    _skip(schedule, length, doublings=0)
    step = Step(0, size, schedule.alpha, 0)
    while schedule.batch_size == size:
        schedule.update(step)
        length += 1
    return Stretch(length, size, schedule.alpha)


def _many_stages(schedule: ConvexTSA | NonConvexTSA, stages: int) -> Stretch:
    first = schedule.batch_size
    last = first + (stages - 1) * schedule.beta
    length = _steps_left(schedule, last, stages)
    _skip(schedule, length, doublings=stages if schedule.variant == "post" else 0)
    schedule.resize(last + schedule.beta)
    return Stretch(length, (first + last) / 2, schedule.alpha, stages, exact=False)


def _steps_left(schedule: ConvexTSA | NonConvexTSA, last_size: int, stages: int) -> int:
    """The steps to the end of so many stages, the last of which has the size `last_size`."""
    x = _relative_step(schedule)
    floor = x * schedule.w / (last_size * (2 - x))
    if isinstance(schedule, NonConvexTSA):
        error = 2 * schedule.L * schedule.D + schedule.carried_noise
        steps = (error / floor - schedule.progress) / (x * (2 - x)) if floor else math.inf
    elif schedule.rate_term == 0 or _contraction(schedule) <= 0:
        steps = 0
    elif floor == 0 or _contraction(schedule) == 1:
        steps = math.inf
    else:
        doubled = (stages - 1) * math.log(2) if schedule.variant == "post" else 0
        fall = math.log(floor / (2 * schedule.ell)) - math.log(schedule.rate_term) - doubled
        steps = fall / math.log(_contraction(schedule))
    # The criterion looks one step ahead.
    return max(stages, math.ceil(min(steps - 1, ENDLESS)))


def _skip(schedule: ConvexTSA | NonConvexTSA, steps: int, doublings: int) -> None:
    """Bring the terms forward by so many steps, in closed form."""
    x = _relative_step(schedule)
    if isinstance(schedule, NonConvexTSA):
        schedule.progress += steps * x * (2 - x)
        schedule.stage_length += steps * x * x
    elif doublings and _contraction(schedule) > 0 and schedule.rate_term > 0:
        exponent = steps * math.log(_contraction(schedule)) + doublings * math.log(2)
        schedule.rate_term *= math.exp(exponent)
    else:
        schedule.rate_term *= _contraction(schedule) ** steps


def _contraction(schedule: ConvexTSA) -> float:
    x = _relative_step(schedule)
    return 1 - schedule.ell / schedule.L * x * (2 - x)


def _relative_step(schedule: ConvexTSA | NonConvexTSA) -> float:
    x = schedule.alpha * schedule.L
    return 1.0 if math.isclose(x, 1, rel_tol=1e-12) else x
