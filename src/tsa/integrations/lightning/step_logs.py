"""Makes a value that is logged `on_step` cover all the micro-batches of an update."""

import torch
from torch import Tensor

from tsa.integrations.lightning.internals import TrainerAccess


class StepLogs:
    """For one update. Lightning would keep only the last micro-batch's values."""

    def __init__(self, access: TrainerAccess) -> None:
        self._access = access
        self._shown = {name: value for name, value, _ in access.step_logs()}
        self._counts: dict[str, int] = {}

    def add_micro_batch(self, samples: int) -> None:
        for name, value, reduction in self._access.step_logs():
            before, count = self._shown.get(name), self._counts.get(name, 0)
            if value is before:
                continue
            if before is not None and count and before.shape == value.shape:
                share = samples / (count + samples)
                value = _reduced(before, value, share, reduction) if samples else before
                self._access.set_step_log(name, value)
            self._shown[name], self._counts[name] = value, count + samples


def _reduced(before: Tensor, value: Tensor, share: float, reduction: object) -> Tensor:
    if reduction in (torch.sum, sum):
        return before + value
    if reduction in (torch.max, max):
        return torch.maximum(before, value)
    if reduction in (torch.min, min):
        return torch.minimum(before, value)
    return before + share * (value - before)
