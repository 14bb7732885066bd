"""Puts off the steps of a recipe, and makes one update of each k."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from tsa.stepping.accumulation import Accumulation
from tsa.stepping.carry_over import Rule
from tsa.stepping.engine import Stepping

Closure = Callable[[], Any]


class RecipeSteps:
    """Stands between the user's `optimizer.step` and the optimizer.

    Under automatic optimization the passes add up in one gradient. Under manual optimization one
    loss may reach another optimizer's weights, so a step counts just what `grad` holds when the
    user asks for it.

    Attributes:
        k: the recipe steps in the update under way.
        is_local: whether the present pass leaves its gradient unaveraged over the processes.
        seen: the places of the optimizers whose steps are known to come through here.
    """

    def __init__(
        self, stepping: Stepping, rules: Sequence[Rule | None], is_automatic: bool
    ) -> None:
        self.stepping = stepping
        self.rules = rules
        self.is_automatic = is_automatic
        self.k = self.length = 1
        self.is_local = False
        self.seen: set[int] = set()
        self._manual_loss: Tensor | None = None
        self._unrated = 0

    @property
    def _leading(self) -> Accumulation:
        return self.stepping.accumulation(self.stepping.optimizers[self.stepping.leader or 0])

    def plan(self, recipe_size: int, steps_in_epoch: float) -> None:
        """Before each pass. If it begins an update, take k from the schedule."""
        if not (self._leading.steps or self._leading.share or self._unrated):
            self.k = max(1, int(self.stepping.schedule.batch_size) // recipe_size)
            self.length = math.ceil(min(self.k, steps_in_epoch))

    def steps_left(self) -> int:
        return self.k - self._leading.steps - self._unrated

    def is_full(self, optimizer: Optimizer) -> bool:
        """Whether the step that is under way is the k-th."""
        return self.stepping.accumulation(optimizer).steps + self._unrated + 1 >= self.k

    def batches_to_halfway(self, each: int) -> int:
        """Those until the schedule's look at the gradient, with `each` batches in a recipe step."""
        if not self.stepping.schedule.reads_split:
            return 0
        return self.length * each // 2 - round(self._leading.share * each)

    def hold_for_joined_pass(self) -> None:
        """Such a pass begins no step, so the gradients may be cleared at the wrong time."""
        if self._leading.share:
            self._leading.hold()
        else:
            self._leading.drop_unheld()

    def backward(
        self, loss: Tensor, run: Callable[[Tensor], Any], batches: int, each: int, is_last: bool
    ) -> None:
        accumulation = self._leading
        self.stepping.backward(accumulation, loss, run, batches, batches / each, batches > 1)
        accumulation.is_local = self.is_local
        if not is_last and self.batches_to_halfway(each) <= 0:
            self.stepping.measure_part(accumulation)

    def note_manual_loss(self, loss: Tensor) -> None:
        loss = loss.detach().mean()
        self._manual_loss = loss if self._manual_loss is None else self._manual_loss + loss

    def step(
        self,
        optimizer: Optimizer,
        closure: Closure,
        real_step: Callable[[Closure], Any],
        is_due: bool,
        is_joined: bool = False,
    ) -> Any:
        """One step of the recipe, which is put off unless it `is_due`."""
        stepping = self.stepping
        accumulation, leads = stepping.accumulation(optimizer), stepping.leads(optimizer)
        self.seen.add(self._place(optimizer))
        is_alone = not (accumulation.steps or accumulation.held or self._unrated or is_joined)
        if is_due and is_alone and not (self.is_local and not self.is_automatic):
            output = real_step(lambda: self._run(closure, accumulation))
            stepping.finish(optimizer)
            return output
        loss = self._run(closure, accumulation)
        accumulation.add_steps(1 + self._unrated)
        self._unrated = 0
        if self.is_automatic:
            if not is_due:
                accumulation.hold()
        else:
            accumulation.hold_copy(stepping.loss_scale())
            accumulation.is_local |= self.is_local
            if leads and not is_due and self.batches_to_halfway(1) <= 0:
                stepping.measure_part(accumulation, is_scaled=False)
        if is_due:
            return self.update(optimizer, real_step, loss)
        _mark_as_stepped(optimizer)
        return loss

    def pass_over(self, is_rated: bool) -> None:
        """Count a step whose batch the next pass holds.

        Unless a scheduler has set its rate, it is given that of the next real step: a rate that the
        module sets by hand is known only once its hooks have run.
        """
        _mark_as_stepped(self._leading.optimizer)
        if is_rated:
            self._leading.add_steps()
        else:
            self._unrated += 1

    def update(self, optimizer: Optimizer, real_step: Callable[[Closure], Any], loss: Any) -> Any:
        stepping = self.stepping
        accumulation, rule = stepping.accumulation(optimizer), self.rules[self._place(optimizer)]
        # The user may go on to step another optimizer with the gradients of the same pass.
        own = {} if self.is_automatic else {p: p.grad for p in accumulation.parameters()}
        scale = None if self.is_automatic else stepping.loss_scale()
        # A loss scaler takes None to mean that there is no gradient.
        loss = accumulation.loss if loss is None and self.is_automatic else loss
        assert rule is not None or accumulation.steps == 1
        with stepping.averaged(accumulation, rule, scale):  # type: ignore[arg-type]
            output = real_step(lambda: loss)
        for parameter, gradient in own.items():
            parameter.grad = gradient
        stepping.finish(optimizer)
        return output

    def flush(self, update: Callable[[Optimizer], Any]) -> None:
        """Make the updates that are still open, with the steps that they have."""
        for optimizer in self.stepping.optimizers:
            if self.stepping.accumulation(optimizer).steps:
                update(optimizer)
            elif self.is_automatic:
                # Less than one step of `accumulate_grad_batches`, which the recipe drops too.
                self.stepping.abandon(optimizer)

    def state(self) -> dict[str, Any]:
        return {
            "k": self.k,
            "length": self.length,
            "unrated": self._unrated,
            "seen": sorted(self.seen),
        }

    def own_state(self) -> dict[str, Any]:
        """What differs between the processes."""
        stepping = self.stepping
        accumulations = [stepping.accumulation(each).state() for each in stepping.optimizers]
        return {"taken": stepping.taken, "accumulations": accumulations}

    def load(self, state: dict[str, Any], own: dict[str, Any] | None) -> None:
        self.k, self.length, self.seen = state["k"], state["length"], set(state["seen"])
        self._unrated = state["unrated"]
        stepping = self.stepping
        saved = (own or state["processes"][0])["accumulations"]
        for optimizer, each in zip(stepping.optimizers, saved, strict=False):
            stepping.accumulation(optimizer).load(each, stepping.ranks.device)
        stepping.taken = own["taken"] if own else 0

    def _run(self, closure: Closure, accumulation: Accumulation) -> Any:
        loss = closure()
        if not self.is_automatic:
            accumulation.add_pass(self._manual_loss, 1.0)
            self._manual_loss = None
        return loss

    def _place(self, optimizer: Optimizer) -> int:
        return next(i for i, each in enumerate(self.stepping.optimizers) if each is optimizer)


def _mark_as_stepped(optimizer: Optimizer) -> None:
    """torch's schedulers warn if they are stepped before their optimizer has been."""
    optimizer._opt_called = True  # type: ignore[attr-defined]
