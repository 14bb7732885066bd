"""Loss and accuracy on the validation and test sets, pooled over a row's seeds."""

import math
from collections.abc import Sequence
from statistics import median

from tsa.runs.reader import Run, is_number

SCORES = ("val_loss", "val_accuracy", "test_loss", "test_accuracy")


def pooled_scores(runs: Sequence[Run]) -> dict[str, float]:
    """Each score's median, in which a diverged run is the worst; NaN if no run has it."""
    scores = {}
    for name in SCORES:
        values = [_score(run, name) for run in runs if not run.diverged]
        known = [value for value in values if value is not None]
        worst = [math.inf if name.endswith("loss") else 0.0] * (len(runs) - len(values))
        scores[name] = median(known + worst) if known else math.nan
    return scores


def _score(run: Run, name: str) -> float | None:
    value = run.summary.get(name)
    if value is None and name == "test_accuracy":
        value = run.summary.get("accuracy")
    return value if is_number(value) else None
