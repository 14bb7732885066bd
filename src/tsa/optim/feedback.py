"""Tells a schedule of each update, with what it asks to know about the gradient."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from tsa.optim.buckets import BUCKET_SIZE, flatten
from tsa.optim.gradient_split import sketch, split_squares
from tsa.optim.gradient_view import GradientView, as_parts
from tsa.optim.saved_state import FORMAT, as_primitives
from tsa.optim.scaling import is_adaptive
from tsa.optim.summary import Summary
from tsa.ranks import Ranks
from tsa.schedules import GradientNoise, GradientSplit, Probe, Savings, Schedule, Setting, Step

# A loss scaler halves its scale at each overflow, so this many in a row are not its doing.
_MOST_SKIPS = 64


class MeasuringProbe(Probe, Protocol):
    """What the paper's probes do for an update, beside what they do for a schedule."""

    parameters: Sequence[Tensor]

    def batch_noise(self) -> GradientNoise | None: ...

    def forget_batches(self) -> None: ...

    def state_dict(self) -> dict[str, int]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class Feedback:
    """For each update: the `note_` methods as it is gathered, then `read` and `finish`.

    Attributes:
        updates: those of all optimizers.
        last_update: the last finished one, since the run was started or resumed.
    """

    def __init__(
        self,
        schedule: Schedule,
        ranks: Ranks,
        parameters: Sequence[Tensor],
        probe: MeasuringProbe | None = None,
        owns_step_size: bool = False,
    ) -> None:
        self._schedule, self._ranks, self._probe = schedule, ranks, probe
        self._parameters, self._owns_step_size = list(parameters), owns_step_size
        self.is_sharded = any(hasattr(p, "placements") for p in self._parameters)
        self._lends_gradient = borrows_gradient(schedule) and not self._fits_one_bucket()
        self.last_update: Step | None = None
        # The updates that the schedule was told of, their samples, and skipped ones in a row.
        self.updates = self._steps = self._used = self._skips = 0
        # The first batch size, the largest and the latest.
        self._sizes: list[int] = []
        self._is_usable = False
        self.clear()

    @property
    def is_read(self) -> bool:
        return self._step is not None

    @property
    def wants_part(self) -> bool:
        return self._schedule.reads_split and self._part is None

    def start(self, setting: Setting) -> None:
        self._schedule.start(replace(setting, probe=self._probe))

    def go_alone(self) -> Ranks:
        """From now on, wait for no other process."""
        self._ranks = replace(self._ranks, count=1)
        return self._ranks

    def clear(self) -> None:
        """Forget the update under way."""
        self._taken = 0
        self._loss: Tensor | None = None
        # The weight and the `sketch` of its sum, about halfway through.
        self._part: tuple[float, Tensor] | None = None
        self._whole: Tensor | None = None
        self._step: Step | None = None
        if self._probe:
            self._probe.forget_batches()

    def note_samples(self, samples: int) -> None:
        """As if every process took as many as this one."""
        self._taken += samples

    def note_other_update(self) -> None:
        self.updates += 1

    def note_loss(self, loss: Tensor) -> None:
        loss = loss.detach()
        loss = loss if loss.element_size() >= 4 else loss.float()
        self._loss = loss if self._loss is None else self._loss + loss

    def note_part(
        self,
        optimizer: Optimizer,
        sums: dict[Tensor, Tensor],
        weight: float,
        scale: Any = 1.0,
        less: dict[Tensor, Tensor] | None = None,
    ) -> None:
        """Measure the sum so far, if the schedule wants it. `scale` is a factor that it has."""
        if self.wants_part and weight:
            found = sketch(optimizer, sums, self._ranks.device)
            found = found - sketch(optimizer, less, self._ranks.device) if less else found
            self._part = (weight, found / scale)

    def note_whole(self, optimizer: Optimizer, scale: float) -> None:
        """Measure `grad` now, as it is to be clipped and its part was not."""
        if self._part is not None:
            self._whole = sketch(optimizer, gradients(optimizer), self._ranks.device) / scale

    def forget_part(self) -> None:
        self._part = self._whole = None

    def read(
        self,
        optimizer: Optimizer,
        weight: float = 1.0,
        is_part_local: bool = True,
        part_of: float | None = None,
        asked: Tensor | None = None,
        **facts: Any,
    ) -> float | None:
        """While `grad` is the update's gradient: the one wait for the device.

        Args:
            weight: of the whole update, in the units of `note_loss` and `note_part`.
            is_part_local: whether the part held only this process's samples.
            part_of: this process's weight, where that differs between the processes.
            asked: a further value, which comes back as the processes' mean.
            facts: further fields of the `Step`.
        """
        schedule = self._schedule
        values: dict[str, Tensor | float] = {} if asked is None else {"_asked": asked}
        if self._loss is not None:
            values["_loss"] = self._loss
        if self._ranks.count > 1:
            values |= {"_has_loss": self._loss is not None, "_taken": self._taken}
            values["_loss"] = values.pop("_loss", 0.0)
        if savings := facts.pop("savings", None):
            values |= {"_per_update": savings.per_update, "_further": savings.further_update}
        gradient: Any = None
        if schedule.reads_gradient:
            gradient = self._gradient()
            inner = gradient.inner if self._lends_gradient else torch.dot
            pairs = schedule.inner_products(gradient) or {"_gradient": (gradient, gradient)}
            values |= {name: inner(*pair) for name, pair in pairs.items()}
        if self._part is not None:
            values |= self._split(optimizer, *self._part, part_of or weight)
        numbers = dict(zip(values, self._ranks.mean_numbers(list(values.values())), strict=True))
        size = round(numbers.get("_taken", self._taken))
        step = Step(self._steps + 1, size, learning_rate(optimizer), self._used + size, **facts)
        self._step, step.probe = step, self._probe
        if numbers.get("_has_loss", "_loss" in numbers):
            step.loss = numbers["_loss"] / weight
        if savings:
            step.savings = Savings(numbers["_per_update"], 0.0, numbers["_further"])
        self._is_usable = all(map(math.isfinite, numbers.values()))
        if self._is_usable:
            step.gradient, step.products = gradient, numbers
            if numbers.get("_share", 1.0) < 1 - 1e-6:
                share = numbers["_share"] / (self._ranks.count if is_part_local else 1)
                step.split = GradientSplit(share, numbers["_part"], numbers["_whole"])
                step.split_distance = numbers["_distance"]
            if schedule.reads_noise and self._probe:
                step.noise = self._probe.batch_noise()
        if self._owns_step_size:
            rate = schedule.safe_step_size(step) if self._is_usable else schedule.alpha
            step.step_size = float(rate) * optimizer.param_groups[0].get("lr_factor", 1.0)
            for group in optimizer.param_groups:
                group["lr"] = step.step_size
        if self._is_usable and self._lends_gradient:
            schedule.update(step)
            self._step = replace(step, gradient=None)
        return numbers.get("_asked")

    def finish(self, is_made: bool = True) -> None:
        """Count the update that was `read`. One that a loss scaler skipped is not made."""
        step = self._step
        self.clear()
        self.updates += is_made
        if step is None:
            return
        self._used = step.samples
        self._skips = 0 if is_made else self._skips + 1
        if self._skips > _MOST_SKIPS:
            step.loss = math.nan
        if is_made or not math.isfinite(step.loss):
            self._steps, self.last_update = step.number, step
            first, largest, _ = self._sizes or [step.batch_size] * 3
            self._sizes = [first, max(largest, step.batch_size), step.batch_size]
            if self._is_usable and not self._lends_gradient:
                self._schedule.update(step)

    def summary(self) -> Summary:
        first, largest, last = self._sizes or (0, 0, 0)
        return Summary(self._steps, self._steps, first, largest, last)

    def metrics(self) -> dict[str, float]:
        """Of the last update, for the user's loggers."""
        if (last := self.last_update) is None:
            return {}
        own = {name: x for name, x in self._schedule.metrics().items() if math.isfinite(x)}
        spent = self._probe.state_dict()["probe_samples"] if self._probe else 0
        return {
            "batch_size": last.batch_size,
            "samples": last.samples,
            "probe_samples": spent,
        } | own

    def state_dict(self) -> dict[str, Any]:
        """What all processes have in common."""
        return {
            "format": FORMAT,
            "steps": self._steps,
            "updates": self.updates,
            "samples": self._used,
            "sizes": list(self._sizes),
            "lends_gradient": self._lends_gradient,
            **(self._probe.state_dict() if self._probe else {}),
            "schedule_class": type(self._schedule).__name__,
            "schedule": {k: as_primitives(x, k) for k, x in self._schedule.state_dict().items()},
        }

    def open_state(self, further_samples: int) -> list[Any]:
        """This process's own, of the update under way."""
        return [self._taken + further_samples, self._loss, self._part]

    def load_state_dict(self, state: dict[str, Any], open_state: Any = (0, None, None)) -> None:
        self._steps, self.updates = state["steps"], state["updates"]
        self._used, self._sizes = state["samples"], list(state["sizes"])
        if self._probe:
            self._probe.load_state_dict(state)
        # A model that was partly frozen then may be small and wholly trained now.
        self._lends_gradient |= state["lends_gradient"]
        saved = (state["schedule"], open_state)
        own, open_state = tree_map_only(Tensor, lambda x: x.to(self._ranks.device), saved)
        self._taken, self._loss, self._part = open_state
        # A sum of gradients is flat for a small model and in format 1, and else by parameter.
        size = sum(p.numel() for p in self._parameters)
        for name, value in own.items():
            if self._lends_gradient and isinstance(value, Tensor) and value.shape == (size,):
                own[name] = as_parts(value, self._parameters)
        self._schedule.load_state_dict(own)

    def _split(
        self, optimizer: Optimizer, part_weight: float, part: Tensor, weight: float
    ) -> dict[str, Tensor | float]:
        if (whole := self._whole) is None:
            whole = sketch(optimizer, gradients(optimizer), self._ranks.device)
        # Other weights are trained now than halfway, or the part is from an older checkpoint.
        if part.shape != whole.shape:
            return {}
        squares = split_squares(optimizer, part / part_weight, whole, is_adaptive(optimizer))
        named = dict(zip(("_part", "_whole", "_distance"), squares, strict=True))
        return {"_share": part_weight / weight, **named}

    def _gradient(self) -> Any:
        if self._lends_gradient:
            return GradientView(self._parameters, self._ranks.device)
        return flatten([p.grad for p in self._parameters], self._parameters)

    def _fits_one_bucket(self) -> bool:
        """For a small model one flat copy is quicker than a visit to each tensor."""
        return (
            not self.is_sharded
            and all(p.requires_grad and not is_lazy(p) for p in self._parameters)
            and sum(p.numel() for p in self._parameters) <= BUCKET_SIZE
        )


def borrows_gradient(schedule: Schedule) -> bool:
    """A subclass may read `step.gradient` as a flat tensor, so it must say so for itself."""
    return bool(vars(type(schedule)).get("borrows_gradient"))


def gradients(optimizer: Optimizer) -> dict[Tensor, Tensor]:
    parameters = (p for group in optimizer.param_groups for p in group["params"])
    return {p: p.grad for p in parameters if p.grad is not None}


def learning_rate(optimizer: Optimizer) -> float:
    """The largest of the groups' rates, as that is the one that limits stability."""
    return max(
        (float(group["lr"]) for group in optimizer.param_groups if group.get("lr") is not None),
        default=0.0,
    )


def is_plain_sgd(optimizer: Optimizer) -> bool:
    """Whether a step is x ← x − α g, with one α, as the schedules' step sizes assume."""
    groups = optimizer.param_groups
    return (
        isinstance(optimizer, torch.optim.SGD)
        and not any(group["momentum"] for group in groups)
        and len({float(group["lr"]) for group in groups}) == 1
    )
