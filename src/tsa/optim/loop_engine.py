"""The engine for a user's own loop, in which only `optimizer.step` tells where a step ends."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import nn
from torch.optim import Optimizer

from tsa.optim.engine import Engine
from tsa.optim.plan import MicroBatch
from tsa.optim.rules import Rule
from tsa.ranks import Ranks
from tsa.schedules import Constants, Recipe, Schedule


class LoopEngine(Engine):
    """Take one micro-batch, with its mean gradient, from each call of `optimizer.step`.

    The ranks meet only in that call and in DDP's forward pass, which no rank can skip alone.

    Args:
        accumulate: the calls that make one step of the user's recipe.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        schedule: Schedule,
        ranks: Ranks,
        models: Sequence[nn.Module],
        rule: Rule | None,
        accumulate: int,
    ) -> None:
        self._accumulate, self._has_asked = accumulate, False
        # The coming micro-batch, as this rank expects it.
        self._expected = MicroBatch(Recipe(1))
        super().__init__([optimizer], schedule, ranks, models, rule=rule)
        self._plan.calls_per_step = accumulate
        self._reduction.before_pass = self._before_pass
        # The reduction is attached anew, now that it knows whose loop this is.
        self.close()
        self.follow([optimizer])

    @property
    def steps(self) -> int:
        return math.ceil(self._steps / self._accumulate)

    @property
    def calls(self) -> int:
        return self._steps

    @property
    def open_calls(self) -> int:
        """The number of calls whose gradients wait for an update."""
        return self._sum.counted

    def start(self, recipe: Recipe, constants: Constants | None = None, steps: int = 0) -> None:
        self._notice_join()
        super().start(recipe, constants, round(self._scalings[0].steps))

    def restart(self) -> None:
        """Go on from a state that the plain optimizer has made."""
        self._sum.finish()
        self._scalings[0].restart()

    def expect(self, recipe: Recipe, calls_left: float, batch: Any = None) -> None:
        """Call this before each forward pass, where the loop allows that."""
        each = self._accumulate
        self._expected = MicroBatch(recipe, per_step=each, steps_left=calls_left / each)
        self._count_cost(batch)

    def before_step(self, samples: int, has_scaler: bool) -> None:
        self._reduction.has_scaler |= has_scaler
        self._notice_join()
        # The ranks may disagree on where the epoch ends, so the size that they agreed on stands.
        is_last = self._plan.ranks.count == 1 and self._expected.steps_left * self._accumulate < 1.5
        self._begin(replace(self._expected, samples=samples, is_last=is_last))
        self._plan.follow_new_size(self._micro_batch, self._scalings)

    def after_micro_batch(self) -> bool:
        self._count_micro_batch()
        return self._plan.is_small

    def after_step(self, must_have_stepped: bool = True) -> None:
        super().after_step(must_have_stepped)
        self._has_asked = False

    def after_fetch(self, has_ended: bool, is_ahead: bool) -> bool:
        """Return True if the update must end, because some rank's loader has.

        Args:
            is_ahead: whether the loop fetches a batch before it has made the last one's step.
        """
        if not is_ahead and self._reduction.is_local:
            self.after_step()
        if self.open_calls and self._plan.may_be_cut_short and (has_ended or not self._has_asked):
            self._has_asked = True
            return not self._plan.ranks.all(not has_ended)
        return has_ended

    def _before_pass(self) -> bool:
        """Return True if DDP need not reduce the gradient of the coming forward pass."""
        if self._reduction.is_local:
            self.after_step()
        self._has_asked = False
        # Until the first step has ended, nothing tells how many batches it has.
        if not self._reduction.is_waiting:
            return False
        if self._sum.is_empty:
            self._plan.begin_update(self._expected, self._scalings)
        return self._plan.size > 1

    def _notice_join(self) -> None:
        """DDP's `join` counts the collectives of each iteration, so we can make none."""
        if self._plan.ranks.count > 1 and self._reduction.is_joined:
            self.flush()
            self._plan.go_alone(self._feedback.go_alone())

    def _step_length(self) -> int:
        return 1

    def _position(self) -> float:
        return self._plan.earlier_steps + self._steps / self._accumulate

    def _is_users_step(self, index: int) -> bool:
        return self._accumulate == 1 and super()._is_users_step(index)

    def _needs_no_sum(self) -> bool:
        return self._plan.size == 1 and super()._needs_no_sum()

    def _ends_step(self) -> bool:
        return self._steps % self._accumulate == 0
