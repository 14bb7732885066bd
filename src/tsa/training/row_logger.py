"""A Lightning logger that assigns each logged value to the row of its update."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.loggers.logger import DummyLogger

from tsa.integrations.lightning.internals import training_results
from tsa.runs import layout


class RowLogger(DummyLogger):
    """Averages what is logged over the steps of an update. Images and the like are dropped.

    Attributes:
        latest: The last value under each name.
        on_values: Is called with values that belong to the last row.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.latest: dict[str, float] = {}
        self.on_values: Callable[[dict[str, float]], None] = lambda values: None
        self._folder = folder
        self._trainer: Trainer | None = None
        # TSABatchCallback logs these, which the rows already have.
        self._skipped = {"batch_size", "samples", "probe_samples", "updates", "step"}
        self._row_batch: int | None = None
        self._last_step = 0
        # For the next row: each name's weighted sum, which may be on the device, and its weight.
        self._sums: dict[str, tuple[Any, int]] = {}

    @property
    def save_dir(self) -> str:
        return str(self._folder)

    def attach(self, trainer: Trainer, skipped: list[str]) -> None:
        """Accept values from now on, except under the `skipped` names."""
        self._trainer, self._last_step = trainer, trainer.global_step
        self._skipped.update(skipped)

    def read_step(self, trainer: Trainer) -> None:
        """Read what the last step logged. Lightning passes on only every 50th step's values."""
        if results := training_results(trainer):
            steps, self._last_step = trainer.global_step - self._last_step, trainer.global_step
            for name, value in results.metrics(on_step=True)["log"].items():
                self._skipped.add(name)
                self._add(_column(name), value, max(1, steps))

    def start_row(self, trainer: Trainer) -> None:
        """Record that an update has ended with Lightning's current batch."""
        self._row_batch = trainer.fit_loop.total_batch_idx
        if self._sums:
            sums, self._sums = self._sums, {}
            self._emit({name: float(total) / count for name, (total, count) in sums.items()})

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        trainer = self._trainer
        values = {_column(k): float(x) for k, x in metrics.items() if k not in self._skipped}
        if trainer is None or not values.keys() - {"epoch"}:
            return
        if trainer.testing:
            self.latest.update(values)
        elif trainer.validating or trainer.fit_loop.total_batch_idx == self._row_batch:
            self._emit(values)
        else:
            for name, value in values.items():
                self._add(name, value, 1)

    def _add(self, name: str, value: Any, weight: int) -> None:
        total, count = self._sums.get(name, (0.0, 0))
        self._sums[name] = (total + weight * value, count + weight)

    def _emit(self, values: dict[str, float]) -> None:
        self.latest.update(values)
        self.on_values(values)


def _column(name: str) -> str:
    return f"logged_{name}" if name in (*layout.COLUMNS, "recipe_steps") else name
