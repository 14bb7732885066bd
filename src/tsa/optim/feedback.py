"""Tells a schedule of each update, with what it asks to know about the gradient."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from tsa.batching.layout import Chunk
from tsa.batching.ranks import Ranks
from tsa.measure.buckets import BUCKET_SIZE, flatten
from tsa.measure.gradient_split import sketch, split_squares
from tsa.measure.gradient_view import GradientView
from tsa.measure.noise import NoiseMeter
from tsa.measure.probe import ModelProbe
from tsa.optim.scaling import is_adaptive
from tsa.optim.summary import Summary
from tsa.schedules import GradientSplit, Savings, Schedule, Step

# A loss scaler halves its scale at each overflow, so this many in a row are not its doing.
_MOST_SKIPS = 64


class Feedback:
    """For each update: `note_loss` and `note_part` as it is gathered, then `read` and `finish`.

    Args:
        probe: None where the model cannot be asked for other gradients.

    Attributes:
        steps: the updates that the schedule was told of. updates: those of all optimizers.
        used: the samples of the finished updates.
        taken: those of the update under way, as if every process took as many as this one.
        loss: the sum of its weighted losses, if they are known.
        part: the weight and the `sketch` of its sum, about halfway through.
        chunks: its batches, which the caller keeps here if the schedule `reads_noise`.
        last: the last finished update, since the run was started or resumed.
        sizes: the first batch size, the largest and the latest.
    """

    def __init__(
        self,
        schedule: Schedule,
        ranks: Ranks,
        parameters: Sequence[Tensor],
        probe: ModelProbe | None = None,
        owns_step_size: bool = False,
    ) -> None:
        self.schedule, self.ranks, self.probe = schedule, ranks, probe
        self.parameters = list(parameters)
        self.owns_step_size = owns_step_size
        self.is_sharded = any(hasattr(p, "placements") for p in self.parameters)
        self.lends_gradient = borrows_gradient(schedule) and not self._fits_one_bucket()
        self.steps = self.updates = self.used = 0
        self.sizes: list[int] = []
        self.last: Step | None = None
        self._noise_meter = probe and NoiseMeter(probe.measured)
        self._is_usable = False
        self._skips = 0
        self.clear()

    def clear(self) -> None:
        """Forget the update under way."""
        self.taken = 0
        self.loss: Tensor | None = None
        self.part: tuple[float, Tensor] | None = None
        self.chunks: list[Chunk] = []
        self.step: Step | None = None

    def note_loss(self, loss: Tensor) -> None:
        loss = loss.detach()
        loss = loss if loss.element_size() >= 4 else loss.float()
        self.loss = loss if self.loss is None else self.loss + loss

    def note_part(
        self, optimizer: Optimizer, sums: dict[Tensor, Tensor], weight: float, scale: Any = 1.0
    ) -> None:
        """Measure the sum so far, if the schedule wants it. `scale` is a loss scaler's."""
        if self.schedule.reads_split and self.part is None and weight:
            self.part = (weight, sketch(optimizer, sums, self.ranks.device) / scale)

    def read(
        self,
        optimizer: Optimizer,
        weight: float = 1.0,
        is_part_local: bool = True,
        part_of: float | None = None,
        asked: dict[str, Tensor | float] | None = None,
        **facts: Any,
    ) -> dict[str, float]:
        """While `grad` is the update's gradient: the one wait for the device.

        Args:
            weight: of the whole update, in the units of `note_loss` and `note_part`.
            is_part_local: whether the part held only this process's samples.
            part_of: this process's weight, where that differs between the processes.
            asked: further values, which come back as the processes' means.
            facts: further fields of the `Step`.
        """
        schedule, values = self.schedule, dict(asked or {})
        if self.loss is not None:
            values["_loss"] = self.loss
        if self.ranks.count > 1:
            values |= {"_has_loss": self.loss is not None, "_taken": self.taken}
            values["_loss"] = values.pop("_loss", 0.0)
        if savings := facts.pop("savings", None):
            values["_per_update"] = savings.per_update
        gradient: Any = None
        if schedule.reads_gradient:
            gradient = self._gradient()
            inner = gradient.inner if self.lends_gradient else torch.dot
            pairs = schedule.inner_products(gradient) or {"_gradient": (gradient, gradient)}
            values |= {name: inner(*pair) for name, pair in pairs.items()}
        if self.part is not None:
            values |= self._split(optimizer, *self.part, part_of or weight)
        numbers = dict(zip(values, self.ranks.mean_numbers(list(values.values())), strict=True))
        size = round(numbers.get("_taken", self.taken))
        step = Step(self.steps + 1, size, learning_rate(optimizer), self.used + size, **facts)
        self.step, step.probe = step, self.probe
        if numbers.get("_has_loss", "_loss" in numbers):
            step.loss = numbers["_loss"] / weight
        if savings:
            step.savings = Savings(numbers["_per_update"])
        self._is_usable = all(map(math.isfinite, numbers.values()))
        if self._is_usable:
            step.gradient, step.products = gradient, numbers
            if numbers.get("_share", 1.0) < 1 - 1e-6:
                share = numbers["_share"] / (self.ranks.count if is_part_local else 1)
                step.split = GradientSplit(share, numbers["_part"], numbers["_whole"])
                step.split_distance = numbers["_distance"]
            if schedule.reads_noise and self._noise_meter:
                measured = self._noise_meter.measured
                with measured.undisturbed():
                    direction = [p.grad for p in measured.parameters]
                    step.noise, _ = self._noise_meter.measure(self.chunks, direction)
        if self.owns_step_size:
            step.step_size = float(
                schedule.safe_step_size(step) if self._is_usable else schedule.alpha
            )
            for group in optimizer.param_groups:
                group["lr"] = step.step_size
        if self._is_usable and self.lends_gradient:
            schedule.update(step)
            self.step = replace(step, gradient=None)
        return numbers

    def finish(self, is_made: bool = True) -> None:
        """Count the update that was `read`. One that a loss scaler skipped is not made."""
        step = self.step
        self.clear()
        self.updates += is_made
        if step is None:
            return
        self.used = step.samples
        self._skips = 0 if is_made else self._skips + 1
        if self._skips > _MOST_SKIPS:
            step.loss = math.nan
        if is_made or not math.isfinite(step.loss):
            self.steps, self.last = step.number, step
            first, largest, _ = self.sizes or [step.batch_size] * 3
            self.sizes = [first, max(largest, step.batch_size), step.batch_size]
            if self._is_usable and not self.lends_gradient:
                self.schedule.update(step)

    def summary(self) -> Summary:
        first, largest, last = self.sizes or (0, 0, 0)
        return Summary(self.steps, self.steps, first, largest, last)

    def _split(
        self, optimizer: Optimizer, part_weight: float, part: Tensor, weight: float
    ) -> dict[str, Tensor | float]:
        whole = sketch(optimizer, gradients(optimizer), self.ranks.device)
        # Other weights are trained now than halfway, or the part is from an older checkpoint.
        if part.shape != whole.shape:
            return {}
        squares = split_squares(optimizer, part / part_weight, whole, is_adaptive(optimizer))
        named = dict(zip(("_part", "_whole", "_distance"), squares, strict=True))
        return {"_share": part_weight / weight, **named}

    def _gradient(self) -> Any:
        if self.lends_gradient:
            return GradientView(self.parameters, self.ranks.device)
        return flatten([p.grad for p in self.parameters], self.parameters)

    def _fits_one_bucket(self) -> bool:
        """For a small model one flat copy is quicker than a visit to each tensor."""
        return (
            not self.is_sharded
            and all(p.requires_grad and not is_lazy(p) for p in self.parameters)
            and sum(p.numel() for p in self.parameters) <= BUCKET_SIZE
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
