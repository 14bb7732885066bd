"""Turns the gradients of a trainer's micro-batches into updates of the size that a schedule asks.

A gradient's way: `before_micro_batch`, the backward pass, `after_micro_batch`, the patched
`optimizer.step`, which calls `_add`, and `update`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from tsa.optim import saved_state
from tsa.optim.buckets import gradients_of, multiply
from tsa.optim.feedback import Feedback, MeasuringProbe, is_plain_sgd, learning_rate
from tsa.optim.gradient_split import squared_length
from tsa.optim.gradient_sum import GradientSum
from tsa.optim.patched_step import PatchedStep, innermost, is_dummy_step
from tsa.optim.plan import MicroBatch, Obstacle, Planner
from tsa.optim.reduction import Reduction
from tsa.optim.rules import Rule
from tsa.optim.scaling import Scaling
from tsa.optim.step_cost import StepCost
from tsa.optim.summary import Summary, summarize
from tsa.ranks import Ranks
from tsa.schedules import Constants, Recipe, Schedule, Setting, Step


@dataclass
class Pending:
    """What `grad` holds: the micro-batches since the last call of `optimizer.step`.

    Attributes:
        loss: the sum of their losses, as the trainer has divided them.
        scale: `grad` is this multiple of their mean gradient.
    """

    micro_batches: int = 0
    samples: int = 0
    loss: Tensor | None = None
    scale: float = 1.0
    is_added: bool = False


class Engine:
    """Replace the optimizers' `step`, and make an update whenever enough samples have come.

    An update of several steps sums their gradients. An update of less than a step is the trainer's
    optimizer step, made early, on `grad` itself. With several optimizers, each keeps its own sum,
    and the schedule is told of the updates of the primary one, which is the first to step.

    Args:
        models: the outermost modules, with their DDP wrapper if there is one.
        rule: the user's scaling rule, in place of the known ones.
        scaler: the trainer's loss scaler.
        find_obstacle: returns what, in the trainer, needs whole steps.
        probe: None where the model cannot be asked for other gradients.
    """

    def __init__(
        self,
        optimizers: Sequence[Optimizer],
        schedule: Schedule,
        ranks: Ranks,
        models: Sequence[nn.Module],
        *,
        rule: Rule | None = None,
        scaler: Any = None,
        find_obstacle: Callable[[], Obstacle | None] = lambda: None,
        probe: MeasuringProbe | None = None,
    ) -> None:
        groups = [group for optimizer in optimizers for group in optimizer.param_groups]
        parameters = probe.parameters if probe else [p for g in groups for p in g["params"]]
        self._schedule, self._rule, self._scaler = schedule, rule, scaler
        self._plan = Planner(schedule, ranks, find_obstacle)
        self._feedback = Feedback(schedule, ranks, parameters, probe)
        self._reduction = Reduction(models, ranks, has_scaler=scaler is not None)
        self._cost = StepCost(ranks, models)
        # One of each for each optimizer.
        self._sums: list[GradientSum] = []
        self._scalings: list[Scaling] = []
        self._patches: list[PatchedStep] = []
        self._primary: int | None = None
        self._micro_batch, self._is_counted = MicroBatch(Recipe(1)), True
        self._pending = Pending()
        self._steps = 0
        self._instead_of_step: Callable[[], None] | None = None
        self.follow(optimizers)

    @property
    def steps(self) -> int:
        """The number of steps that the primary optimizer has been given."""
        return self._steps

    @property
    def updates(self) -> int:
        """The number of updates that all the optimizers have made."""
        return self._feedback.updates

    @property
    def has_open_update(self) -> bool:
        return not self._sum.is_empty

    @property
    def last_update(self) -> Step | None:
        return self._feedback.last_update

    def start(self, recipe: Recipe, constants: Constants | None = None, steps: int = 0) -> None:
        """Start the schedule, in a run that has made `steps` steps without it."""
        recipe = self._plan.start(recipe, self._scalings, steps)
        for scaling in self._scalings:
            scaling.restart(steps)
        optimizer = self._sum.optimizer
        setting = Setting(
            constants or Constants(),
            set_size=recipe.epoch_steps and recipe.epoch_steps * recipe.batch_size,
            loader_batch_size=recipe.batch_size,
            learning_rate=learning_rate(optimizer),
            users_plain_sgd=is_plain_sgd(optimizer),
            recipe=recipe,
        )
        self._feedback.start(setting)

    def follow(self, optimizers: Sequence[Optimizer]) -> None:
        """Patch these optimizers. Those that they replace make their last update."""
        if [*map(id, optimizers)] == [id(patch.wrapper) for patch in self._patches]:
            return
        inner = [*map(innermost, optimizers)]
        if [*map(id, inner)] != [id(each.optimizer) for each in self._sums]:
            self.flush()
            kept = {id(scaling.optimizer): scaling for scaling in self._scalings}
            self._scalings = [kept.get(id(each)) or Scaling(each, self._rule) for each in inner]
            self._sums, self._primary = [*map(GradientSum, inner)], None
            self._plan.check_rules(self._scalings)
        self.close()
        self._patches = [PatchedStep(o, partial(self._step, i)) for i, o in enumerate(optimizers)]
        self._reduction.attach(self._sums)

    def before_micro_batch(self, micro_batch: MicroBatch) -> bool:
        """Return True if the trainer must make an early optimizer step after this micro-batch."""
        self._begin(micro_batch)
        self._count_cost(micro_batch.batch)
        is_summed = self._plan.size > self._plan.per_step
        self._reduction.plan(is_summed and not (self._sum.is_empty and micro_batch.is_last))
        is_due = self._pending.micro_batches + 1 >= self._plan.size
        return self._plan.is_small and is_due and not micro_batch.ends_step

    def reduce_next_backward(self) -> None:
        """Overrule `no_sync` and its like, for the micro-batch before an early step."""
        self._reduction.require_sync()

    def record_loss(self, loss: Tensor) -> None:
        """Add the loss of a backward pass, as the trainer has divided it."""
        pending, loss = self._pending, loss.detach()
        pending.loss = loss if pending.loss is None else pending.loss + loss

    def after_micro_batch(self) -> bool:
        """Count the micro-batch, and return True if its update is smaller than a step.

        Call it before the gradient is unscaled or clipped.
        """
        if not self._count_micro_batch():
            return self._plan.is_small
        plan, count = self._plan, self._pending.micro_batches
        is_complete = count >= plan.size or self._micro_batch.ends_step
        if plan.size <= plan.per_step and (is_complete or count == plan.size // 2):
            self._feedback.record_part(
                self._sum.optimizer, count / plan.per_step, self._scaler, is_complete
            )
        elif is_complete and self._sum.is_empty:
            self._feedback.record_unclipped(self._sum.optimizer, self._scaler)
        if plan.is_small and is_complete:
            self._scale_to_whole_step()
        return plan.is_small

    def after_step(self, must_have_stepped: bool = True) -> None:
        """Call this after each optimizer step, early or not, also if it was skipped."""
        if not self._pending.is_added:
            if must_have_stepped and self._reduction.record_skipped_step():
                # A rank that skipped `step()` still advances its counter.
                self._advance(self._primary or 0)
            elif self._sum.is_empty:
                self._feedback.forget_parts()
        self._reduction.after_step()
        self._feedback.record_samples(self._pending.samples)
        self._pending = Pending()

    def interrupt_step(self) -> bool:
        """Return True if the trainer must make an early step, as its epoch has ended in mid-step.

        A run of whole steps is left to treat those micro-batches as it does without us.
        """
        if not (self._plan.is_small and self._pending.micro_batches):
            return False
        self._micro_batch.ends_step, self._is_counted = False, True
        self._reduction.average_gradients(self._sum.parameters())
        self._scale_to_whole_step()
        return True

    def update(self, index: int) -> None:
        """Make one update from an optimizer's sum: all-reduce, measure, scale and step."""
        total, scaling, patch = self._sums[index], self._scalings[index], self._patches[index]
        with patch.unobserved():
            self._reduction.average(total)
            if not total.gradients:
                return self._finish(index, is_made=False)
            numbers = self._measure(index, total.gradients, total.k)
            if dropped := total.drop_overflows(numbers):
                self._steps -= dropped * (index == self._primary)
                if total.counted and not self._is_due(total):
                    return None
            is_usable = total.counted > 0 and math.isfinite(numbers.get("square", 0.0))
            if total.counted:
                self._report(index, numbers, total.k)
            if is_usable:
                applied = scaling.step(patch.user_step, total, self._schedule)
                if index == (self._primary or 0):
                    self._feedback.record_applied_rate(applied)
            return self._finish(index, is_made=is_usable)

    def flush(self, step: Callable[[Optimizer], Any] | None = None) -> None:
        """Make an update of each sum, from the steps that it has.

        Args:
            step: the user's way to step an optimizer, which may edit the weights afterwards.
        """
        for index, total in enumerate(self._sums):
            if total.counted:
                update = partial(self._patches[index].with_hooks, partial(self.update, index))
                self._step_through(step and partial(step, total.optimizer), update)
        self._plan.is_settled &= self._pending.micro_batches > 0

    def close(self) -> None:
        """Restore the optimizers and DDP, until the next `follow`."""
        while self._patches:
            self._patches.pop().remove()
        self._reduction.detach()
        self._cost.stop()
        for total in self._sums:
            total.free_spare()

    def metrics(self) -> dict[str, float]:
        """Return the values to log. Before the first update, `batch_size` is the planned one."""
        known = {"batch_size": self._plan.batch_size, "updates": self.updates}
        return known | self._feedback.metrics()

    def summary(self) -> Summary:
        savings = self._cost.savings(self._reduction.may_wait)
        summary = summarize(self._feedback, self._plan, self._schedule, self.steps, savings)
        return summary.with_notes(*self._reduction.notes())

    def state_dict(self, is_within_step: bool = False, **trainers: Any) -> dict[str, Any]:
        """Return the state as this rank sees it, with the trainer's entries for this rank.

        Args:
            is_within_step: whether the step under way goes on after resuming, or is made again.
        """
        pending = vars(self._pending if is_within_step else Pending()) | {"is_added": False}
        has_gradients = pending["micro_batches"] > 0
        local = {
            "steps": self._steps,
            "primary": self._primary,
            "sums": [total.state_dict() for total in self._sums],
            "scalings": [scaling.state_dict() for scaling in self._scalings],
            "pending": pending,
            "gradients": self._sum.saved_gradients() if has_gradients else {},
            "plan": self._plan.state_dict(),
            "feedback": self._feedback.local_state(),
            "cost": self._cost.state_dict(),
            "reduction": self._reduction.state_dict(),
        }
        shared = {"keeps_recipe": True, "process_count": self._plan.ranks.count}
        return self._feedback.state_dict() | shared | {"processes": [local | trainers]}

    def load_state_dict(self, state: dict[str, Any], local: dict[str, Any]) -> None:
        """Load `state` and this rank's entry in it, after the optimizers have loaded theirs."""
        saved_state.check_same_rule(state, self._schedule, keeps_recipe=True)
        if self._feedback.is_sharded:
            saved_state.check_no_open_shards(state, local, self._plan.ranks)
        self._feedback.load_state_dict(state, local["feedback"])
        for total, saved in zip(self._sums, local["sums"], strict=False):
            total.load_state_dict(saved)
        for scaling, saved in zip(self._scalings, local["scalings"], strict=False):
            scaling.load_state_dict(saved, self._schedule)
        self._steps, self._primary = local["steps"], local["primary"]
        pending = tree_map_only(Tensor, lambda x: x.to(self._plan.ranks.device), local["pending"])
        self._pending = Pending(**pending)
        self._sum.load_gradients(local["gradients"])
        is_open = not self._sum.is_empty or self._pending.micro_batches > 0
        self._plan.load_state_dict(local["plan"], is_open)
        self._cost.load_state_dict(local["cost"])
        self._reduction.load_state_dict(local["reduction"])

    # From a micro-batch to `grad`

    @property
    def _sum(self) -> GradientSum:
        return self._sums[self._primary or 0]

    def _begin(self, micro_batch: MicroBatch) -> None:
        """Plan the update, if this micro-batch is its first."""
        if micro_batch.place == 1 and self._pending.micro_batches:
            # The trainer has abandoned a step.
            self.after_step(must_have_stepped=False)
        self._micro_batch, self._is_counted = micro_batch, False
        if self._sum.is_empty and not self._pending.micro_batches:
            self._plan.begin_update(micro_batch, self._scalings)

    def _count_cost(self, batch: Any) -> None:
        # The first pass may compile the model, or create its weights.
        if self._schedule.keeps_recipe and (self._steps or self._micro_batch.place > 1):
            self._cost.begin(batch)

    def _count_micro_batch(self) -> bool:
        """Return False if it was counted already."""
        if self._is_counted:
            return False
        self._is_counted = True
        self._pending.micro_batches += 1
        self._pending.samples += self._micro_batch.samples
        self._cost.end([total.optimizer for total in self._sums], self._micro_batch)
        return True

    def _scale_to_whole_step(self) -> None:
        """Give `grad` the noise of a whole step, so that the user's clipping fits it."""
        k = self._pending.micro_batches / self._plan.per_step
        multiply(gradients_of(self._sum.optimizer).values(), 1 / math.sqrt(k))
        self._pending.scale = math.sqrt(k)
        if self._pending.loss is not None:
            self._pending.loss = self._pending.loss / k

    def _step_length(self) -> int:
        """Return the number of micro-batches that this call of `optimizer.step` stands for."""
        return self._pending.micro_batches if self._plan.is_small else self._plan.per_step

    def _needs_no_sum(self) -> bool:
        """Return True if `grad` is the whole gradient of an update, of one step or less."""
        return self._plan.size <= self._plan.per_step and self._micro_batch.merged_steps == 1

    def _ends_step(self) -> bool:
        return self._micro_batch.ends_step

    def _position(self) -> float:
        """Return the steps of the run so far, with the fraction of the one under way."""
        micro_batch = self._micro_batch
        fraction = 0 if micro_batch.ends_step else micro_batch.place / micro_batch.per_step
        return self._plan.earlier_steps + self._steps + fraction

    # From `grad` to the update

    def _step(self, index: int, closure: Callable[[], Any] | None = None, **kwargs: Any) -> Any:
        """Run in place of `optimizer.step`."""
        if (action := self._instead_of_step) is not None:
            self._instead_of_step = None
            return action()
        if closure is None and is_dummy_step(self._sums[index].optimizer):
            return self._patches[index].make_state(is_early=not self._sums[index].is_empty)
        self._primary = index if self._primary is None else self._primary
        arguments = () if closure is None else (closure,)
        if self._is_users_step(index):
            return self._users_step(index, *arguments, **kwargs)
        return self._patches[index].with_hooks(partial(self._add, index), *arguments, **kwargs)

    def _is_users_step(self, index: int) -> bool:
        """Return True if this step is an update by itself, at the user's settings."""
        plan = self._plan
        if not self._sums[index].is_empty or self._reduction.is_local or plan.is_small:
            return False
        is_alone = plan.size == plan.per_step or self._micro_batch.is_last
        is_unmerged = self._micro_batch.merged_steps == 1
        return is_alone and is_unmerged and self._scalings[index].keeps_rate(self._schedule)

    def _users_step(self, index: int, closure: Any = None, **kwargs: Any) -> Any:
        """Let the optimizer do just what it does without us, so the weights have the same bits."""
        total, patch = self._sums[index], self._patches[index]
        numbers: dict[str, float] = {}

        def measure() -> Any:
            loss = closure and closure()
            if not numbers:
                self.after_micro_batch()
                if self._schedule.reads_gradient or self._schedule.reads_noise:
                    patch.unscale()
                self._hand_over(index, weight=1.0)
                numbers.update(self._measure(index, None, k=1), is_measured=True)
                if not numbers.get("overflow"):
                    self._count_step(index, is_update=True)
                    self._report(index, numbers, k=1)
            return loss

        total.free_spare()
        if closure is None:
            measure()
        output = patch.user_step(**kwargs, **({"closure": measure} if closure else {}))
        if numbers and not numbers.get("overflow"):
            self._scalings[index].count(1)
            self._finish(index, is_made=True)
        return output

    def _add(self, index: int, closure: Callable[[], Any] | None = None, **_: Any) -> Any:
        """Add `grad` to the sum, and update if that was the last gradient."""
        with torch.enable_grad():
            loss = closure and closure()
        self.after_micro_batch()
        total, patch, plan = self._sums[index], self._patches[index], self._plan
        merged, length = self._micro_batch.merged_steps, self._step_length()
        if merged > 1 and patch.overflow:
            # The merged steps must then have forward passes of their own, so this cannot wait.
            return loss
        if total is self._sum:
            self._feedback.record_clipped(total.optimizer, patch.loss_scale)
        weight = merged * self._micro_batch.weight
        if total.is_empty:
            scale = self._scalings[index].gradient_scale(plan.size / plan.per_step, self._schedule)
            total.begin(plan.per_step, scale * length / plan.size)
        if total.is_empty and self._needs_no_sum():
            patch.unscale()
            total.borrow(length, self._pending.scale)
            weight = 1.0
        else:
            weight = total.add(merged * length, weight, patch.loss_scale, patch.overflow)
        self._hand_over(index, weight)
        self._advance(index)
        return loss

    def _advance(self, index: int) -> None:
        """Count a call of `optimizer.step` toward the update."""
        total = self._sums[index]
        total.per_step = self._plan.per_step if total.is_empty else total.per_step
        total.count(self._step_length(), self._reduction.is_local, self._patches[index].overflow)
        is_due = self._is_due(total)
        self._count_step(index, is_due)
        if is_due:
            self.update(index)
        elif index == (self._primary or 0) and self._plan.is_past_half(total):
            self._feedback.record_sum(total, is_complete=False)
        if self._ends_step():
            self._scalings[index].end_step()

    def _is_due(self, total: GradientSum) -> bool:
        is_full = total.counted >= max(self._plan.size, total.summed)
        return is_full or total.is_borrowed or self._micro_batch.is_last

    def _hand_over(self, index: int, weight: Any) -> None:
        """Give the pending samples and loss to the update under way."""
        if index == (self._primary or 0):
            pending = self._pending
            self._feedback.record_samples(pending.samples)
            self._feedback.record_loss(pending.loss, weight)
            pending.samples, pending.loss = 0, None

    def _count_step(self, index: int, is_update: bool) -> None:
        if index == (self._primary or 0):
            self._pending.is_added = True
            self._steps += self._micro_batch.ends_step
            if self._pending.scale == 1:
                self._reduction.record_step(is_update)

    def _measure(self, index: int, sums: dict[Tensor, Tensor] | None, k: float) -> dict[str, float]:
        """Read all that the update needs from the device, in one wait."""
        total, patch = self._sums[index], self._patches[index]
        values = total.overflows()
        if sums is None and patch.overflow is not None:
            values["overflow"] = patch.overflow
        if sums and k < 1:
            # No hook or loss scaler of the user's may have seen this gradient.
            values["square"] = squared_length(sums, self._plan.ranks.device)
        if index != (self._primary or 0):
            return self._feedback.read(values)
        if sums:
            self._feedback.record_sum(total, is_complete=True)
            if self._schedule.reads_gradient:
                total.rescale(1.0)
        # DDP leaves the earlier micro-batches of a step unreduced.
        is_deferred = k <= 1 and not (self._feedback.is_sharded or self._plan.calls_per_step)
        is_local = total.is_local or is_deferred
        savings = self._cost.savings(self._reduction.may_wait)
        return self._feedback.measure(total.optimizer, sums, values, is_local, savings)

    def _report(self, index: int, numbers: dict[str, float], k: float) -> None:
        """Describe the update to the schedule."""
        if index == (self._primary or 0):
            total = self._sums[index]
            facts = {"recipe_steps": k, "recipe_total": self._position()}
            self._feedback.report(total.optimizer, numbers, recipe_rate=total.rate(), **facts)

    def _finish(self, index: int, is_made: bool) -> None:
        self._sums[index].finish()
        if index == (self._primary or 0):
            self._plan.is_settled = False
            self._feedback.finish(is_made)
        else:
            self._feedback.updates += is_made

    def _step_through(self, step: Callable[[], Any] | None, action: Callable[[], None]) -> None:
        """Run `action` where the user's `step` calls `optimizer.step`, or else after it."""
        self._instead_of_step = action
        try:
            if step is not None:
                step()
        finally:
            is_left, self._instead_of_step = self._instead_of_step is not None, None
        if is_left:
            action()
