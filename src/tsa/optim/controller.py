"""Stands in for the optimizers' `step`, and makes an update of each k, as a schedule chooses k."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from tsa.measure.gradient_split import squared_length
from tsa.measure.step_cost import StepCost
from tsa.optim.acceleration import cut_spike, is_damped
from tsa.optim.accumulator import Accumulator
from tsa.optim.feedback import Feedback
from tsa.optim.reduction import Reduction
from tsa.optim.scaling import Rule, known_rule
from tsa.optim.stand_in import StandIn
from tsa.schedules import Recipe


class Controller:
    """What every trainer drives: `follow` and `plan` before a step, and `flush` at the ends.

    With several optimizers each makes an update at its own k-th step. The schedule hears of
    those of the primary optimizer, which is the first one to step.

    Args:
        rule: the user's scaling rule, in place of the known ones.

    Attributes:
        k: the steps in the update under way.
        weight: of the coming step's gradient in the sum.
        merged: the steps that this gradient is the mean of.
        is_covered: whether a merged forward pass has already given its gradient.
        steps: the primary optimizer's steps so far.
        obstacle: why k stays 1 whatever the schedule asks.
    """

    def __init__(
        self,
        feedback: Feedback,
        rule: Rule | None = None,
        ddp: DistributedDataParallel | None = None,
    ) -> None:
        self.feedback, self.rule = feedback, rule
        self.reduction = Reduction(ddp, feedback.ranks)
        self.cost = StepCost(feedback.ranks)
        self.accumulators: list[Accumulator] = []
        self.stand_ins: list[StandIn] = []
        self.recipe: Recipe | None = None
        self.primary_index: int | None = None
        self.obstacle: str | None = None
        self.k = self.merged = 1
        self.weight, self.is_covered = 1.0, False
        self.steps = 0
        self._steps_left = math.inf
        self._loss: Tensor | None = None

    @property
    def primary(self) -> Accumulator:
        return self.accumulators[self.primary_index or 0]

    @property
    def begins_update(self) -> bool:
        return not (self.primary.steps or self.primary.k)

    @property
    def steps_to_update(self) -> int:
        """With the coming step."""
        return int(max(1, min(self.k - self.primary.steps, self._steps_left)))

    @property
    def steps_to_halfway(self) -> int:
        """Those until the noise is measured, or 0. The two halves must each stay random."""
        is_wanted = self.feedback.schedule.reads_split and self.feedback.part is None
        return max(0, self.k // 2 - self.primary.steps) if is_wanted else 0

    def follow(self, optimizers: Sequence[Optimizer]) -> None:
        """Stand in for these optimizers. Those that they replace make their last update."""
        known = [accumulator.optimizer for accumulator in self.accumulators]
        if len(known) == len(optimizers) and all(map(lambda a, b: a is b, known, optimizers)):
            return
        self.flush()
        kept = {id(accumulator.optimizer): accumulator for accumulator in self.accumulators}
        for stand_in in self.stand_ins:
            stand_in.remove()
        self.accumulators = [
            kept.get(id(each)) or Accumulator(each, self.rule or known_rule(each))
            for each in optimizers
        ]
        self.stand_ins = [StandIn(o, partial(self._step, i)) for i, o in enumerate(optimizers)]
        self.primary_index = self.obstacle = None
        if unknown := [type(a.optimizer).__name__ for a in self.accumulators if a.rule is None]:
            self.obstacle = f"no scaling rule is known for {unknown[0]}. Give one as carry_over"
            if self.feedback.ranks.rank == 0:
                warnings.warn(f"The batch will not grow: {self.obstacle}.", stacklevel=2)

    def described(self, recipe: Recipe) -> Recipe:
        """`recipe`, with what the optimizers say of it."""
        damped = all(is_damped(each.optimizer, each.rule) for each in self.accumulators)
        return recipe if damped == recipe.is_damped else replace(recipe, is_damped=damped)

    def plan(self, recipe: Recipe, steps_left: float = math.inf) -> None:
        """Before each forward pass. If it begins an update, take k from the schedule.

        Args:
            steps_left: until an end that no update may span, with the coming step.
        """
        schedule, primary = self.feedback.schedule, self.primary
        self._steps_left = steps_left
        if self.begins_update:
            if (recipe := self.described(recipe)) != self.recipe:
                self.recipe = recipe
                schedule.follow(recipe)
            wanted = 1 if self.obstacle else int(schedule.batch_size) // recipe.batch_size
            self.k = int(max(1, min(wanted, steps_left)))
        if self.steps and schedule.keeps_recipe:
            self.cost.begin()
        is_alone = self.steps_to_update == 1 and not primary.steps
        self.reduction.plan(self.accumulators, not is_alone)

    def note_loss(self, loss: Tensor) -> None:
        """A part of the coming step's loss."""
        loss = loss.detach()
        self._loss = loss if self._loss is None else self._loss + loss

    def count_step(self) -> None:
        """A step that brings no gradient, as a merged forward pass has given it."""
        self.is_covered = False
        self._count(self.primary_index or 0)

    def end_step(self, is_left_out: bool) -> None:
        """After a step. A process that left out `optimizer.step` must keep pace with the others."""
        if is_left_out and self.reduction.is_local:
            self.count_step()
        self.weight, self.merged, self._loss = 1.0, 1, None

    def flush(self) -> None:
        """Make the updates that are still open, from the steps that they have."""
        for index, accumulator in enumerate(self.accumulators):
            if accumulator.steps:
                self._update(index)

    def close(self) -> None:
        """Give the optimizers and DDP back as they were."""
        for stand_in in self.stand_ins:
            stand_in.remove()
        self.reduction.close()
        self.cost.stop()

    def state_dict(self) -> dict[str, Any]:
        """This process's own. What all have in common is in `saved_state.capture`."""
        feedback = self.feedback
        return {
            "accumulations": [accumulator.state_dict() for accumulator in self.accumulators],
            "step": [self.k, self.steps, self.weight, self.merged, self.primary_index],
            "update": [feedback.taken, feedback.loss, feedback.part, self._loss],
            "recipe": self.recipe and list(astuple(self.recipe)),
            "cost": self.cost.seconds,
            "reduction": self.reduction.obstacle,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        feedback, device = self.feedback, self.feedback.ranks.device
        for accumulator, saved in zip(self.accumulators, state["accumulations"], strict=False):
            accumulator.load_state_dict(saved)
        self.k, self.steps, self.weight, self.merged, self.primary_index = state["step"]
        update = tree_map_only(Tensor, lambda tensor: tensor.to(device), state["update"])
        feedback.taken, feedback.loss, feedback.part, self._loss = update
        self.recipe = state["recipe"] and Recipe(*state["recipe"])
        self.cost.seconds, self.reduction.obstacle = state["cost"], state["reduction"]

    def _step(self, index: int, *args: Any, **kwargs: Any) -> Any:
        if self.is_covered:
            return self.count_step()
        self.primary_index = index if self.primary_index is None else self.primary_index
        accumulator = self.accumulators[index]
        is_alone = not (accumulator.steps or accumulator.sums or self.reduction.is_local)
        if is_alone and self.merged == 1 and min(self.k, self._steps_left) <= 1:
            output = self._own_step(index, *args, **kwargs)
        else:
            accumulate = partial(self._accumulate, index)
            output = self.stand_ins[index].with_hooks(accumulate, *args, **kwargs)
        self._loss = None
        return output

    def _own_step(self, index: int, closure: Callable[[], Any] | None = None, **kwargs: Any) -> Any:
        """At k = 1 the optimizer does just what it does without us."""
        accumulator, feedback = self.accumulators[index], self.feedback
        optimizer, own_step = accumulator.optimizer, self.stand_ins[index].own_step
        if _has_overflowed(optimizer):
            return own_step(**kwargs) if closure is None else own_step(closure=closure, **kwargs)

        def read() -> Any:
            loss = closure and closure()
            if index == self.primary_index and feedback.step is None:
                if feedback.schedule.reads_gradient or feedback.schedule.reads_noise:
                    _unscale(optimizer)
                self._note_step(is_update=True)
                self._read(accumulator, k=1, weight=self.weight)
            return loss

        if closure is None:
            read()
        output = own_step(**kwargs) if closure is None else own_step(closure=read, **kwargs)
        self._finish(index, k=1)
        return output

    def _accumulate(self, index: int, closure: Callable[[], Any] | None = None, **_: Any) -> Any:
        accumulator = self.accumulators[index]
        with torch.enable_grad():
            loss = closure and closure()
        if not _has_overflowed(accumulator.optimizer):
            scale = getattr(accumulator.optimizer, "grad_scale", None)
            accumulator.add(self.weight, self.merged, 1.0 if scale is None else float(scale))
            self._count(index)
        return loss

    def _count(self, index: int) -> None:
        accumulator = self.accumulators[index]
        accumulator.count_step()
        accumulator.is_local |= self.reduction.is_local
        is_due = accumulator.steps >= max(self.k, accumulator.k) or self._steps_left <= 1
        if index == (self.primary_index or 0):
            self._note_step(is_due)
            if not is_due and self.k // 2 <= accumulator.k < self.k:
                self.feedback.note_part(accumulator.optimizer, accumulator.sums, accumulator.weight)
        if is_due:
            self._update(index)

    def _note_step(self, is_update: bool) -> None:
        self.steps += 1
        if self._loss is not None:
            factor = self.weight * self.merged
            self.feedback.note_loss(self._loss if factor == 1 else self._loss * factor)
        self.cost.end([a.optimizer for a in self.accumulators], self.merged, self.recipe)
        self.reduction.note_step(self.accumulators, is_update)

    def _update(self, index: int) -> None:
        accumulator, stand_in = self.accumulators[index], self.stand_ins[index]
        accelerates, weight = self.feedback.schedule.accelerates, accumulator.weight
        accumulator.leave_out_uncounted()
        with stand_in.unobserved():
            self.reduction.average(accumulator)
            k = accumulator.k
            if not accumulator.sums:
                accumulator.clear()
                return
            with accumulator.mean_as_gradient():
                optimizer, device = accumulator.optimizer, self.feedback.ranks.device
                asked: dict[str, Any] = {}
                if accelerates and k > 1:
                    asked["_square"] = squared_length(accumulator.sums, device)
                if index == (self.primary_index or 0):
                    numbers = self._read(accumulator, k, weight or 1.0, asked)
                else:
                    means = self.feedback.ranks.mean_numbers(list(asked.values()))
                    numbers = dict(zip(asked, means, strict=True))
                if asked and math.isfinite(square := numbers["_square"]):
                    sums = accumulator.sums.values()
                    accumulator.past = cut_spike(optimizer, sums, square, k, accumulator.past)
                epoch_steps = self.recipe.epoch_steps if self.recipe else None
                accumulator.update(stand_in.own_step, accelerates, epoch_steps)
            self._finish(index, k)

    def _read(
        self, accumulator: Accumulator, k: int, weight: float, asked: dict[str, Any] | None = None
    ) -> dict[str, float]:
        optimizer = accumulator.optimizer
        rates = accumulator.mean_rates() or [g.get("lr") or 0.0 for g in optimizer.param_groups]
        is_reduced_once = self.reduction.obstacle == ""
        return self.feedback.read(
            optimizer,
            weight,
            accumulator.is_local,
            asked=asked,
            recipe_steps=k,
            recipe_total=accumulator.past.recipe_steps + k,
            recipe_rate=max(map(float, rates), default=0.0),
            savings=self.cost.savings(is_reduced_once),
        )

    def _finish(self, index: int, k: int) -> None:
        accumulator = self.accumulators[index]
        accumulator.past = accumulator.past.after(k)
        accumulator.clear()
        if index == (self.primary_index or 0):
            self.feedback.finish()
        else:
            self.feedback.updates += 1


def _has_overflowed(optimizer: Any) -> bool:
    """A loss scaler leaves it to a fused optimizer to skip such a step, and to unscale."""
    return bool(getattr(optimizer, "found_inf", None))


def _unscale(optimizer: Any) -> None:
    if (scale := getattr(optimizer, "grad_scale", None)) is not None:
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    parameter.grad.div_(scale)
        optimizer.grad_scale = None
