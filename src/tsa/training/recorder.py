"""Does what only rank 0 does: writes the run folder, the logger and the terminal."""

import math
import platform
import sys
from contextlib import suppress
from importlib.metadata import version
from typing import Any

from pytorch_lightning import Trainer
from tqdm import tqdm

from tsa.config.schema import LightningLogger, Logger
from tsa.errors import InputError
from tsa.optim.summary import Summary
from tsa.report.curves import draw_run
from tsa.runs import layout
from tsa.runs.reader import read_summary
from tsa.runs.writer import MetricsFile, RunWriter
from tsa.training.job import Job, pasteable
from tsa.training.stopping import Counters
from tsa.training.tracking import Tracker

_PACKAGES = ("tsa", "torch", "pytorch-lightning", "hydra-core", "torchmetrics", "numpy", "wandb")
# A logger gets the first rows and every 20th, and those with a growth or an evaluation.
_EVERY_ROW_UNTIL, _LOGGED_EVERY = 100, 20
_ENDINGS = {
    "reached": "Reached the target of stop.loss",
    "budget": "Finished by {stopped_by}",
    "diverged": "Diverged",
    "interrupted": "Interrupted",
}
_RESULTS = {
    "objective": "objective {:.6g}",
    "val_loss": "validation loss {:.6g}",
    "val_accuracy": "validation accuracy {:.2%}",
    "test_loss": "test loss {:.6g}",
    "test_accuracy": "test accuracy {:.2%}",
}


class Recorder:
    """Make one only when nothing is left to refuse, since it changes a resumed run's folder."""

    def __init__(self, job: Job, counters: Counters, columns: list[str], trainer: Trainer) -> None:
        self._job, self._writer = job, RunWriter(job.folder)
        extra = [name for name in columns if name not in layout.COLUMNS]
        extra += [] if counters.recipe_steps is None else ["recipe_steps"]
        self._columns = [*layout.COLUMNS, *extra]
        self._metrics = MetricsFile(job.folder, extra, counters.steps)
        # An earlier summary would call the run finished, should it now be killed.
        with suppress(InputError):
            self._writer.write_summary({**read_summary(job.folder), "status": "interrupted"})
        self._writer.write_config(job.values())
        self._writer.clear_error()
        logger = job.config.logger
        is_wandb = isinstance(logger, Logger) and logger.name == "wandb"
        self._tracker = Tracker(job, logger) if is_wandb else None  # type: ignore[arg-type]
        self._logger = trainer.logger if isinstance(logger, LightningLogger) else None
        if self._logger:
            self._logger.log_hyperparams(job.values())
        self._row: dict[str, Any] = {}
        self._usual_names: set[str] = set()
        self._last_size, self._objective = 0, "?"
        # A growing batch leaves the number of updates in an epoch unknown.
        keeps_recipe = counters.recipe_steps is not None
        steps = trainer.estimated_stepping_batches if keeps_recipe else trainer.max_steps
        is_terminal = sys.stderr.isatty()
        self._bar = tqdm(
            desc="step",
            total=steps if 0 < steps < math.inf else None,
            initial=trainer.global_step,
            mininterval=0.1 if is_terminal else 30,
            maxinterval=math.inf,
            miniters=0,
            dynamic_ncols=is_terminal,
            leave=job.sweep is None,
            disable=job.sweep is not None and not is_terminal,
            bar_format="{desc} {n_fmt}/{total_fmt} |{bar:12}| {elapsed}{postfix}",
        )

    def record(self, values: dict[str, Any], global_step: int) -> None:
        """Start the row of an update."""
        self._log_row()
        self._row = {k: x for k in self._columns if (x := values.get(k)) is not None}
        self._metrics.append([values.get(name) for name in self._columns])
        self._show_row()
        self._bar.update(global_step - self._bar.n)

    def amend(self, values: dict[str, float]) -> None:
        """Add values that came after its update to the last row."""
        if values and self._metrics.has_rows:
            self._metrics.amend(values)
            if self._row:
                self._row |= values
                self._show_row()

    def flush(self) -> None:
        """Write the rows to the disk. A checkpoint must never be ahead of them."""
        self._metrics.flush(to_disk=True)

    def finish(self, results: dict[str, Any]) -> None:
        self._log_row(is_last=True)
        if self._logger:
            self._logger.finalize("success")
        self._bar.close()
        self._metrics.close()
        versions = {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES}
        summary = {**results, "config": self._job.values(), "versions": versions}
        try:
            draw_run(self._job.folder)
        except Exception as error:
            print(f"Warning: {layout.CURVES} could not be drawn: {error}", file=sys.stderr)
        # The summary is the last file, since it marks the run as finished.
        self._writer.write_summary(summary)
        if self._tracker:
            self._tracker.finish(results)
        if self._job.sweep is None:
            lines = [_outcome(summary), *_details(summary, self._job)]
            lines += [self._tracker.hint] if self._tracker and self._tracker.hint else []
            if summary["status"] == "interrupted":
                lines.append(f"To go on: tsa-train resume={pasteable(self._job.folder)}")
            print("\n".join(lines), flush=True)
        else:
            print(f"{self._job.name}: {_outcome(summary)}", flush=True)

    def abandon(self) -> None:
        """Keep the rows written so far and close W&B's run, after an error."""
        self._bar.close()
        with suppress(OSError, ValueError):
            self._metrics.close()
        if self._tracker:
            self._tracker.finish({})

    def _log_row(self, is_last: bool = False) -> None:
        """Send the last row to the logger, now that it is complete."""
        if not (row := self._row) or not (self._tracker or self._logger):
            return
        # A name that the row before lacks is that of an evaluation, or of an epoch's value.
        is_news = not row.keys() <= self._usual_names or row["batch_size"] != self._last_size
        self._usual_names = row.keys() - {"objective", "objective_subset", *layout.SCORES}
        self._last_size, step = row["batch_size"], row["step"]
        if not (is_last or is_news or step <= _EVERY_ROW_UNTIL or step % _LOGGED_EVERY == 0):
            return
        if self._tracker:
            self._tracker.log(row)
        elif self._logger:
            # Lightning has given it what the module logged, and counts steps from 0.
            values = {name: row[name] for name in layout.COLUMNS[1:] if name in row}
            self._logger.log_metrics(values, step=row.get("recipe_steps", step) - 1)

    def _show_row(self) -> None:
        row = self._row
        if "objective" in row:
            self._objective = f"{row['objective']:.5g}"
        elif "objective_subset" in row:
            self._objective = f"about {row['objective_subset']:.2g}"
        sizes = f"batch size {row['batch_size']:,}, samples {row['samples']:,}"
        self._bar.set_postfix_str(f"{sizes}, objective {self._objective}", refresh=False)


