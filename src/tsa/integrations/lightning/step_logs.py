"""Reduce the values that are logged `on_step` over all the micro-batches of an update."""

import torch
from torch import Tensor

from tsa.integrations.lightning.internals import TrainerAccess


class StepLogs:
    """The logged values of one update. Lightning would keep only the last micro-batch's."""

    def __init__(self, access: TrainerAccess) -> None:
        self._access = access
        self._values = {name: value for name, value, _ in access.step_logs()}
        self._counts: dict[str, int] = {}

    def add_micro_batch(self, samples: int) -> None:
        """Combine what the last micro-batch has logged with the values so far."""
        for name, value, reduction in self._access.step_logs():
            before, count = self._values.get(name), self._counts.get(name, 0)
            if value is before:
                continue
            if before is not None and count and before.shape == value.shape:
                fraction = samples / (count + samples)
                value = _reduce(before, value, fraction, reduction) if samples else before
                self._access.set_step_log(name, value)
            self._values[name], self._counts[name] = value, count + samples


def _reduce(before: Tensor, value: Tensor, fraction: float, reduction: object) -> Tensor:
    if reduction in (torch.sum, sum):
        return before + value
    if reduction in (torch.max, max):
        return torch.maximum(before, value)
    if reduction in (torch.min, min):
        return torch.minimum(before, value)
    return before + fraction * (value - before)
