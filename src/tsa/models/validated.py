"""The validation and test steps that the built-in models share."""

from collections.abc import Sequence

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

    def _log_metrics(self, split: str, batch: Sequence[Tensor]) -> None:
        named = {f"{split}_{name}": value for name, value in self.metrics(batch).items()}
        self.log_dict(named, batch_size=self.terms(batch), sync_dist=True)
