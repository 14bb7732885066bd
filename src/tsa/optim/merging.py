"""What the engine does for a merged forward pass, which gives several steps' gradients at once."""

from collections.abc import Callable
from functools import partial
from typing import Any

from tsa.optim.engine import Engine
from tsa.optim.patched_step import step_hooks


class MergingEngine(Engine):
    """Take the mean gradient of several steps at the first of them, and only count the others."""

    @property
    def wants_merging(self) -> bool:
        """Whether an update begins that has several steps, or the schedule may soon ask for one."""
        schedule, plan = self._schedule, self._plan
        has_room = schedule.largest_batch >= 2 * self._micro_batch.recipe.batch_size
        may_grow = schedule.keeps_recipe and has_room and not plan.why_fixed and self._steps > 1
        is_large = plan.size > plan.per_step
        return self._sum.is_empty and not plan.is_small and (is_large or may_grow)

    @property
    def steps_to_update(self) -> int:
        """The number of steps until the next update, including the coming one."""
        left = (self._plan.size - self._sum.counted) // self._plan.per_step
        return int(max(1, min(left, self._micro_batch.steps_left)))

    @property
    def mergeable_steps(self) -> int:
        """The same, but the two halves by which the noise is measured stay apart."""
        if self._reduction.is_needed_now:
            return 1
        plan, left = self._plan, self.steps_to_update
        to_half = plan.size // plan.per_step // 2 - self._sum.counted // plan.per_step
        return to_half if self._feedback.wants_half and 0 < to_half < left else left

    @property
    def is_ahead(self) -> bool:
        """Whether the sum holds the gradient of a step that is yet to come."""
        return self._sum.summed > self._sum.counted

    @property
    def is_adaptive(self) -> bool:
        return self._scalings[0].is_adaptive

    def merging_obstacle(self) -> str | None:
        if self._feedback.is_sharded:
            return "the model is sharded"
        return "the optimizer has a step hook" if step_hooks(self._sum.optimizer) else None

    def free_spare_memory(self) -> None:
        """Make room for the gradient of a check."""
        self._sum.free_spare()

    def merge(self, steps: int, most: int) -> None:
        """Expect the mean gradient of so many steps, and later ones of up to `most`."""
        self._micro_batch.merged_steps = steps
        self._cost.most_merged = max(1, most)

    def count_merged_step(self, step: Callable[[], Any] | None = None) -> None:
        """Count a step whose gradient is in the sum already, inside the user's `step` if given."""
        self._count_micro_batch()
        self._hand_over(0, weight=0.0)
        self._step_through(step, partial(self._advance, 0))
