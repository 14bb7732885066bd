"""Turns the batch size that a schedule asks for into steps or micro-batches, on all processes."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

from tsa.optim.accumulator import Accumulator
from tsa.ranks import Ranks
from tsa.schedules import Recipe, Schedule

_NEVER = 2**62


def agreed(recipe: Recipe, steps_left: float, ranks: Ranks) -> tuple[Recipe, float]:
    """The largest of the processes' batch sizes, and the nearest of their ends."""
    if ranks.count == 1:
        return recipe, steps_left
    ends = (int(min(x or _NEVER, _NEVER)) for x in (recipe.steps, recipe.epoch_steps, steps_left))
    size, *found = ranks.most([recipe.batch_size, *(-end for end in ends)])
    steps, epoch_steps, left = (-end if -end < _NEVER else None for end in found)
    return replace(recipe, batch_size=size, steps=steps, epoch_steps=epoch_steps), left or math.inf


def why_whole(accumulators: Sequence[Accumulator], is_edited: bool | None) -> str | None:
    """What keeps updates out of a step, if anything."""
    if is_edited:
        return "your code edits a step's gradient, which an update inside the step would miss"
    if not all(each.has_share_rule for each in accumulators):
        return "the optimizer has no scaling rule for a share of a step"
    return None


def described(
    recipe: Recipe, accumulators: Sequence[Accumulator], is_edited: bool | None
) -> Recipe:
    """With what the optimizers say of it."""
    is_whole = recipe.micro_batches == 1 or why_whole(accumulators, is_edited)
    is_damped = all(each.is_damped for each in accumulators)
    return replace(
        recipe, is_damped=is_damped, micro_batches=1 if is_whole else recipe.micro_batches
    )


def steps_and_part(schedule: Schedule, recipe: Recipe) -> tuple[int, int]:
    """The steps in the next update, and its micro-batches if they are under one step, or else 0."""
    size = int(schedule.batch_size)
    part = max(1, size * recipe.micro_batches // recipe.batch_size)
    return max(1, size // recipe.batch_size), part if part < recipe.micro_batches else 0


def has_warned_of_size(
    schedule: Schedule, recipe: Recipe, reason: Callable[[], str | None]
) -> bool:
    if schedule.batch_size >= (least := recipe.batch_size // recipe.micro_batches):
        return False
    cause = reason() or "an update takes at least one micro-batch on each process"
    name = type(schedule).__name__
    warnings.warn(
        f"{name} asks for a batch of {schedule.batch_size}, and gets {least}: {cause}.",
        stacklevel=2,
    )
    return True
