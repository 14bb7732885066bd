"""The class that every classifier extends."""

import math
from collections.abc import Sequence

import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.nn import functional

from tsa.errors import InputError


class Classifier(LightningModule):
    """Minimises the mean loss plus l2/2 · ‖all parameters‖². A subclass overrides `forward`."""

    def __init__(self, l2: float = 0.0) -> None:
        super().__init__()
        if not 0 <= l2 < math.inf:
            raise InputError(f"model.l2 must be a finite number of at least 0, not {l2!r}.")
        self.l2 = float(l2)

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
        # The schedule replaces this step size.
        return torch.optim.SGD(self.parameters(), lr=0.01)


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
