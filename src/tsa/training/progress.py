"""What a run shows in the terminal."""

import sys
import time
from typing import Any

from tqdm import tqdm

from tsa.runs import layout
from tsa.schedules import Step
from tsa.training.job import Job, shown

_ENDINGS = {
    "reached": "Reached the target",
    "budget": "Finished",
    "diverged": "Diverged",
    "interrupted": "Interrupted",
}


class Progress:
    """A bar of step, batch size, samples and objective. A log file gets it every half minute."""

    def __init__(self, job: Job, steps: int) -> None:
        is_terminal = sys.stderr.isatty()
        self._interval = 0.1 if is_terminal else 30.0
        self._shown = time.monotonic()
        self._objective = "?"
        self._step: Step | None = None
        self._bar = tqdm(
            desc="step",
            total=job.config.stop.steps,
            initial=steps,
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
            self._bar.n = step.number
            self._bar.set_postfix_str(
                f"batch size {step.batch_size:,}, samples {step.samples:,}, "
                f"objective {self._objective}",
                refresh=False,
            )


def closing_lines(job: Job, summary: dict[str, Any], wandb_hint: str | None) -> str:
    folder = shown(job.folder)
    results = [f"last batch size {summary['batch_size']:,}"]
    if summary["objective"] is not None:
        results.insert(0, f"objective {summary['objective']:.6g}")
    if summary["accuracy"] is not None:
        results.append(f"test accuracy {summary['accuracy']:.2%}")
    result = (
        f"{_ENDINGS[summary['status']]} after {summary['steps']:,} steps and "
        f"{summary['samples']:,} samples, in {summary['seconds']:.1f} s: {', '.join(results)}."
    )
    if job.sweep is not None:
        return f"{job.name}: {result}"
    files = ", ".join((layout.METRICS, layout.SUMMARY, layout.CURVES, layout.CHECKPOINT))
    lines = [result, f"Files: {folder} ({files})", wandb_hint]
    if summary["status"] == "interrupted":
        lines.append(f"To go on: tsa-train resume={folder}")
    return "\n".join(line for line in lines if line)
