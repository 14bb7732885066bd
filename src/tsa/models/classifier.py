"""The base classes of the packaged models, and checks that a model fits its data."""

import math
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.nn import functional

from tsa.errors import InputError
from tsa.limits import MAX_PARAMETERS

# torch's cross-entropy leaves this target out, so it marks padding.
IGNORED = -100


class Model(LightningModule):
    """Logs its `metrics` as val_loss, test_accuracy and so on, each a mean over the whole split."""

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this thirty times a step. torch's checks of it cost a small model a tenth.
        if name == "_current_fx_name":
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)

    def metrics(self, batch: Any) -> dict[str, Tensor]:
        """Return a batch's mean "loss" without the l2 term, and its "accuracy" if it has one."""
        raise NotImplementedError

    def terms(self, batch: Any) -> int:
        """Return the number of samples or tokens over which `metrics` averages."""
        return len(batch[1])

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._log_metrics("val", batch)

    def test_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._log_metrics("test", batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # The schedule replaces this learning rate.
        return torch.optim.SGD(self.parameters(), lr=0.01)

    def _log_metrics(self, split: str, batch: Any) -> None:
        named = {f"{split}_{name}": value for name, value in self.metrics(batch).items()}
        self.log_dict(named, batch_size=self.terms(batch), sync_dist=True)


def check_images(model: str, shape: tuple[int, ...], least_side: int) -> None:
    """Refuse samples that are not images with sides of at least `least_side` pixels."""
    if len(shape) != 3 or min(shape[1:]) < least_side:
        raise InputError(
            f"The model {model} needs images of at least {least_side}×{least_side}, as (channels, "
            f"height, width), but the samples have shape {tuple(shape)}. Use model=mlp."
        )


def check_size(model: str, parameters: int) -> None:
    """Refuse a model with too many parameters, before they are allocated."""
    if parameters > MAX_PARAMETERS:
        raise InputError(
            f"The model {model} would have {parameters:,} parameters on this data, over the limit "
            f"of {MAX_PARAMETERS:,}. Use a smaller model, or fewer features or classes."
        )


class Classifier(Model):
    """Minimises the mean loss plus l2/2 · ‖all parameters‖². A subclass overrides `forward`.

    Attributes:
        binary: whether `forward` returns one margin for two classes, positive for class 1.
        regresses: whether it returns real values, whose loss is the mean squared error.
        num_outputs: the number of classes, or of real values in a target.
    """

    def __init__(self, num_classes: int | None, target_shape: tuple[int, ...], l2: float) -> None:
        super().__init__()
        self.binary, self.regresses, self.l2 = False, num_classes is None, float(l2)
        self.num_outputs = num_classes or math.prod(target_shape)

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        loss = self.mean_loss(batch)
        return loss.add(self.squared_norm(), alpha=self.l2 / 2) if self.l2 else loss

    def mean_loss(self, batch: Any) -> Tensor:
        """Return the loss without the l2 term."""
        return self._loss(self(batch[0]), batch[1])

    def squared_norm(self) -> Tensor:
        return torch.stack([weights.square().sum() for weights in self.parameters()]).sum()

    def scores(self, inputs: Tensor) -> Tensor:
        """Return a logit for each sample and class."""
        return self._logits(self(inputs))

    def metrics(self, batch: Any) -> dict[str, Tensor]:
        outputs, labels = self(batch[0]), batch[1]
        metrics = {"loss": self._loss(outputs, labels)}
        if not self.regresses:
            is_right = self._logits(outputs).argmax(-1) == labels
            metrics["accuracy"] = is_right.sum() / self.terms(batch)
        return metrics

    def terms(self, batch: Any) -> int:
        return len(batch[1]) if self.regresses else int((batch[1] != IGNORED).sum())

    def _logits(self, outputs: Tensor) -> Tensor:
        # The softmax of 0 and a margin is the logistic function of that margin.
        return functional.pad(outputs.reshape(-1, 1), (1, 0)) if self.binary else outputs

    def _loss(self, outputs: Tensor, labels: Tensor) -> Tensor:
        # Under autocast the outputs are 16-bit floats, and the loss should not be.
        exact = torch.promote_types(outputs.dtype, torch.float32)
        if self.binary:
            return functional.binary_cross_entropy_with_logits(outputs.flatten(), labels.to(exact))
        if not self.regresses:
            if outputs.shape[:-1] == labels.shape:
                outputs, labels = outputs.flatten(0, -2), labels.flatten()
            return functional.cross_entropy(outputs, labels)
        if outputs.numel() != labels.numel():
            raise InputError(
                f"The model returns outputs of shape {tuple(outputs.shape[1:])} for each sample, "
                f"but the targets have shape {tuple(labels.shape[1:])}. Change its last layer."
            )
        # Shapes (n, 1) and (n,) would broadcast to (n, n).
        return functional.mse_loss(outputs.to(exact), labels.reshape(outputs.shape).to(exact))


def flat(inputs: Tensor) -> Tensor:
    """Return one row of features for each sample."""
    rows = inputs if inputs.dim() == 2 else inputs.reshape(inputs.shape[0], -1)
    return rows if rows.is_floating_point() else rows.float()
