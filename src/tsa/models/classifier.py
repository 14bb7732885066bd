"""The class that every classifier extends."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from tsa.errors import InputError
from tsa.models.base import Validated

# The target of padding, which torch's cross-entropy leaves out.
IGNORED = -100


class Classifier(Validated):
    """Minimises the mean loss plus l2/2 · ‖all parameters‖². A subclass overrides `forward`.

    Attributes:
        binary: whether `forward` gives one margin for two classes, which is positive for class 1.
        regresses: whether it gives real values, whose loss is the mean squared error.
    """

    binary = False
    regresses = False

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
        return self._scores(self(inputs))

    def mean_loss(self, inputs: Tensor, labels: Tensor) -> Tensor:
        """The loss without the l2 term."""
        return self._loss(self(inputs), labels)

    def metrics(self, batch: Sequence[Tensor]) -> dict[str, Tensor]:
        inputs, labels = batch
        if self.regresses:
            return {"loss": self.mean_loss(inputs, labels)}
        if (type(self).mean_loss, type(self).scores) == (Classifier.mean_loss, Classifier.scores):
            outputs = self(inputs)
            loss, scores = self._loss(outputs, labels), self._scores(outputs)
        else:
            loss, scores = self.mean_loss(inputs, labels), self.scores(inputs)
        return {"loss": loss, "accuracy": (scores.argmax(-1) == labels).sum() / self.terms(batch)}

    def terms(self, batch: Sequence[Tensor]) -> int:
        return len(batch[1]) if self.regresses else int((batch[1] != IGNORED).sum())

    def _scores(self, outputs: Tensor) -> Tensor:
        """The softmax of 0 and a margin is the logistic function of that margin."""
        return functional.pad(outputs.reshape(-1, 1), (1, 0)) if self.binary else outputs

    def _loss(self, outputs: Tensor, labels: Tensor) -> Tensor:
        if self.binary:
            margins = outputs if outputs.dim() == 1 else outputs.reshape(-1)
            # Under autocast the margins are short floats, and the loss should not be.
            exact = torch.float64 if margins.dtype is torch.float64 else torch.float32
            return functional.binary_cross_entropy_with_logits(margins, labels.to(exact))
        if self.regresses:
            return squared_error(outputs, labels)
        if outputs.shape[:-1] == labels.shape and labels.dim() > 1:
            # A label for each token.
            outputs, labels = outputs.flatten(0, -2), labels.flatten()
        return functional.cross_entropy(outputs, labels)

    def squared_norm(self) -> Tensor:
        return torch.stack([weights.square().sum() for weights in self.parameters()]).sum()

    def training_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> Tensor:
        loss = self.mean_loss(*batch)
        return loss.add(self.squared_norm(), alpha=self.l2 / 2) if self.l2 else loss


def flat(inputs: Tensor) -> Tensor:
    """One row of features a sample."""
    rows = inputs if inputs.dim() == 2 else inputs.reshape(inputs.shape[0], -1)
    return rows if rows.is_floating_point() else rows.float()


def squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    if outputs.numel() != targets.numel():
        raise InputError(
            f"The model gives outputs of shape {tuple(outputs.shape[1:])} for each sample, but the "
            f"targets have shape {tuple(targets.shape[1:])}. Change its last layer."
        )
    exact = torch.promote_types(outputs.dtype, torch.float32)
    # Shapes (n, 1) and (n,) would broadcast to (n, n).
    return functional.mse_loss(outputs.to(exact), targets.reshape(outputs.shape).to(exact))
