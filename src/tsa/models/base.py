"""What the built-in models share: plain SGD, and their validation and test steps."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor


class Validated(LightningModule):
    """Logs its `metrics` as val_loss, test_accuracy and so on, each a mean over the whole split."""

    def metrics(self, batch: Sequence[Tensor]) -> dict[str, Tensor]:
        """A batch's mean "loss", with no l2 term, and its "accuracy" where there are classes."""
        raise NotImplementedError

    def terms(self, batch: Sequence[Tensor]) -> int:
        """How many samples or tokens the batch's `metrics` are means over."""
        return len(batch[1])

    def validation_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> None:
        self._log_metrics("val", batch)

    def test_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> None:
        self._log_metrics("test", batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return PlainSGD(self.parameters())

    def _log_metrics(self, split: str, batch: Sequence[Tensor]) -> None:
        named = {f"{split}_{name}": value for name, value in self.metrics(batch).items()}
        self.log_dict(named, batch_size=self.terms(batch), sync_dist=True)


class PlainSGD(torch.optim.SGD):
    """x ← x − α g: torch's SGD with no options, and without its profiling and compiler wrappers.

    Those take as long as the forward pass of a logistic regression.
    """

    def __init__(self, parameters: Any) -> None:
        # The schedule replaces this step size.
        super().__init__(parameters, lr=0.01)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        parameter.add_(parameter.grad, alpha=-group["lr"])
        return loss

    # torch wraps every optimizer's step that does not bear this mark.
    step.hooked = True  # type: ignore[attr-defined]

    def zero_grad(self, set_to_none: bool = True) -> None:
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.grad = None
