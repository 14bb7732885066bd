"""Everything that only the first process does: the run folder, W&B and the terminal."""

import platform
import sys
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from tsa.config.schema import LightningLogger
from tsa.errors import InputError
from tsa.report.curves import draw_run
from tsa.runs import layout
from tsa.runs.reader import read_summary
from tsa.runs.writer import MetricsFile, RunWriter
from tsa.schedules import Step
from tsa.training.evaluation import Evaluation
from tsa.training.job import Job
from tsa.training.progress import Progress, closing_lines
from tsa.training.tracking import Tracker

_PACKAGES = ("tsa", "torch", "pytorch-lightning", "hydra-core", "torchmetrics", "numpy", "wandb")
_EVALUATED = [layout.COLUMNS.index(name) for name in ("objective", "objective_subset")]
_LOGGERS_EVERY = 20


class Recorder:
    """Made once nothing is left to refuse, as it is the first to change a resumed run's folder."""

    def __init__(
        self, job: Job, steps: int, schedule_columns: list[str], trainer: Any = None
    ) -> None:
        self._job = job
        self._writer = writer = RunWriter(job.folder)
        self._schedule_columns = [name for name in schedule_columns if name not in layout.COLUMNS]
        self._metrics = MetricsFile(job.folder, self._schedule_columns, steps)
        # An earlier summary would call the run finished, should it now be killed.
        with suppress(InputError):
            writer.write_summary({**read_summary(job.folder), "status": "interrupted"})
        writer.write_config({**job.values(), "resume": None})
        writer.clear_error()
        is_lightnings = isinstance(job.config.logger, LightningLogger)
        self._loggers = trainer.loggers[:1] if is_lightnings else []
        for logger in self._loggers:
            logger.log_hyperparams(job.values())
        self._tracker = Tracker(job, writer)
        self._row: list[Any] = []
        self._usual_names: set[str] = set()
        self._amended: dict[str, float] = {}
        self._progress = Progress(job, steps, trainer, "recipe_steps" in schedule_columns)

    def record(
        self, step: Step, found: Evaluation, seconds: float, probes: int, own: dict[str, float]
    ) -> None:
        """`own` is the schedule's metrics."""
        self._track_row()
        self._row = row = [
            *(step.number, step.batch_size, step.step_size, step.samples, step.loss),
            *(found.objective, round(seconds, 6), probes, found.objective_subset, found.accuracy),
        ]
        for name in self._schedule_columns:
            value = own.get(name)
            row.append(None if value is None or value != value else _plain(name, value))
        self._metrics.append(row)
        self._progress.update(step, found.objective, found.objective_subset)

    def amend(self, values: dict[str, float]) -> None:
        """Add to the last row what came after its update."""
        if values and self._metrics.has_rows:
            self._metrics.amend(values)
            self._amended.update(values)

    def before_checkpoint(self) -> None:
        """A checkpoint must never be ahead of the rows."""
        self._metrics.flush(to_disk=True)

    def finish(self, results: dict[str, Any], exit_code: int) -> None:
        """Write the summary last, as it is what marks a run as finished."""
        self._track_row(is_last=True)
        for logger in self._loggers:
            logger.finalize("success")
        self._progress.close()
        self._metrics.close()
        summary = {**results, "config": self._job.values(), "versions": _versions()}
        try:
            draw_run(self._job.folder)
        except Exception as error:
            print(f"Warning: {layout.CURVES} could not be drawn: {error}", file=sys.stderr)
        self._writer.write_summary(summary)
        self._tracker.finish(results, exit_code)
        print(closing_lines(self._job, summary, self._tracker.hint), flush=True)

    def abandon(self) -> None:
        """After an error: keep the rows that there are, and close W&B's run."""
        self._progress.close()
        with suppress(OSError, ValueError):
            self._metrics.close()
        self._tracker.finish({}, exit_code=1)

    def _track_row(self, is_last: bool = False) -> None:
        """The logger gets the last row once that is complete."""
        row, amended, self._amended = self._row, self._amended, {}
        if not row:
            return
        # A value that the row before lacks is an epoch's, which thinning must not lose.
        is_notable = is_last or not amended.keys() <= self._usual_names
        self._usual_names = amended.keys() - layout.SCORES
        is_notable = is_notable or any(row[place] is not None for place in _EVALUATED)
        is_tracked = self._tracker.wants(row[0], row[1], is_notable)
        is_logged = self._loggers and (is_notable or row[0] % _LOGGERS_EVERY == 0)
        if not (is_tracked or is_logged):
            return
        columns = (*layout.COLUMNS, *self._schedule_columns)
        values = {**dict(zip(columns, row, strict=True)), **amended}
        if is_tracked:
            self._tracker.log(values)
        # Lightning has given them what was logged, and counts their steps from 0.
        own = {name: values[name] for name in layout.COLUMNS[1:] if values[name] is not None}
        for logger in self._loggers if is_logged else ():
            logger.log_metrics(own, step=values.get("recipe_steps", row[0]) - 1)


def _plain(name: str, value: float) -> float:
    return value if name == "recipe_steps" else float(value)


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions
