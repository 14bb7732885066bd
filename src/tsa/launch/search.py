"""What a job gives back to a sweeper that searches, such as Optuna's."""

import math
from typing import Any

from tsa.config.checking import offer
from tsa.config.directions import higher_is_better
from tsa.errors import InputError
from tsa.runs.reader import is_number


def is_search(hydra: Any) -> bool:
    return not hydra.sweeper._target_.endswith(".BasicSweeper")


def direction_of(metric: str) -> str:
    return "maximize" if higher_is_better(str(metric)) else "minimize"


def check_direction(hydra: Any, metric: str) -> None:
    if "accuracy" in metric and _direction(hydra, metric) == "minimize":
        raise InputError(
            f"The search would look for the lowest {metric}. Set hydra.sweeper.direction=maximize."
        )


def job_score(summary: dict[str, Any], metric: str, hydra: Any) -> float:
    """The metric's last value. A job that failed or diverged has the worst that there can be."""
    scores = {**summary.get("metrics", {}), **summary}
    is_finished = summary.get("status") in ("reached", "budget")
    if is_finished and is_number(scores.get(metric)):
        return float(scores[metric])
    if is_finished and is_search(hydra):
        advice = " For a validation set, give data.val=0.1." if metric.startswith("val") else ""
        names = (name for name, value in scores.items() if is_number(value) and name != "format")
        raise InputError(
            f"optimized_metric={metric}, but the run has no such value.{advice} "
            + offer(metric, names, "names")
        )
    return -math.inf if _direction(hydra, metric) == "maximize" else math.inf


def _direction(hydra: Any, metric: str) -> str:
    direction = hydra.sweeper.get("direction") or direction_of(metric)
    return str(getattr(direction, "name", direction))
