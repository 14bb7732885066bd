"""What the packaged models share: plain SGD, the validation and test steps, and size checks."""

from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from tsa.errors import InputError
from tsa.limits import MAX_PARAMETERS


class Model(LightningModule):
    """Logs its `metrics` as val_loss, test_accuracy and so on, each a mean over the whole split."""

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