def _outcome(summary: dict[str, Any]) -> str:
    steps = f"{summary['steps']:,} steps"
    if summary["recipe_steps"]:
        steps = f"{summary['steps']:,} updates for {summary['recipe_steps']:,} recipe steps,"
    formats = dict(_RESULTS)
    if summary["test_accuracy"] is not None:
        del formats["test_loss"]
    for name in summary["config"]["metrics"]:
        formats |= {key: key + " {:.4g}" for key in (f"val_{name}", f"test_{name}")}
    formats["batch_size"] = "last batch size {:,}"
    results = [text.format(summary[k]) for k, text in formats.items() if summary.get(k) is not None]
    outcome = (
        f"{_ENDINGS[summary['status']].format(**summary)} after {steps} and "
        f"{summary['samples']:,} samples, in {summary['seconds']:.1f} s: {', '.join(results)}."
    )
    has_account = summary["recipe_steps"] and summary["accumulation"]
    return f"{outcome}\n{Summary(**summary['accumulation'])}" if has_account else outcome


def _details(summary: dict[str, Any], job: Job) -> list[str]:
    lines, files = [], [layout.METRICS, layout.SUMMARY, layout.CURVES, layout.CHECKPOINT]
    if best := summary["best"]:
        lines.append(f"Best {best['monitor']}: {best['value']:.6g}, at step {best['step']:,}.")
        files.append(layout.BEST_CHECKPOINT)
    for split, title in (("train", "Training"), ("val", "Validation"), ("test", "Test")):
        if f"{split}_rmse" in summary and f"{split}_mae" in summary:
            errors = f"RMSE {summary[f'{split}_rmse']:.6g}, MAE {summary[f'{split}_mae']:.6g}"
            lines.append(f"{title} error in the target's units: {errors}.")
    stop, ended_by = job.config.stop, summary["stopped_by"]
    has_other_rules = sum(x is not None for x in stop.model_dump().values()) > 1
    if has_other_rules and ended_by in ("stop.steps", "stop.samples", "stop.epochs"):
        lines.append(f"To continue until the next stop rule holds, add {ended_by}=null.")
    return [*lines, f"Files: {pasteable(job.folder)} ({', '.join(files)})"]
