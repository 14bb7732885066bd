"""For optimizers such as Schedule-Free, which train at one point and are judged at another."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


class AveragedWeights:
    """Calls the optimizers' `train` and `eval`, where they have them.

    Going there and back would round the weights, so those of training are put back from a copy.

    Attributes:
        training_weights: that copy, while the module holds the averaged ones.
    """

    def __init__(self, optimizers: list[Any]) -> None:
        self._optimizers = [
            optimizer
            for optimizer in optimizers
            if all(callable(getattr(optimizer, name, None)) for name in ("train", "eval"))
        ]
        self.training_weights: list[torch.Tensor] | None = None

    def train(self, weights: list[torch.Tensor] | None) -> None:
        for optimizer in self._optimizers:
            optimizer.train()
        with torch.no_grad():
            for parameter, value in zip(self._parameters(), weights or (), strict=False):
                parameter.copy_(value)
        self.training_weights = None

    def average(self) -> None:
        if self._optimizers and self.training_weights is None:
            self.training_weights = [weights.detach().clone() for weights in self._parameters()]
            for optimizer in self._optimizers:
                optimizer.eval()

    @contextmanager
    def in_place(self) -> Iterator[None]:
        is_outermost = bool(self._optimizers) and self.training_weights is None
        self.average()
        try:
            yield
        finally:
            if is_outermost:
                self.train(self.training_weights)

    def _parameters(self) -> list[torch.Tensor]:
        groups = [group for optimizer in self._optimizers for group in optimizer.param_groups]
        return [weights for group in groups for weights in group["params"] if weights.requires_grad]
