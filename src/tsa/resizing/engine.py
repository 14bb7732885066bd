"""Report to the schedule in the mode where Lightning accumulates each update's gradient."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from tsa.optim.buckets import gradients_of, multiply
from tsa.optim.feedback import Feedback, is_plain_sgd, learning_rate
from tsa.optim.gradient_split import squared_length
from tsa.resizing.probes.probe import ModelProbe
from tsa.schedules import Constants, Schedule, Setting

__all__ = ["ResizedEngine", "is_plain_sgd"]


class ResizedEngine(Feedback):
    """Call `begin_update`, `after_backward` for each micro-batch, `before_step` and `finish`.

    Attributes:
        weight: the sum of the weights of this rank's micro-batches so far.
        has_overflowed: whether the loss scaler skips the step.
    """

    def __init__(
        self, schedule: Schedule, probe: ModelProbe, owns_step_size: bool, scaler: Any
    ) -> None:
        super().__init__(schedule, probe.measured.ranks, probe.parameters, probe, owns_step_size)
        self._scaler, self.weight, self.has_overflowed = scaler, 0.0, False

    @property
    def loss(self) -> Tensor | None:
        """The sum of the update's weighted losses so far."""
        return self._loss

    def start_with(
        self, constants: Constants, optimizer: Optimizer, set_size: int | None, first: int | None
    ) -> None:
        """Start the schedule, at the batch size `first` unless it names one."""
        is_users = not self._owns_step_size
        rate, is_plain = learning_rate(optimizer), is_users and is_plain_sgd(optimizer)
        self.start(Setting(constants, set_size, first, rate if is_users else None, None, is_plain))

    def begin_update(self, samples: int) -> None:
        self.clear()
        self.record_samples(samples)
        self.weight = 0.0

    def evaluate_again(self) -> None:
        """Forget the loss, for an optimizer that evaluates a batch several times."""
        self._loss = None

    def after_backward(
        self, optimizer: Optimizer, loss: Tensor, weight: float, is_halfway: bool
    ) -> None:
        self.record_loss(loss, 1)
        self.weight += weight
        if is_halfway:
            self.record_part(optimizer, self.weight, self._scaler, is_complete=False)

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
            self.record_part(optimizer, self.weight, None, is_complete=True)
            numbers = self.measure(optimizer, None, values)
            self.report(optimizer, numbers)
        self.has_overflowed = not math.isfinite(numbers.get("square", 0.0))

    @contextmanager
    def _unscaled(self, optimizer: Optimizer) -> Iterator[None]:
        """Unscale the gradient for a fused optimizer, which does so only inside its step."""
        scaler = self._scaler
        if scaler is None or scaler._per_optimizer_states[id(optimizer)]["stage"].name != "READY":
            yield
            return
        # The scale is a power of two, so dividing and multiplying is exact.
        scale = scaler.scale(torch.ones((), device=self._ranks.device))
        multiply(gradients_of(optimizer).values(), 1 / scale)
        yield
        multiply(gradients_of(optimizer).values(), scale)
