"""The logger through which `self.log` and callbacks reach a run's rows."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers.logger import DummyLogger

from tsa.integrations.lightning.internals import training_results
from tsa.runs import layout

# TSABatchCallback logs these, which the rows have already.
_OF_THE_CALLBACK = ("batch_size", "samples", "probe_samples", "updates", "step")


class RowLogger(DummyLogger):
    """Gives each value to the row of its update. Images and the like are taken and dropped.

    Attributes:
        latest: the last value under each name.
        on_values: is given what belongs to the last row.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.latest: dict[str, float] = {}
        self.on_values: Callable[[dict[str, float]], None] | None = None
        self._folder = folder
        self._trainer: Any = None
        self._skipped = set(_OF_THE_CALLBACK)
        self._row_batch: int | None = None
        self._taken_step = 0
        # For the next row: each name's weighted sum, which may be on the device, and its weight.
        self._gathered: dict[str, tuple[Any, int]] = {}

    @property
    def save_dir(self) -> str:
        return str(self._folder)

    def follow(self, trainer: Any, skipped: list[str]) -> None:
        """Take values from now on, but for the `skipped` names."""
        self._trainer, self._taken_step = trainer, trainer.global_step
        self._skipped.update(skipped)

    def take_step(self) -> None:
        """Read what the last forward pass logged. Lightning passes on only every 50th step's."""
        trainer = self._trainer
        if not (results := training_results(trainer)):
            return
        steps, self._taken_step = trainer.global_step - self._taken_step, trainer.global_step
        for name, value in results.metrics(on_step=True)["log"].items():
            self._skipped.add(name)
            self._gather(_column(name), value, max(1, steps))

    def start_row(self) -> None:
        """An update has ended, with the batch that Lightning is at."""
        self._row_batch = self._trainer.fit_loop.total_batch_idx
        if self._gathered:
            gathered, self._gathered = self._gathered, {}
            self._note({name: float(total) / count for name, (total, count) in gathered.items()})

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        trainer = self._trainer
        values = {_column(k): float(x) for k, x in metrics.items() if k not in self._skipped}
        if trainer is None or not values.keys() - {"epoch"}:
            return
        if trainer.testing:
            self.latest.update(values)
        elif trainer.validating or trainer.fit_loop.total_batch_idx == self._row_batch:
            self._note(values)
        else:
            for name, value in values.items():
                self._gather(name, value, 1)

    def _gather(self, name: str, value: Any, weight: int) -> None:
        total, count = self._gathered.get(name, (0.0, 0))
        self._gathered[name] = (total + weight * value, count + weight)

    def _note(self, values: dict[str, float]) -> None:
        self.latest.update(values)
        if self.on_values is not None:
            self.on_values(values)


def _column(name: str) -> str:
    return f"logged_{name}" if name in (*layout.COLUMNS, "recipe_steps") else name
