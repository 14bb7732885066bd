"""Everything that only the first process does: the run folder, W&B and the terminal."""

import platform
import sys
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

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


class Recorder:
    """Made once nothing is left to refuse, as it is the first to change a resumed run's folder."""

    def __init__(self, job: Job, steps: int, schedule_columns: list[str]) -> None:
        self._job = job
        self._writer = writer = RunWriter(job.folder)
        self._schedule_columns = [name for name in schedule_columns if name not in layout.COLUMNS]
        self._metrics = MetricsFile(job.folder, self._schedule_columns, steps)
        # An earlier summary would call the run finished, should it now be killed.
        with suppress(InputError):
            writer.write_summary({**read_summary(job.folder), "status": "interrupted"})
        writer.write_config({**job.values(), "resume": None})
        writer.clear_error()
        self._tracker = Tracker(job, writer)
        self._progress = Progress(job, steps)

    def record(
        self, step: Step, found: Evaluation, seconds: float, probes: int, own: dict[str, float]
    ) -> None:
        """`own` is the schedule's metrics."""
        row = [
            *(step.number, step.batch_size, step.step_size, step.samples, step.loss),
            *(found.objective, round(seconds, 6), probes, found.objective_subset, found.accuracy),
        ]
        for name in self._schedule_columns:
            value = own.get(name)
            row.append(None if value is None or value != value else float(value))
        self._metrics.append(row)
        self._progress.update(step, found.objective, found.objective_subset)
        is_evaluated = found.objective is not None or found.objective_subset is not None
        if self._tracker.wants(step.number, step.batch_size, is_evaluated):
            columns = (*layout.COLUMNS, *self._schedule_columns)
            self._tracker.log(dict(zip(columns, row, strict=True)))

    def before_checkpoint(self) -> None:
        """A checkpoint must never be ahead of the rows."""
        self._metrics.flush(to_disk=True)

    def finish(self, results: dict[str, Any], exit_code: int) -> None:
        """Write the summary last, as it is what marks a run as finished."""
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


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions
