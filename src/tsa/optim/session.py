"""The one object that a trainer holds: each step's gradient goes in, and now and then an update
comes out. A gradient's way starts at `_step`.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from tsa.errors import InputError
from tsa.optim import saved_state, update_size
from tsa.optim.accumulator import Accumulator
from tsa.optim.feedback import Feedback, MeasuringProbe, gradients, is_plain_sgd, learning_rate
from tsa.optim.reduction import Reduction
from tsa.optim.scaling import Rule, is_adaptive
from tsa.optim.shares import Clipping
from tsa.optim.stand_in import StandIn, innermost, is_dummy_step
from tsa.optim.step_cost import StepCost
from tsa.optim.step_parts import StepParts
from tsa.optim.summary import Summary
from tsa.ranks import Ranks
from tsa.schedules import AdaDamp, Constants, Recipe, RecipeTSA, Schedule, Setting, Step

__all__ = ["Clipping", "Rule", "Session", "checked_options", "innermost", "is_dummy_step"]


def checked_options(schedule: Schedule | None, rule: Rule | None, owner: str) -> Schedule:
    """For a trainer that cannot run the model on samples of its own choice."""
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


class Session:
    """Stands in for the optimizers' `step`, and makes an update of each k, as a schedule chooses k.

    A trainer calls `start` or `load_state_dict` once, `before_batch` before each forward pass,
    `after_step` after each step, `flush` wherever no update may stay open, and `close` at the end.
    One that accumulates also calls `before_micro_batch` and `after_backward` for each micro-batch.

    With several optimizers each makes an update at its own k-th step. The schedule hears of those
    of the primary one, which is the first to step.

    Args:
        models: the outermost modules, with their DDP wrapper if there is one.
        rule: the user's scaling rule, in place of the known ones.
        scaler: the trainer's loss scaler. clipping: its own, which then acts on each update too.
        may_be_edited: whether the user has code that runs between a backward pass and its step.
        accumulate: the calls of `optimizer.step` that make one step of the user's recipe.
        probe: None where the model cannot be asked for other gradients.
        is_own_loop: whether nothing but `optimizer.step` tells where a step ends. The processes
            then meet only in that call and in DDP's forward pass, which none can leave out alone.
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
        clipping: Clipping | None = None,
        may_be_edited: bool = False,
        accumulate: int = 1,
        probe: MeasuringProbe | None = None,
        is_own_loop: bool = False,
    ) -> None:
        groups = [group for each in optimizers for group in each.param_groups]
        parameters = probe.parameters if probe else [p for g in groups for p in g["params"]]
        self._feedback = Feedback(schedule, ranks, parameters, probe)
        self._reduction = Reduction(models, ranks, bool(scaler), is_own_loop and self._before_pass)
        self._cost = StepCost(ranks, models)
        self._schedule, self._ranks, self._rule = schedule, ranks, rule
        self._is_own_loop, self._calls_per_step = is_own_loop, accumulate
        self._scaler, self._clipping = scaler, clipping
        has_hooks = any(
            getattr(each, "_optimizer_step_pre_hooks", None) for each in map(innermost, optimizers)
        )
        self._parts = StepParts(ranks, clipping, (may_be_edited or has_hooks) and not is_own_loop)
        self._has_warned = False
        self._accumulators: list[Accumulator] = []
        self._stand_ins: list[StandIn] = []
        self._primary_index: int | None = None
        self._obstacle: str | None = None
        self._steps = 0
        # The update under way, as the processes have agreed on it.
        self._recipe: Recipe | None = None
        self._k, self._unit = 1, 0.0
        self._is_agreed = self._may_be_cut_short = False
        # The step under way, as this process sees it.
        self._proposed, self._steps_left = Recipe(1), math.inf
        self._weight, self._merged, self._samples = 1.0, 1, 0
        self._loss: Tensor | None = None
        self._has_stepped = self._is_summed = self._is_flushing = self._has_asked = False
        self.follow(optimizers)

    # Values

    @property
    def steps(self) -> int:
        """The primary optimizer's so far."""
        return self._steps

    @property
    def updates(self) -> int:
        """Those of all the optimizers."""
        return self._feedback.updates

    @property
    def last_update(self) -> Step | None:
        return self._feedback.last_update

    @property
    def open_steps(self) -> int:
        """Those that wait for their update."""
        return self._primary.steps

    @property
    def batch_size(self) -> int:
        """Of the last update, or else of the first."""
        planned = self._k * (self._recipe or self._proposed).batch_size // self._calls_per_step
        return self._feedback.summary().last_batch_size or planned

    def metrics(self) -> dict[str, float]:
        return self._feedback.metrics() | {"updates": self.updates}

    def summary(self, merged_steps: int = 0, notes: Sequence[str] = ()) -> Summary:
        """`notes` say why nothing was merged."""
        schedule, summary, found = self._schedule, self._feedback.summary(), []
        steps = math.ceil(self._steps / self._calls_per_step)
        if self._obstacle:
            found.append(f"The batch could not grow: {self._obstacle}.")
        elif steps >= summary.updates > 0.8 * steps > 0:
            reason = f"{type(schedule).__name__} asked for no larger batch, or had no room for one"
            if isinstance(schedule, RecipeTSA):
                reason = schedule.restraint(steps, self._cost.savings(self._reduction.may_wait))
            found.append(
                f"{'Few' if summary.updates < steps else 'No'} updates were saved: {reason}."
            )
        if self._proposed.micro_batches > 1 and (why := self._why_whole()):
            found.insert(0, f"The batch could not start small: {why}.")
        if isinstance(schedule, RecipeTSA) and (advice := schedule.advice(steps)):
            found.append(advice)
        found += () if merged_steps or self._obstacle or summary.updates > steps else notes
        found += self._reduction.notes()
        return replace(summary, steps=steps, merged_steps=merged_steps, notes=tuple(found))

    # A run

    def start(self, recipe: Recipe, constants: Constants | None = None, steps: int = 0) -> None:
        """`steps` are those that were made without us, if the optimizers' state does not say."""
        self._notice_join()
        recipe, _ = self._agreed(recipe, math.inf)
        self.restart(steps)
        optimizer = self._accumulators[0].optimizer
        setting = Setting(
            constants or Constants(),
            set_size=recipe.epoch_steps and recipe.epoch_steps * recipe.batch_size,
            loader_batch_size=recipe.batch_size,
            learning_rate=learning_rate(optimizer),
            users_plain_sgd=is_plain_sgd(optimizer),
            recipe=recipe,
        )
        self._feedback.start(setting)

    def restart(self, steps: int = 0) -> None:
        """The optimizers have been given a state that we did not make."""
        for accumulator in self._accumulators:
            accumulator.restart(steps)

    def follow(self, optimizers: Sequence[Optimizer]) -> None:
        """Stand in for these optimizers. Those that they replace make their last update."""
        if [*map(id, optimizers)] == [id(each.wrapper) for each in self._stand_ins]:
            return
        inner = [*map(innermost, optimizers)]
        if [*map(id, inner)] != [id(each.optimizer) for each in self._accumulators]:
            self.flush()
            kept = {id(each.optimizer): each for each in self._accumulators}
            self._accumulators = [kept.get(id(o)) or Accumulator(o, self._rule) for o in inner]
            self._primary_index = self._obstacle = None
            if unknown := [type(a.optimizer).__name__ for a in self._accumulators if not a.rule]:
                self._obstacle = (
                    f"no scaling rule is known for {unknown[0]}. Give one as carry_over"
                )
                if self._ranks.rank == 0:
                    warnings.warn(f"The batch will not grow: {self._obstacle}.", stacklevel=2)
        self.close()
        self._stand_ins = [StandIn(o, partial(self._step, i)) for i, o in enumerate(optimizers)]
        self._reduction.attach(self._accumulators)

    def before_batch(
        self, recipe: Recipe, steps_left: float, samples: int = 0, items: Any = 1, batch: Any = None
    ) -> None:
        """
        Args:
            steps_left: until an end that no update may span, with the step under way.
            samples: those of the batch, as if every process had as many as this one.
            items: what the step's loss is a mean over. An update's steps are weighted by it.
            batch: tells the size of a compiled model's pass.
        """
        self._proposed, self._steps_left = recipe, steps_left
        self._samples += samples
        if self._steps and self._schedule.keeps_recipe:
            self._cost.begin(batch)
        if not self._is_own_loop or self._ranks.count == 1:
            self._plan()
        if not self._is_own_loop:
            self._reduction.plan(self._may_wait())
        if self._k > 1 and not (isinstance(items, int) and items == 1):
            # A gradient that DDP has averaged must have one weight on all processes.
            (count,) = self._ranks.mean_numbers([torch.as_tensor(items).float().mean()])
            self._unit = (self._unit if self.open_steps else 0.0) or count
            self._weight = count / (self._unit or 1)

    def before_micro_batch(self, place: int, count: int, is_last: bool) -> bool:
        """Gives whether its gradient must be reduced, though the step goes on.

        Args:
            place: from 1. count: the micro-batches by which the step's losses are divided.
        """
        self._plan()
        self._parts.note_place(place, count, is_last)
        self._reduction.force(self._parts.is_due)
        return bool(self._parts.size)

    def watch_gradient(self) -> None:
        """Before the user's code sees it, if that comes before `after_backward`."""
        if self._parts.is_last and self._k == 1:
            self._parts.watch(self._primary.optimizer)

    def after_backward(self) -> None:
        """Of a micro-batch. It may make an update."""
        parts, optimizer = self._parts, self._primary.optimizer
        if self._k > 1:
            return
        if parts.is_halfway and self._feedback.wants_part and (found := gradients(optimizer)):
            self._feedback.note_part(optimizer, found, parts.share, self._loss_scale(), parts.used)
        self.watch_gradient()
        if parts.is_due or (parts.is_last and parts.is_cut):
            self._primary.free_spare()
            # The last one is taken before the trainer clips it, and waits for the step.
            self._primary.take(means := parts.unused(optimizer, self._loss_scale()))
            if parts.is_due:
                self._hand_over(round(parts.share * self._proposed.batch_size))
                self._update(self._primary_index or 0, parts.share)
                parts.note_update(optimizer, means)
        elif parts.is_last and not self._feedback.wants_part:
            self._feedback.note_whole(optimizer, self._loss_scale())

    def note_loss(self, loss: Tensor) -> None:
        """A part of the step's loss. A step with no items has none."""
        if self._weight:
            self._loss = loss.detach() if self._loss is None else self._loss + loss.detach()

    def note_scaler(self) -> None:
        self._reduction.note_scaler()

    def after_step(self, must_have_stepped: bool = True) -> bool:
        """Gives whether the optimizer was stepped. A process that left that out keeps pace."""
        has_stepped = self._has_stepped
        if must_have_stepped and not has_stepped and self._reduction.note_left_out():
            self._count(self._primary_index or 0)
        if not has_stepped and self._k == 1:
            self._feedback.forget_part()
            if self._parts.is_cut:
                self._primary.clear()
        self._parts.end_step()
        self._reduction.after_step()
        self._feedback.note_samples(self._samples)
        self._weight, self._merged, self._samples, self._loss = 1.0, 1, 0, None
        self._has_stepped = self._has_asked = False
        return has_stepped

    def after_fetch(self, has_ended: bool, is_ahead: bool) -> bool:
        """In a user's own loop. Gives whether the update must end, as some process's loader has.

        Args:
            is_ahead: whether the loop fetches a batch before it has made the last one's step.
        """
        if not is_ahead and self._reduction.is_local:
            self.after_step()
        if self.open_steps and self._may_be_cut_short and (has_ended or not self._has_asked):
            self._has_asked = True
            return not self._ranks.all(not has_ended)
        return has_ended

    def flush(self, step: Callable[[Optimizer], Any] | None = None) -> None:
        """Make the updates that are open, from the steps that they have.

        Args:
            step: the user's way to step an optimizer, which may see to the weights afterwards.
        """
        for index, accumulator in enumerate(self._accumulators):
            self._is_flushing = bool(accumulator.steps)
            try:
                if self._is_flushing and step:
                    step(accumulator.optimizer)
                if self._is_flushing:
                    self._step(index)
            finally:
                self._is_flushing = False
        self._is_agreed = False

    def close(self) -> None:
        """Give the optimizers and DDP back as they were, until the next `follow`."""
        while self._stand_ins:
            self._stand_ins.pop().remove()
        self._reduction.detach()
        self._cost.stop()
        for accumulator in self._accumulators:
            accumulator.free_spare()

    # Merged forward passes, which give the gradients of several steps at once

    @property
    def wants_merging(self) -> bool:
        """As an update begins: whether k is over 1, or the schedule may raise it."""
        schedule, size = self._schedule, (self._recipe or self._proposed).batch_size
        has_room = schedule.largest_batch >= 2 * size and not self._obstacle
        is_looking = schedule.keeps_recipe and schedule.reads_split and has_room and self._steps > 1
        return self._primary.is_empty and not self._parts.size and (self._k > 1 or is_looking)

    @property
    def mergeable_steps(self) -> int:
        """From the coming one. The two halves by which the noise is measured stay apart."""
        if self._reduction.is_needed_now:
            return 1
        halfway = self._k // 2 - self.open_steps if self._feedback.wants_part else 0
        return halfway if 0 < halfway < self.steps_to_update else self.steps_to_update

    @property
    def steps_to_update(self) -> int:
        """With the coming one."""
        return int(max(1, min(self._k - self.open_steps, self._steps_left)))

    @property
    def is_ahead(self) -> bool:
        """Whether the sum holds the gradient of a step that is yet to come."""
        return self._primary.k > self._primary.steps

    @property
    def is_adaptive(self) -> bool:
        return is_adaptive(self._primary.optimizer)

    def merging_obstacle(self) -> str | None:
        if self._feedback.is_sharded:
            return "the model is sharded"
        return "the optimizer has a step hook" if self._stand_ins[0].has_hooks() else None

    def free_spare_memory(self) -> None:
        """Before a check, whose gradient then takes the place of the last sum."""
        self._primary.free_spare()

    def merge(self, steps: int, most: int) -> None:
        """The coming gradient is the mean of so many steps', and later ones may be of `most`."""
        self._merged = steps
        self._cost.note_merging(most)

    def expect_summed_step(self) -> None:
        """The coming step's gradient is in the sum already, so `count_summed_step` makes it."""
        self._is_summed = True

    def count_summed_step(self) -> None:
        if self._is_summed:
            self._is_summed = False
            self._count(self._primary_index or 0)

    # Saved state

    def state_dict(self, is_within_step: bool = False, **own: Any) -> dict[str, Any]:
        """As this process sees it, with the trainer's `own` entries.

        Args:
            is_within_step: whether the step under way goes on after resuming, or is made again.
        """
        own |= {
            "accumulations": [accumulator.state_dict() for accumulator in self._accumulators],
            "step": [self._k, self._steps, self._weight, self._merged, self._primary_index],
            "update": [*self._feedback.open_state(self._samples * is_within_step), self._loss],
            "recipe": self._recipe and list(astuple(self._recipe)),
            "unit": self._unit,
            "parts": self._parts.state_dict(is_within_step, self._primary.parameters()),
            "cost": self._cost.state_dict(),
            "reduction": self._reduction.state_dict(),
            "partial": self._primary.saved_gradients() if is_within_step else {},
        }
        shared = {"keeps_recipe": True, "process_count": self._ranks.count, "processes": [own]}
        return self._feedback.state_dict() | shared

    def gathered(self, state: dict[str, Any]) -> dict[str, Any]:
        """`state` with every process's own part, on the first one. All must call it."""
        (own,), is_sharded = state["processes"], self._feedback.is_sharded
        return state | {"processes": saved_state.gathered(own, self._ranks, is_sharded)}

    def load_state_dict(self, state: dict[str, Any], own: dict[str, Any]) -> None:
        """After the optimizers have loaded theirs. `own` is this process's part of `state`."""
        saved_state.check_same_rule(state, self._schedule, keeps_recipe=True)
        if self._feedback.is_sharded and state["process_count"] != self._ranks.count:
            saved_state.check_no_open_shards(state, own, self._ranks)
        self._feedback.load_state_dict(state, own["update"][:3])
        for accumulator, saved in zip(self._accumulators, own["accumulations"], strict=False):
            accumulator.load_state_dict(saved, self._schedule.accelerates)
        self._k, self._steps, self._weight, self._merged, self._primary_index = own["step"]
        for parameter, gradient in self._primary.as_gradients(own.get("partial", {})).items():
            parameter.grad = gradient
        if parts := own.get("parts"):
            self._parts.load_state_dict(parts, self._primary.as_gradients(parts["step"][1]))
        self._loss = None if (loss := own["update"][3]) is None else loss.to(self._ranks.device)
        self._recipe, self._unit = own["recipe"] and Recipe(*own["recipe"]), own.get("unit", 0.0)
        self._is_agreed, self._may_be_cut_short = not self._primary.is_empty, self._ranks.count > 1
        self._cost.load_state_dict(own["cost"])
        self._reduction.load_state_dict(own["reduction"])

    # Choosing k

    @property
    def _primary(self) -> Accumulator:
        return self._accumulators[self._primary_index or 0]

    def _plan(self) -> None:
        """As an update begins, take k from the schedule. Only what all have agreed on counts."""
        if self._ranks.count > 1:
            self._notice_join()
            if self._is_agreed:
                return
        elif not (self._primary.is_empty or (self._is_own_loop and self._has_new_size())):
            return
        recipe, steps_left = self._agreed(self._proposed, self._steps_left)
        if recipe != self._recipe:
            self._recipe = recipe
            self._schedule.follow(recipe)
        if not self._has_warned and self._ranks.rank == 0:
            self._has_warned = update_size.has_warned_of_size(
                self._schedule, recipe, self._why_whole
            )
        steps, part = (
            (1, 0) if self._obstacle else update_size.steps_and_part(self._schedule, recipe)
        )
        if self._parts.is_cut or any(each.needs_own_step for each in self._accumulators):
            steps = 1
        # Where each micro-batch is a call of `optimizer.step`, k counts those calls.
        wanted = steps if self._calls_per_step == 1 else part or steps * self._calls_per_step
        self._parts.plan(part)
        self._k, self._is_agreed = int(max(1, min(wanted, steps_left))), True
        self._may_be_cut_short = self._ranks.count > 1 and not wanted < steps_left < math.inf

    def _why_whole(self) -> str | None:
        return update_size.why_whole(self._accumulators, self._parts.is_edited)

    def _has_new_size(self) -> bool:
        """A loop's second step may show that its first had fetched a batch ahead."""
        return self._recipe is not None and self._proposed.batch_size != self._recipe.batch_size

    def _agreed(self, recipe: Recipe, steps_left: float) -> tuple[Recipe, float]:
        recipe = update_size.described(recipe, self._accumulators, self._parts.is_edited)
        return update_size.agreed(recipe, steps_left, self._ranks)

    def _notice_join(self) -> None:
        """DDP's `join` counts the collectives of each iteration, so we can make none."""
        if self._ranks.count > 1 and self._reduction.is_joined:
            self.flush()
            self._ranks, self._obstacle = self._feedback.go_alone(), "DDP's join() is in use"

    def _may_wait(self) -> bool:
        """Whether the coming step's gradient goes into a sum."""
        return self._k > 1 and (self.steps_to_update > 1 or bool(self.open_steps))

    def _before_pass(self) -> bool:
        """In a user's own loop, before each pass that DDP would reduce: whether it need not."""
        if self._reduction.is_local:
            self.after_step()
        self._has_asked = False
        # Until the first step has ended, nothing tells how many batches it has.
        if not self._reduction.may_wait:
            return False
        self._plan()
        return self._k > 1

    # A gradient's way

    def _step(self, index: int, *args: Any, **kwargs: Any) -> Any:
        """In place of `optimizer.step`."""
        accumulator = self._accumulators[index]
        if is_dummy_step(accumulator.optimizer):
            return self._stand_ins[index].make_state(is_early=not accumulator.is_empty)
        if self._is_summed:
            return self.count_summed_step()
        if self._is_flushing:
            self._is_flushing = False
            return self._stand_ins[index].with_hooks(lambda: self._update(index))
        self._primary_index = index if self._primary_index is None else self._primary_index
        if self._is_own_loop:
            self._plan()
        if self._parts.is_cut:
            return self._stand_ins[index].with_hooks(
                partial(self._last_part, index), *args, **kwargs
            )
        is_alone = accumulator.is_empty and not self._reduction.is_local and self._merged == 1
        if is_alone and self._calls_per_step == 1 and (self._k == 1 or self._is_last_step()):
            output = self._own_step(index, *args, **kwargs)
        else:
            output = self._stand_ins[index].with_hooks(partial(self._add, index), *args, **kwargs)
        self._loss = None
        return output

    def _is_last_step(self) -> bool:
        """Where the processes may disagree on it, the k that they agreed on stands."""
        return self._steps_left <= 1 and (self._ranks.count == 1 or not self._is_own_loop)

    def _own_step(self, index: int, closure: Callable[[], Any] | None = None, **kwargs: Any) -> Any:
        """At k = 1 the optimizer does just what it does without us."""
        stand_in, schedule = self._stand_ins[index], self._schedule
        self._accumulators[index].free_spare()
        if stand_in.has_overflowed:
            return stand_in.own_step(**kwargs, **({"closure": closure} if closure else {}))

        def read() -> Any:
            loss = closure and closure()
            if index == self._primary_index and not self._feedback.is_read:
                if schedule.reads_gradient or schedule.reads_noise:
                    stand_in.unscale()
                self._note_step(is_update=True)
                self._read(self._accumulators[index], k=1, weight=self._weight)
            return loss

        if closure is None:
            read()
        output = stand_in.own_step(**kwargs, **({"closure": read} if closure else {}))
        self._finish(index, k=1)
        return output

    def _add(self, index: int, closure: Callable[[], Any] | None = None, **_: Any) -> Any:
        with torch.enable_grad():
            loss = closure and closure()
        if not (stand_in := self._stand_ins[index]).has_overflowed:
            self._accumulators[index].add(self._k, self._weight, self._merged, stand_in.loss_scale)
            self._count(index)
        return loss

    def _last_part(self, index: int, closure: Callable[[], Any] | None = None, **_: Any) -> Any:
        with torch.enable_grad():
            loss = closure and closure()
        if not self._stand_ins[index].has_overflowed:
            self._note_step(is_update=True)
            self._update(index, self._parts.share)
        return loss

    def _count(self, index: int) -> None:
        accumulator = self._accumulators[index]
        accumulator.count_step(self._k, self._reduction.is_local)
        is_due = accumulator.steps >= max(self._k, accumulator.k) or self._is_last_step()
        if index == (self._primary_index or 0):
            self._note_step(is_due)
            if not is_due and self._k // 2 <= accumulator.k < self._k:
                self._feedback.note_part(accumulator.optimizer, *accumulator.part())
        if is_due:
            self._update(index)

    def _note_step(self, is_update: bool) -> None:
        self._steps, self._has_stepped = self._steps + 1, True
        self._hand_over(self._samples)
        self._parts.check(self._primary.optimizer, self._loss_scale)
        optimizers = [each.optimizer for each in self._accumulators]
        self._cost.end(optimizers, self._merged / self._calls_per_step, self._recipe)
        self._reduction.note_step(is_update)

    def _hand_over(self, samples: int) -> None:
        """The loss so far, and so many of the step's samples, go to the update under way."""
        samples = min(samples, self._samples)
        self._feedback.note_samples(samples)
        self._samples -= samples
        if (loss := self._loss) is not None:
            factor, self._loss = self._weight * self._merged, None
            self._feedback.note_loss(loss if factor == 1 else loss * factor)

    def _loss_scale(self) -> float:
        return self._scaler.get_scale() if self._scaler else 1.0

    def _update(self, index: int, share: float | None = None) -> None:
        """`share` is that of a step, for an update inside one."""
        accumulator, stand_in = self._accumulators[index], self._stand_ins[index]
        weight, calls = share or accumulator.weight or 1.0, self._calls_per_step
        if share is None:
            accumulator.leave_out_uncounted()
        with stand_in.unobserved():
            self._reduction.average(accumulator)
            if not accumulator.sums:
                accumulator.clear()
                self._is_agreed = False
                return
            with accumulator.mean_as_gradient():
                k: float = share or accumulator.k
                if calls > 1:
                    accumulator.count_as(max(1, round(accumulator.k / calls)))
                    k = k / calls if self._parts.size else accumulator.k
                square: Any = None
                if (self._schedule.accelerates and k > 1) or (
                    share and (self._clipping or self._scaler)
                ):
                    square = accumulator.squared_length(self._ranks.device)
                if index == (self._primary_index or 0):
                    square = self._read(accumulator, k, weight, square)
                elif square is not None:
                    (square,) = self._ranks.mean_numbers([square])
                if share and self._scaler and not math.isfinite(square):
                    return self._finish(index, 0)
                if k < 1 or (k == 1 and calls > 1):
                    accumulator.update_for_share(stand_in.own_step, k, square, self._clipping)
                else:
                    accumulator.update(stand_in.own_step, square, self._recipe)
            self._finish(index, k)

    def _read(self, accumulator: Accumulator, k: float, weight: float, square: Any = None) -> Any:
        """Tell the schedule of the update. `square` shares its one wait for the device."""
        # DDP leaves a step's earlier micro-batches unreduced.
        is_within_step = self._k == 1 and not self._feedback.is_sharded
        return self._feedback.read(
            accumulator.optimizer,
            weight,
            accumulator.is_local or is_within_step,
            asked=square,
            recipe_steps=k,
            recipe_total=accumulator.earlier_steps + k,
            recipe_rate=accumulator.highest_rate(),
            savings=self._cost.savings(self._reduction.may_wait),
        )

    def _finish(self, index: int, k: float) -> None:
        """k is 0 for an update that was left out after an overflow."""
        self._accumulators[index].finish(k)
        if index == (self._primary_index or 0):
            self._is_agreed = False
            self._feedback.finish(is_made=k > 0)
        else:
            self._feedback.note_other_update()
