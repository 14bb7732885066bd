"""One curve for a row's seeds: their median, between their quartiles."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pandas import DataFrame

from tsa.report.budgets import samples_used
from tsa.report.grouping import Row
from tsa.report.style import LARGEST_DRAWN, drawable
from tsa.runs.reader import is_number

POINTS = 2000
"""The most that are taken evenly along a curve, and again for a logarithmic axis."""


class Curve(NamedTuple):
    x: np.ndarray
    median: np.ndarray
    low: np.ndarray
    high: np.ndarray


class TimedLoss(NamedTuple):
    """A row's loss as it went on. It has at least one point, which is its end."""

    seconds: np.ndarray
    loss: np.ndarray

    def seconds_to(self, loss: float) -> float:
        """When it was first found at or under `loss`; inf if never."""
        return float(next(iter(self.seconds[self.loss <= loss]), math.inf))


def loss_by_seconds(row: Row, column: str, pool: Callable[..., Any] = np.median) -> TimedLoss:
    """Seeds are pooled at equal shares of their samples, so it ends at the pooled final values."""
    series = []
    for run in (run for run in row.runs if len(run.metrics) and not run.diverged):
        names = ["samples", "seconds", column]
        samples, seconds, loss = np.array(run.metrics.reindex(columns=names), float).T
        if is_number(run.summary.get(column)):
            loss[-1] = run.summary[column]
        known = np.append(~np.isnan(loss[:-1]), True)
        series.append((samples[known] / max(1, samples[-1]), seconds[known], loss[known]))
    if not series:
        return TimedLoss(np.zeros(1), np.full(1, math.inf))
    grid = _grid([shares for shares, _, _ in series])
    times, losses = ([np.interp(grid, each[0], each[part]) for each in series] for part in (1, 2))
    losses += [np.full(len(grid), math.inf)] * (len(row.runs) - len(series))
    return TimedLoss(pool(times, axis=0), pool(losses, axis=0))


def first_size(row: Row) -> int:
    return max(run.metrics["batch_size"].iloc[0] if len(run.metrics) else 0 for run in row.runs)


def objective_column(row: Row) -> str:
    """`objective`, unless the estimate on a subset draws a fuller curve for every run."""
    fuller = all(
        "objective_subset" in run.metrics
        and run.metrics["objective_subset"].count() > run.metrics["objective"].count()
        for run in row.runs
    )
    return "objective_subset" if fuller else "objective"


def pooled_curve(row: Row, x_name: str, y_name: str, charge_probes: bool = False) -> Curve:
    """Column `y_name` by `x_name`, for as long as half of the runs went on.

    A run that has ended keeps its last value, or counts as the worst if it diverged. Dropping it
    would bend the median toward the slow runs.
    """
    series = []
    for run in row.runs:
        if y_name not in run.metrics:
            continue
        x = samples_used(run, charge_probes) if x_name == "samples" else run.metrics[x_name]
        x, y = drawable(x), drawable(run.metrics[y_name])
        known = ~np.isnan(y)
        lost = run.diverged and y_name != "batch_size"
        if known.any():
            series.append((x[known], y[known], LARGEST_DRAWN if lost else y[known][-1]))
    if not series:
        return Curve(*np.empty((4, 0)))
    grid = _grid([x for x, _, _ in series])
    values = np.array([np.interp(grid, x, y, right=after) for x, y, after in series])
    # Quartiles that are values of runs, so that a diverged one is never averaged in.
    low, high = (np.quantile(values, q, axis=0, method="nearest") for q in (0.25, 0.75))
    middle = np.median(values, axis=0)
    middle[middle >= LARGEST_DRAWN / 2] = np.nan
    return Curve(grid, middle, drawable(low), drawable(high))


def binned(curve: Curve, log: bool, bins: int = 100) -> Curve:
    """`curve` with one point, the median, for each of the equal bins of its axis that has any.

    The noise from step to step would fill a figure with ink, and hide one row behind another.
    """
    if len(curve.x) < 3 or curve.x[0] <= 0:
        return curve
    edges = (np.geomspace if log else np.linspace)(curve.x[0], curve.x[-1], bins + 1)
    points = DataFrame(curve._asdict()).groupby(np.searchsorted(edges, curve.x)).median()
    # So that a line goes as far as its runs did.
    points.iloc[-1, 0] = curve.x[-1]
    return Curve(*points.to_numpy().T)


def _grid(axes: Sequence[np.ndarray]) -> np.ndarray:
    start, end = (np.median([x[index] for x in axes]) for index in (0, -1))
    grid = np.unique(np.clip(np.concatenate(axes), start, max(start, end)))
    if len(grid) <= 2 * POINTS:
        return grid
    spreads = np.linspace(1, len(grid), POINTS), np.geomspace(1, len(grid), POINTS)
    return grid[np.unique(np.rint(np.concatenate(spreads)).astype(int)) - 1]
