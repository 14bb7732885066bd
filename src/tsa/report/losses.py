"""Loss curves: where one run crosses a target, and one curve for all the seeds of a row."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas import DataFrame

from tsa.runs import layout
from tsa.runs.reader import Run, is_number

COLUMNS = (*layout.COLUMNS, "val_loss", "recipe_steps", "noise_scale", "Q1", "Q2")
TOLERANCE = 1.1
"""A cost is only an upper bound if the true one may be smaller by more than this factor."""
LARGEST_DRAWN = 1e100
"""Past this, the margins and ticks of an axis overflow."""
MOST_POINTS = 2000


def with_all_columns(run: Run, charge_probes: bool) -> Run:
    """Return the run with NaN in each of `COLUMNS` that it lacks, and with three more.

    `cost` is the samples, with the probes if they are charged. `training_loss` is the fuller of
    `objective` and `objective_subset`. `estimate` is the first where known, and else the second.
    """
    metrics = run.metrics.reindex(columns=list(dict.fromkeys(COLUMNS)))
    metrics = metrics.apply(pd.to_numeric, errors="coerce").astype(float)
    if "probe_samples" not in run.metrics and is_number(run.summary.get("probe_samples")):
        metrics["probe_samples"] = run.summary["probe_samples"]
    if is_number(run.summary.get("val_loss")):
        metrics.loc[metrics.index[-1:], "val_loss"] = run.summary["val_loss"]
    metrics["probe_samples"] = metrics["probe_samples"].fillna(0).cummax()
    metrics["cost"] = metrics["samples"] + charge_probes * metrics["probe_samples"]
    whole, subset = metrics["objective"], metrics["objective_subset"]
    metrics["training_loss"] = subset if subset.count() > whole.count() else whole
    metrics["estimate"] = whole.fillna(subset)
    return replace(run, metrics=metrics)


def crossings(runs: DataFrame, target: float, column: str) -> DataFrame:
    """Return each run's line of metrics at which `column` is first at or under `target`.

    It is all inf if there is none. `least_cost` is that of the first update after the evaluation
    before, which is the earliest at which the loss may have crossed.
    """
    names, lines = ["cost", "step", "seconds", "objective"], []
    for run in runs["run"]:
        seen = run.metrics[column].dropna()
        if run.diverged or not (seen <= target).any():
            lines.append([math.inf] * 5)
            continue
        index = (seen <= target).idxmax()
        earliest = max(seen.index[seen.index < index], default=-1) + 1
        lines.append([*run.metrics.loc[index, names], run.metrics["cost"][earliest]])
    return DataFrame(lines, runs.index, [*names, "least_cost"])


def interpolated_cost(costs: np.ndarray, losses: np.ndarray, target: float) -> float:
    """Return the cost at which the line through the points is first at `target`; inf if never."""
    if not len(under := np.flatnonzero(losses <= target)):
        return math.inf
    pair = [under[0], max(0, under[0] - 1)]
    return float(np.interp(target, losses[pair], costs[pair]))


def is_bound(found: DataFrame) -> bool:
    """Return True if the median cost of these crossings is only an upper bound."""
    return bool(found["cost"].median() > TOLERANCE * found["least_cost"].median())


def loss_by_seconds(
    runs: Collection[Run], column: str, pool: Callable[..., Any] = np.median
) -> DataFrame:
    """Return seconds as x and losses as y, pooled at equal fractions of each run's samples.

    The last point is therefore the pooled final value. A run that diverged counts as the worst.
    """
    tables = [run.metrics.dropna(subset=column) for run in runs if not run.diverged]
    if not (tables := [table for table in tables if len(table)]):
        return DataFrame({"x": [0.0], "y": [math.inf]})
    fractions = [table["samples"].to_numpy() / table["samples"].max() for table in tables]
    grid, pairs = _grid(fractions), list(zip(fractions, tables, strict=True))
    seconds = [np.interp(grid, x, table["seconds"]) for x, table in pairs]
    losses = [np.interp(grid, x, table[column]) for x, table in pairs]
    losses += [np.full(len(grid), math.inf) for run in runs if run.diverged]
    return DataFrame({"x": pool(seconds, axis=0), "y": pool(losses, axis=0)})


def seconds_to(loss: float, curve: DataFrame) -> float:
    """Return when a curve from `loss_by_seconds` is first at or under `loss`; inf if never."""
    return float(next(iter(curve["x"][curve["y"] <= loss]), math.inf))


def pooled_curve(runs: Iterable[Run], x_name: str, y_name: str) -> DataFrame:
    """Return x, the median y, and the quartiles low and high, for as long as half the runs last.

    A run that has ended keeps its last value, or counts as the worst if it diverged. Dropping it
    would bend the median toward the slow runs.
    """
    series = []
    for run in runs:
        x, y = run.metrics[run.metrics[y_name].abs() < LARGEST_DRAWN][[x_name, y_name]].to_numpy().T
        if len(x):
            series.append((x, y, math.inf if run.diverged and y_name != "batch_size" else y[-1]))
    if not series:
        return DataFrame(columns=["x", "y", "low", "high"], dtype=float)
    grid = _grid([x for x, _, _ in series])
    values = np.array([np.interp(grid, x, y, right=after) for x, y, after in series])
    # These quartiles are values of runs, so that a diverged one is never averaged in.
    low, high = np.quantile(values, (0.25, 0.75), axis=0, method="nearest")
    return DataFrame({"x": grid, "y": np.median(values, axis=0), "low": low, "high": high})


def _grid(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return the points of all `axes` between their median ends, thinned if there are many."""
    start, end = (np.median([x[index] for x in axes]) for index in (0, -1))
    grid = np.unique(np.clip(np.concatenate(axes), start, max(start, end)))
    spreads = np.linspace(1, len(grid), MOST_POINTS), np.geomspace(1, len(grid), MOST_POINTS)
    return grid[np.unique(np.rint(np.concatenate(spreads)).astype(int)) - 1]
