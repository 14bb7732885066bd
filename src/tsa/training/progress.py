"""What a run shows in the terminal."""

import math
import sys
import time
from typing import Any

from tqdm import tqdm

from tsa.config.schema import Stop
from tsa.optim.summary import Summary
from tsa.runs import layout
from tsa.schedules import Step
from tsa.training.job import Job, pasteable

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


class Progress:
    """A bar of step, batch size, samples and objective. A log file gets it every half minute."""

    def __init__(
        self, job: Job, steps: int, trainer: Any = None, keeps_recipe: bool = False
    ) -> None:
        self._trainer = trainer
        is_terminal = sys.stderr.isatty()
        self._interval = 0.1 if is_terminal else 30.0
        self._shown = time.monotonic()
        self._objective = "?"
        self._step: Step | None = None
        self._bar = tqdm(
            desc="step",
            total=job.config.stop.steps if trainer is None else _total(trainer, keeps_recipe),
            initial=steps if trainer is None else trainer.global_step,
            mininterval=0,
            miniters=0,
            dynamic_ncols=is_terminal,
            leave=job.sweep is None,
            disable=job.sweep is not None and not is_terminal,
            bar_format="{desc} {n_fmt}/{total_fmt} |{bar:12}| {elapsed}{postfix}",
        )

    def update(self, step: Step, objective: float | None, estimate: float | None) -> None:
        self._step = step
        if objective is not None:
            self._objective = f"{objective:.5g}"
        elif estimate is not None:
            self._objective = f"about {estimate:.2g}"
        if time.monotonic() - self._shown > self._interval:
            self._shown = time.monotonic()
            self._describe()
            self._bar.refresh()

    def close(self) -> None:
        self._describe()
        self._bar.close()

    def _describe(self) -> None:
        if (step := self._step) is not None:
            self._bar.n = step.number if self._trainer is None else self._trainer.global_step
            self._bar.set_postfix_str(
                f"batch size {step.batch_size:,}, samples {step.samples:,}, "
                f"objective {self._objective}",
                refresh=False,
            )


def _total(trainer: Any, counts_recipe_steps: bool) -> int | None:
    """A growing batch leaves the updates in an epoch unknown."""
    steps = trainer.estimated_stepping_batches if counts_recipe_steps else trainer.max_steps
    return steps if 0 < steps < math.inf else None


def closing_lines(job: Job, summary: dict[str, Any], wandb_hint: str | None) -> str:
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
    return [*results, f"last batch size {summary['batch_size']:,}"]
