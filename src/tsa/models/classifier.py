"""The class that every classifier extends."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.nn import functional

from tsa.errors import InputError
from tsa.models.sgd import PlainSGD


class Classifier(LightningModule):
    """Minimises the mean loss plus l2/2 · ‖all parameters‖². A subclass overrides `forward`."""

    def __init__(self, l2: float = 0.0) -> None:
        super().__init__()
        if not 0 <= l2 < math.inf:
            raise InputError(f"model.l2 must be a finite number of at least 0, not {l2!r}.")
        self.l2 = float(l2)

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this some thirty times a step, and torch's checks of it add up.
        if name == "_current_fx_name":
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)

    def scores(self, inputs: Tensor) -> Tensor:
        """A logit for each sample and class."""
        return self(inputs)

    def mean_loss(self, inputs: Tensor, labels: Tensor) -> Tensor:
        """The loss without the l2 term."""
        return functional.cross_entropy(self(inputs), labels)

    def squared_norm(self) -> Tensor:
        return torch.stack([weights.square().sum() for weights in self.parameters()]).sum()

    def training_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> Tensor:
        loss = self.mean_loss(*batch)
        return loss.add(self.squared_norm(), alpha=self.l2 / 2) if self.l2 else loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return PlainSGD(self.parameters())


def flat(inputs: Tensor) -> Tensor:
    """One row of features a sample."""
    rows = inputs if inputs.dim() == 2 else inputs.reshape(inputs.shape[0], -1)
    return rows if rows.is_floating_point() else rows.float()


def binary_loss(margins: Tensor, labels: Tensor) -> Tensor:
    """The mean logistic loss, where a positive margin speaks for class 1."""
    # Under autocast the margins are short floats, and the loss should not be.
    exact = torch.float64 if margins.dtype is torch.float64 else torch.float32
    return functional.binary_cross_entropy_with_logits(margins, labels.to(exact))


def binary_scores(margins: Tensor) -> Tensor:
    """The two logits whose softmax is the logistic function of each margin."""
    return torch.stack([torch.zeros_like(margins), margins], dim=1)
