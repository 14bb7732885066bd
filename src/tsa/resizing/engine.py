"""The one object that a trainer holds where it accumulates each update's micro-batches itself."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from tsa.optim.buckets import gradients_of
from tsa.optim.feedback import Feedback, is_plain_sgd, learning_rate
from tsa.optim.gradient_split import squared_length
from tsa.optim.summary import Summary, counts_of
from tsa.resizing.probes.probe import ModelProbe
from tsa.schedules import Constants, Schedule, Setting

__all__ = ["ResizedEngine", "is_plain_sgd"]


class ResizedEngine(Feedback):
    """For each update: `begin_update`, `after_backward` for each micro-batch, `before_step` and
    `after_step`.
    """

    def __init__(
        self, schedule: Schedule, probe: ModelProbe, owns_step_size: bool, scaler: Any
    ) -> None:
        super().__init__(schedule, probe.measured.ranks, probe.parameters, probe, owns_step_size)
        self._scaler, self._weight, self._is_skipped = scaler, 0.0, False

    @property
    def loss(self) -> Tensor | None:
        """The sum of the update's weighted losses so far."""
        return self._loss

    @property
    def weight(self) -> float:
        """That of this process's micro-batches so far."""
        return self._weight

    def start_with(
        self, constants: Constants, optimizer: Optimizer, set_size: int | None, first: int | None
    ) -> None:
        """`first` is the batch size to start at, for a schedule that names none."""
        is_users = not self._owns_step_size
        rate, is_plain = learning_rate(optimizer), is_users and is_plain_sgd(optimizer)
        self.start(Setting(constants, set_size, first, rate if is_users else None, None, is_plain))

    def begin_update(self, samples: int) -> None:
        self.clear()
        self.record_samples(samples)
        self._weight = 0.0

    def evaluate_again(self) -> None:
        """For an optimizer that asks for the same batch's loss several times."""
        self._loss = None

    def after_backward(
        self, optimizer: Optimizer, loss: Tensor, weight: float, is_halfway: bool
    ) -> None:
        self.record_loss(loss, 1)
        self._weight += weight
        if is_halfway:
            self.record_part(optimizer, self._weight, self._scaler, is_complete=False)

    def before_step(self, optimizer: Optimizer) -> None:
        """Measure the gradient. Call it before clipping."""
        if self._step is not None:
            return
        values = {}
        with self._unscaled(optimizer):
            if self._scaler is not None and self._loss is not None:
                values["square"] = squared_length(gradients_of(optimizer), self._ranks.device)
            # The micro-batches' losses come weighted.
            self._loss_weight = float(self._loss is not None)
            self.record_part(optimizer, self._weight, None, is_complete=True)
            numbers = self.measure(optimizer, None, values)
            self.report(optimizer, numbers)
        self._is_skipped = not math.isfinite(numbers.get("square", 0.0))

    def after_step(self) -> None:
        self.finish(is_made=not self._is_skipped)

    def summary(self) -> Summary:
        return counts_of(self)

    @contextmanager
    def _unscaled(self, optimizer: Optimizer) -> Iterator[None]:
        """A fused optimizer unscales inside its step, unless the module has done it by hand."""
        scaler, found = self._scaler, list(gradients_of(optimizer).values())
        if scaler is None or scaler._per_optimizer_states[id(optimizer)]["stage"].name != "READY":
            yield
            return
        # The scale is a power of two, so there and back is exact.
        scale = self._loss_scale()
        for gradient in found:
            gradient.div_(scale)
        yield
        for gradient in found:
            gradient.mul_(scale)

    def _loss_scale(self) -> Any:
        scaler = self._scaler
        return scaler.scale(torch.ones((), device=self._ranks.device)) if scaler else 1.0
