"""Turns the batch size that a schedule asks for into micro-batches, the same on all ranks."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

from tsa.errors import InputError
from tsa.optim.gradient_sum import GradientSum
from tsa.optim.rules import Rule
from tsa.optim.scaling import Scaling
from tsa.ranks import Ranks
from tsa.schedules import AdaDamp, Recipe, RecipeTSA, Schedule

_NEVER = 2**62


@dataclass(slots=True)
class MicroBatch:
    """What a trainer knows before a forward pass.

    Attributes:
        recipe: the user's run as it is now.
        samples: over all ranks, as if each had as many as this one.
        place: in its step, from 1.
        per_step: the number by which the trainer divides the loss.
        ends_step: whether the user's run makes an optimizer step after it.
        steps_left: until an end that no update may span, including the step under way.
        is_last: whether the step under way is the last before that end.
        weight: what the step's loss is a mean over. The steps of an update are weighted by it.
        merged_steps: the number of steps whose batches share this forward pass.
        batch: tells the size of a compiled model's pass.
    """

    recipe: Recipe
    samples: int = 0
    place: int = 1
    per_step: int = 1
    ends_step: bool = True
    steps_left: float = math.inf
    is_last: bool = False
    weight: Any = 1.0
    merged_steps: int = 1
    batch: Any = None


class Obstacle(NamedTuple):
    """Why a run keeps whole steps. The user can overrule one that is not `final`."""

    reason: str
    is_final: bool = False


def user_code_obstacle(name: str | None) -> Obstacle | None:
    return Obstacle(f"{name} runs at the step's boundary, or sees its gradient") if name else None


def checked_options(schedule: Schedule | None, rule: Rule | None, owner: str) -> Schedule:
    """Return the schedule, for a trainer that cannot run the model on samples of our choice."""
    if not (rule is None or callable(rule)):
        raise InputError("carry_over must be a function of a parameter group and k.")
    if not isinstance(schedule, Schedule | None):
        raise InputError(f"schedule must be an instance of tsa.schedules.Schedule: {schedule!r}")
    if schedule and (schedule.needs or schedule.reads_noise or isinstance(schedule, AdaDamp)):
        raise InputError(
            f"{type(schedule).__name__} measures the model or its loss, which {owner} cannot do. "
            "Use RecipeTSA, Constant or Milestones here, or use TSABatchCallback."
        )
    return schedule or RecipeTSA()


class Planner:
    """Hold the size of the update under way.

    Attributes:
        size: its micro-batches, of which `per_step` make a step.
        recipe: as the ranks have agreed on it. Its `micro_batches` is 1 under an obstacle.
        obstacle: the last thing that kept updates out of a step.
        why_fixed: what keeps every update at one step, if anything does.
        earlier_steps: those that the run had made before it had the engine.
        is_settled: whether the ranks have agreed on this update.
        may_be_cut_short: whether a rank's loader may end before the update does.
        calls_per_step: set in a user's own loop, which calls `step` after each micro-batch.
    """

    def __init__(
        self, schedule: Schedule, ranks: Ranks, find_obstacle: Callable[[], Obstacle | None]
    ) -> None:
        self._schedule, self.ranks, self._find_obstacle = schedule, ranks, find_obstacle
        self.size = self.per_step = 1
        self.recipe: Recipe | None = None
        self._proposed: Recipe | None = None
        self.obstacle: Obstacle | None = None
        self.why_fixed: str | None = None
        self.earlier_steps = 0
        self.is_settled = self.may_be_cut_short = self._has_warned = False
        self.calls_per_step: int | None = None

    @property
    def is_small(self) -> bool:
        return self.size < self.per_step

    @property
    def batch_size(self) -> int:
        return self.size * (self.recipe.batch_size if self.recipe else 0) // self.per_step

    def is_past_half(self, total: GradientSum) -> bool:
        """Return True if the sum holds half of the update's gradients, but not all."""
        unit = 1 if self.calls_per_step else self.per_step
        return self.size // unit // 2 * unit <= total.summed < self.size

    def check_rules(self, scalings: Sequence[Scaling]) -> None:
        self.why_fixed = self._proposed = None
        if unknown := [type(each.optimizer).__name__ for each in scalings if not each.rule]:
            self.why_fixed = f"no scaling rule is known for {unknown[0]}. Give one as carry_over"
            if self.ranks.rank == 0:
                warnings.warn(f"The batch will not grow: {self.why_fixed}.", stacklevel=2)

    def go_alone(self, ranks: Ranks) -> None:
        self.ranks, self.why_fixed = ranks, "DDP's join() is in use"

    def start(self, recipe: Recipe, scalings: Sequence[Scaling], earlier_steps: int) -> Recipe:
        self.earlier_steps = earlier_steps
        self.recipe, _ = self._agreed(recipe, math.inf, scalings)
        return self.recipe

    def begin_update(self, micro_batch: MicroBatch, scalings: Sequence[Scaling]) -> None:
        """Take the size from the schedule. Only what all ranks have agreed on counts."""
        if self.is_settled and self.ranks.count > 1:
            return
        recipe, steps_left = self.recipe, micro_batch.steps_left
        if recipe is None or (micro_batch.place == 1 and self._may_differ(micro_batch.recipe)):
            self._proposed = micro_batch.recipe
            recipe, steps_left = self._agreed(micro_batch.recipe, steps_left, scalings)
        if recipe is not self.recipe and recipe != self.recipe:
            self.recipe = recipe
            self._schedule.follow(recipe)
        self.per_step = per_step = micro_batch.per_step
        asked = int(self._schedule.batch_size)
        if self.why_fixed or any(scaling.needs_state for scaling in scalings):
            wanted = per_step
        elif asked < recipe.batch_size and recipe.micro_batches > 1:
            wanted = min(per_step, max(1, asked * recipe.micro_batches // recipe.batch_size))
        else:
            wanted = max(1, asked // recipe.batch_size) * per_step
        if micro_batch.place > 1 and recipe.micro_batches > 1:
            # Updates have used the step's earlier micro-batches.
            wanted = min(wanted, per_step - micro_batch.place + 1)
        left = steps_left * per_step
        self.size, self.is_settled = max(1, round(min(wanted, left))), True
        self.may_be_cut_short = self.ranks.count > 1 and not wanted < left < math.inf
        self._warn_of_size(asked, recipe)

    def follow_new_size(self, micro_batch: MicroBatch, scalings: Sequence[Scaling]) -> None:
        """Plan again, as a loop's second step may show that its first had fetched a batch ahead."""
        size = micro_batch.recipe.batch_size
        if self.ranks.count == 1 and self.recipe and size != self.recipe.batch_size:
            self.begin_update(micro_batch, scalings)

    def state_dict(self) -> dict[str, Any]:
        return {
            "recipe": self.recipe and asdict(self.recipe),
            "size": self.size,
            "per_step": self.per_step,
            "earlier_steps": self.earlier_steps,
        }

    def load_state_dict(self, state: dict[str, Any], is_open: bool) -> None:
        self.recipe = state["recipe"] and Recipe(**state["recipe"])
        self.size, self.per_step = state["size"], state["per_step"]
        self.earlier_steps, self._proposed = state["earlier_steps"], None
        self.is_settled, self.may_be_cut_short = is_open, self.ranks.count > 1

    def _may_differ(self, recipe: Recipe) -> bool:
        """Looking for hooks takes time, so it is done only while they would matter."""
        wants_small = self._schedule.batch_size < recipe.batch_size and recipe.micro_batches > 1
        return self.ranks.count > 1 or wants_small or recipe != self._proposed

    def _agreed(
        self, recipe: Recipe, steps_left: float, scalings: Sequence[Scaling]
    ) -> tuple[Recipe, float]:
        """Return the largest of the ranks' batch sizes, and the nearest of their ends."""
        each, size = recipe.micro_batches, recipe.batch_size
        obstacle = self._obstacle(scalings) if each > 1 else None
        steps, epoch_steps = recipe.steps, recipe.epoch_steps
        if self.ranks.count > 1:
            ends = (int(min(x or _NEVER, _NEVER)) for x in (steps, epoch_steps, steps_left * each))
            size, is_whole, *nearest = self.ranks.most([size, bool(obstacle), *(-x for x in ends)])
            steps, epoch_steps, left = (-x if -x < _NEVER else None for x in nearest)
            steps_left = (left or math.inf) / each
            if is_whole and not obstacle:
                obstacle = user_code_obstacle("code on another rank")
        self.obstacle = obstacle or self.obstacle
        agreed = replace(
            recipe,
            batch_size=size,
            steps=steps,
            epoch_steps=epoch_steps,
            micro_batches=1 if obstacle else each,
            is_damped=all(scaling.is_damped for scaling in scalings),
            is_adaptive=all(scaling.is_adaptive for scaling in scalings),
            may_cool_down=recipe.may_cool_down and all(each.is_known for each in scalings),
        )
        return agreed, steps_left

    def _obstacle(self, scalings: Sequence[Scaling]) -> Obstacle | None:
        if self.why_fixed or not all(scaling.has_fractional_rule for scaling in scalings):
            return Obstacle("the optimizer has no scaling rule for a fraction of a step", True)
        obstacle = self._find_obstacle()
        # Only the default rule, with no `min_batch`, was not asked for a small batch.
        if not (isinstance(self._schedule, RecipeTSA) and self._schedule.min_batch is None):
            return obstacle if obstacle and obstacle.is_final else None
        if obstacle is None and not self.calls_per_step:
            obstacle = user_code_obstacle(
                next(filter(None, map(Scaling.user_hook, scalings)), None)
            )
        if obstacle is None and any(scaling.has_coarse_weights for scaling in scalings):
            obstacle = Obstacle("the weights have 16 bits, in which a short step rounds to nothing")
        return obstacle

    def _warn_of_size(self, asked: int, recipe: Recipe) -> None:
        least = recipe.batch_size // recipe.micro_batches
        if asked < least and not self._has_warned and self.ranks.rank == 0:
            self._has_warned = True
            cause = "an update takes at least one micro-batch on each process"
            warnings.warn(
                f"{type(self._schedule).__name__} asks for a batch of {asked}, and gets {least}: "
                f"{self.obstacle.reason if self.obstacle else cause}.",
                stacklevel=2,
            )
