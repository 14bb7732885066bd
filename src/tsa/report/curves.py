"""A run's own picture: its objective and its batch size by update."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from pandas import DataFrame

from tsa.report.style import BLUE, COLOURS, VERMILION, drawable, figure_at, finish_axis
from tsa.runs import layout
from tsa.runs.reader import read_metrics

MOST_POINTS = 4000


def draw_run(folder: Path) -> None:
    """Write the folder's curves.png, from its metrics.csv alone."""
    metrics = read_metrics(folder)
    with figure_at(folder / layout.CURVES, size=(9, 3.2)) as figure:
        left, right = figure.subplots(1, 2, sharex=True)
        _draw_objective(left, metrics)
        _draw_batch_size(right, metrics)
        for axes in (left, right):
            finish_axis(axes, "x", "update")


def _draw_objective(axes: Axes, metrics: DataFrame) -> None:
    steps, loss = _points(metrics, "loss")
    axes.plot(steps, loss, color="#BBBBBB", linewidth=0.6, label="loss of the batch")
    steps, objective = _points(metrics, "objective")
    subset_steps, estimate = _points(metrics, "objective_subset")
    sparse = len(estimate) > len(objective)
    if sparse:
        axes.plot(subset_steps, estimate, color=BLUE, label="objective, on a fixed subset")
    marker = "o" if sparse or len(objective) < 10 else ""
    line = "none" if sparse else "-"
    if len(objective):
        axes.plot(steps, objective, color=BLUE, ls=line, marker=marker, ms=3, label="objective")
    val_steps, val_loss = _points(metrics, "val_loss")
    if len(val_loss):
        dots = "o" if len(val_loss) < 30 else ""
        axes.plot(val_steps, val_loss, color=COLOURS[2], marker=dots, ms=3, label="validation loss")

    curve = np.concatenate([objective, estimate, val_loss])
    if len(curve) >= 10 and curve.min() > 0:
        # One sample's loss can be 0, or far under the objective, and would flatten the curve.
        axes.dataLim.intervaly = (curve.min() / 1.5, curve.max() * 1.2)
    finish_axis(axes, "y", "objective", log=True)
    last = f", {objective[-1]:.4g} at update {steps[-1]:,}" if len(objective) else ""
    axes.set_title(f"Objective{last}")
    axes.legend(loc="upper right")


def _draw_batch_size(axes: Axes, metrics: DataFrame) -> None:
    steps, sizes = _points(metrics, "batch_size")
    marker = "o" if len(steps) == 1 else ""
    axes.plot(steps, sizes, color=VERMILION, drawstyle="steps-post", marker=marker, ms=3)
    finish_axis(axes, "y", "batch size", log=len(sizes) > 0 and sizes.max() > 500 * sizes.min())
    if axes.get_yscale() == "linear":
        axes.fill_between(steps, sizes, step="post", color=VERMILION, alpha=0.1, linewidth=0)
        axes.set_ylim(bottom=0)
    samples = metrics["samples"].iloc[-1] if len(metrics) else 0
    axes.set_title(f"Batch size, {samples:,} samples in all")


def _points(metrics: DataFrame, column: str) -> tuple[np.ndarray, np.ndarray]:
    """The steps at which a column has a value, and the values; thinned if there are many."""
    if column not in metrics:
        return np.empty(0), np.empty(0)
    values = drawable(metrics[column])
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) > MOST_POINTS:
        spread = rows[np.linspace(0, len(rows) - 1, MOST_POINTS).astype(int)]
        rows = np.union1d(spread, [np.nanargmin(values), np.nanargmax(values)])
    return metrics["step"].to_numpy()[rows], values[rows]
