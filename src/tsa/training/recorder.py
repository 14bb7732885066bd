"""Everything that only the first process does: the run folder, W&B and the terminal."""

import math
import platform
import sys
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from pytorch_lightning import Trainer
from tqdm import tqdm

from tsa.config.schema import LightningLogger, Stop
from tsa.errors import InputError
from tsa.optim.summary import Summary
from tsa.report.curves import draw_run
from tsa.runs import layout
from tsa.runs.reader import read_summary
from tsa.runs.writer import MetricsFile, RunWriter
from tsa.schedules import Step
from tsa.training.evaluation import Evaluation
from tsa.training.job import Job, pasteable
from tsa.training.stopping import Counters
from tsa.training.tracking import Tracker

_PACKAGES = ("tsa", "torch", "pytorch-lightning", "hydra-core", "torchmetrics", "numpy", "wandb")
_OF_COUNTERS = ("batch_size", "samples", "probe_samples", "recipe_steps")
_LOGGERS_EVERY = 20
_LOG_FILE_SECONDS = 30
_ENDINGS = {
    "reached": "Reached the target of stop.loss",
    "budget": "Finished",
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
    """Made once nothing is left to refuse, as it is the first to change a resumed run's folder."""

    def __init__(
        self, job: Job, counters: Counters, schedule_columns: list[str], trainer: Trainer
    ) -> None:
        self._job = job
        self._writer = writer = RunWriter(job.folder)
        keeps_recipe = counters.recipe_steps is not None
        extra = [name for name in schedule_columns if name not in layout.COLUMNS]
        extra += ["recipe_steps"] if keeps_recipe else []
        self._columns = [*layout.COLUMNS, *extra]
        self._metrics = MetricsFile(job.folder, extra, counters.steps)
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
        self._row: dict[str, Any] = {}
        self._usual_names: set[str] = set()
        self._amended: dict[str, float] = {}
        self._objective = "?"
        # A growing batch leaves the updates in an epoch unknown.
        steps = trainer.estimated_stepping_batches if keeps_recipe else trainer.max_steps
        is_terminal = sys.stderr.isatty()
        self._bar = tqdm(
            desc="step",
            total=steps if 0 < steps < math.inf else None,
            initial=trainer.global_step,
            mininterval=0.1 if is_terminal else _LOG_FILE_SECONDS,
            maxinterval=math.inf,
            miniters=0,
            dynamic_ncols=is_terminal,
            leave=job.sweep is None,
            disable=job.sweep is not None and not is_terminal,
            bar_format="{desc} {n_fmt}/{total_fmt} |{bar:12}| {elapsed}{postfix}",
        )

    def record(
        self, step: Step, counters: Counters, found: Evaluation, of_schedule: dict[str, float]
    ) -> None:
        self._track_row()
        values = {
            **{name: float(x) for name, x in of_schedule.items() if x is not None and x == x},
            **{name: getattr(counters, name) for name in _OF_COUNTERS},
            **found._asdict(),
            "step": step.number,
            "step_size": step.step_size,
            "loss": step.loss,
            "seconds": round(counters.seconds, 6),
        }
        self._row = {name: values.get(name) for name in self._columns}
        self._metrics.append(list(self._row.values()))
        self._show(self._row)
        self._bar.update(counters.global_step - self._bar.n)

    def amend(self, values: dict[str, float]) -> None:
        """Add to the last row what came after its update."""
        if values and self._metrics.has_rows:
            self._metrics.amend(values)
            self._amended.update(values)
            if self._row:
                self._show(self._row | values)

    def before_checkpoint(self) -> None:
        """A checkpoint must never be ahead of the rows."""
        self._metrics.flush(to_disk=True)

    def finish(self, results: dict[str, Any]) -> None:
        """Write the summary last, as it is what marks a run as finished."""
        self._track_row(is_last=True)
        for logger in self._loggers:
            logger.finalize("success")
        self._bar.close()
        self._metrics.close()
        summary = {**results, "config": self._job.values(), "versions": _versions()}
        try:
            draw_run(self._job.folder)
        except Exception as error:
            print(f"Warning: {layout.CURVES} could not be drawn: {error}", file=sys.stderr)
        self._writer.write_summary(summary)
        self._tracker.finish(results)
        print(_closing_lines(self._job, summary, self._tracker.hint), flush=True)

    def abandon(self) -> None:
        """After an error: keep the rows that there are, and close W&B's run."""
        self._bar.close()
        with suppress(OSError, ValueError):
            self._metrics.close()
        self._tracker.finish({})

    def _track_row(self, is_last: bool = False) -> None:
        """The logger gets the last row once that is complete."""
        row, amended, self._amended = self._row, self._amended, {}
        if not row:
            return
        # A value that the row before lacks is an epoch's, which thinning must not lose.
        is_notable = is_last or not amended.keys() <= self._usual_names
        self._usual_names = amended.keys() - layout.SCORES
        is_notable |= row["objective"] is not None or row["objective_subset"] is not None
        values = row | amended
        self._tracker.log(values, is_notable)
        for logger in self._loggers if is_notable or row["step"] % _LOGGERS_EVERY == 0 else ():
            # Lightning has given it what was logged, and counts its steps from 0.
            own = {name: values[name] for name in layout.COLUMNS[1:] if values[name] is not None}
            logger.log_metrics(own, step=values.get("recipe_steps", row["step"]) - 1)

    def _show(self, row: dict[str, Any]) -> None:
        if row["objective"] is not None:
            self._objective = f"{row['objective']:.5g}"
        elif row["objective_subset"] is not None:
            self._objective = f"about {row['objective_subset']:.2g}"
        sizes = f"batch size {row['batch_size']:,}, samples {row['samples']:,}"
        self._bar.set_postfix_str(f"{sizes}, objective {self._objective}", refresh=False)


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions


def _closing_lines(job: Job, summary: dict[str, Any], wandb_hint: str | None) -> str:
    steps = f"{summary['steps']:,} steps"
    if summary.get("recipe_steps"):
        steps = f"{summary['steps']:,} updates for {summary['recipe_steps']:,} recipe steps,"
    ending = _ENDINGS[summary["status"]]
    if summary["status"] == "budget" and summary.get("stopped_by"):
        ending += f" by {summary['stopped_by']}"
    result = (
        f"{ending} after {steps} and {summary['samples']:,} samples, in "
        f"{summary['seconds']:.1f} s: {', '.join(_results(summary))}."
    )
    if summary.get("recipe_steps") and summary["accumulation"]:
        result += f"\n{Summary(**summary['accumulation'])}"
    if job.sweep is not None:
        return f"{job.name}: {result}"
    lines, files = [result], [layout.METRICS, layout.SUMMARY, layout.CURVES, layout.CHECKPOINT]
    if best := summary.get("best"):
        lines.append(f"Best {best['monitor']}: {best['value']:.6g}, at step {best['step']:,}.")
        files.append(layout.BEST_CHECKPOINT)
    lines += [
        f"{title} error in the target's units: RMSE {summary[f'{split}_rmse']:.6g}, "
        f"MAE {summary[f'{split}_mae']:.6g}."
        for split, title in (("train", "Training"), ("val", "Validation"), ("test", "Test"))
        if f"{split}_rmse" in summary
    ]
    lines.append(_unmet_rule(job.config.stop, summary))
    lines += [f"Files: {pasteable(job.folder)} ({', '.join(files)})", wandb_hint or ""]
    if summary["status"] == "interrupted":
        lines.append(f"To go on: tsa-train resume={pasteable(job.folder)}")
    return "\n".join(line for line in lines if line)


def _unmet_rule(stop: Stop, summary: dict[str, Any]) -> str:
    """For a run that one length has ended before another rule that was asked for."""
    ended_by = summary.get("stopped_by")
    unmet = [
        f"stop.{key}={limit}"
        for key in ("steps", "samples", "epochs")
        if (limit := getattr(stop, key))
        and limit > ((key == "steps" and summary.get("recipe_steps")) or summary[key])
    ]
    unmet += [] if stop.loss is None else [f"stop.loss={stop.loss:g}"]
    if not unmet or ended_by not in ("stop.steps", "stop.samples", "stop.epochs"):
        return ""
    return f"That was before {' and '.join(unmet)}. To go further, add {ended_by}=null."


def _results(summary: dict[str, Any]) -> list[str]:
    tested = "test_accuracy" if summary.get("test_accuracy") is not None else "test_loss"
    shown = [
        name
        for name in ("objective", "val_loss", "val_accuracy", tested)
        if summary.get(name) is not None
    ]
    results = [_RESULTS[name].format(summary[name]) for name in shown]
    named = (
        f"{split}_{name}" for name in summary["config"]["metrics"] for split in ("val", "test")
    )
    results += [f"{name} {summary[name]:.4g}" for name in named if name in summary]
    return [*results, f"last batch size {summary['batch_size']:,}"]
