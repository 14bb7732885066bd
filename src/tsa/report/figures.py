"""The figures of a report. Each function writes PNG and PDF files, and returns their names."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from pandas import DataFrame

from tsa.report.frame import first, split
from tsa.report.leaderboard import TITLES
from tsa.report.losses import LARGEST_DRAWN, loss_by_seconds, pooled_curve
from tsa.report.style import BLUE, GREY, VERMILION, caption, finish, panels
from tsa.report.summary import LOSS_NAMES, compared_rows
from tsa.report.tables import rounded

MOST_BANDS = 8
"""With more rows than this, the bands of the fixed batches would hide every line."""
MOST_COMPARISONS, MOST_TERM_PANELS = 12, 24
GUIDE: dict[str, Any] = {"color": "black", "linewidth": 0.8, "linestyle": ":"}
LAYOUTS = {
    "panels": [("step", "training_loss"), ("step", "zoom"), ("step", "batch_size")],
    "objective_by_step": [("step", "training_loss"), ("step", "zoom")],
    "objective_by_samples": [("cost", "training_loss")],
    "objective_by_seconds": [("seconds", "training_loss")],
    "batch_size_by_step": [("step", "batch_size")],
    "val_loss": [("step", "val_loss"), ("seconds", "val_loss")],
}
"""The x and y columns of each panel."""
AXIS_NAMES = {"step": "update", "cost": "samples", "seconds": "seconds", "batch_size": "batch size"}
AXIS_NAMES |= {"training_loss": "objective", "zoom": "objective", "val_loss": "validation loss"}


def draw_summary(problems: Sequence[DataFrame], folder: Path) -> list[str]:
    """Draw each problem's loss by seconds, and its batch size by samples."""
    shown = problems[:MOST_COMPARISONS]
    with panels(folder / "summary", "Loss over time, and batch size", 2 * len(shown), 2) as grid:
        for left, right, problem in zip(grid[::2], grid[1::2], shown, strict=True):
            rows, column = compared_rows(problem)
            losses = [loss_by_seconds(row["run"], column) for row in rows]
            sizes = [pooled_curve(row["run"], "samples", "batch_size") for row in rows]
            if first(rows[0], "is_baseline") and (final := losses[0]["y"].iloc[-1]) < LARGEST_DRAWN:
                left.axhline(final, label="baseline's final loss", **GUIDE)
            _line_plot(left, rows, losses, column, log_x=False)
            _line_plot(right, rows, sizes, column, log_x=False, bins=30)
            finish(left, first(problem, "title"), "seconds of training", LOSS_NAMES[column], "y")
            finish(right, "", "samples trained on", "batch size", "y")
            left.set_xlim(left=0)
    return ["summary"]


def draw_problem(problem: DataFrame, target: float, folder: Path) -> list[str]:
    """Draw each figure of `LAYOUTS` that the runs have values for."""
    names = [name for name in LAYOUTS if name != "val_loss"]
    names += ["val_loss"] * any(run.metrics["val_loss"].count() for run in problem["run"])
    for name in names:
        with panels(folder / name, first(problem, "title"), len(LAYOUTS[name])) as grid:
            for axes, (x, y) in zip(grid, LAYOUTS[name], strict=True):
                _draw_panel(axes, problem, x, y, target, LAYOUTS[name][0][1])
    # "panels" repeats the two figures by step.
    return [name for name in names if not name.endswith("by_step")] + _draw_terms(problem, folder)


def _draw_panel(axes: Axes, runs: DataFrame, x: str, y: str, target: float, subject: str) -> None:
    rows, name, is_zoom = split(runs, "row"), AXIS_NAMES[y], y == "zoom"
    lengths = runs.groupby("row")["steps"].median().replace(0, math.nan)
    log_x = x != "step" or y == "val_loss" or lengths.max() > 30 * lengths.min()
    curves = [pooled_curve(row["run"], x, subject if is_zoom else y) for row in rows]
    # A subset has an optimum of its own, so it has no gap.
    floor, is_exact = 0, name == "objective" and x != "step" and not runs["on_subset"].any()
    if is_exact and all((curve["low"] > first(runs, "optimum")).all() for curve in curves):
        floor, name = first(runs, "optimum"), "gap to the optimum"
        curves = [curve - [0, floor, floor, floor] for curve in curves]
    if subject == "training_loss" and y != "batch_size" and target > (floor or -math.inf):
        axes.axhline(target - floor, label=f"target {target:g}", **GUIDE)
    _line_plot(axes, rows, curves, subject, log_x)
    title = name.capitalize() + ", zoomed" * is_zoom
    finish(axes, title, AXIS_NAMES[x], name, "x" * bool(log_x) + "y" * (not is_zoom))
    if is_zoom:
        # The zoom is on the range in which most rows spend their second half.
        halves = [curve["y"][curve["x"] >= curve["x"].max() / 2] for curve in curves]
        ends = DataFrame([(half.min(), half.max()) for half in halves], columns=["low", "high"])
        low, high = np.fmin(target, ends["low"].min()), np.fmax(target, ends["high"].median())
        if 1e-9 * abs(low) < high - low < math.inf:
            axes.set_ylim(low - 0.1 * (high - low), high + (high - low))


def _line_plot(
    axes: Axes, rows: list[DataFrame], curves: list[Any], subject: str, log_x: bool, bins: int = 100
) -> None:
    """Draw each row's curve, in the band between its quartiles if it has them."""
    for row, curve in zip(rows, curves, strict=True):
        curve, style = curve.where(curve.abs() < LARGEST_DRAWN), first(row, "style")
        if row["diverged"].any() and len(curve):
            # On its way to diverging, a row would squeeze all the others into one line.
            curve = curve[curve.drop(columns="x").max(axis=1) <= 10 * abs(curve["y"].iloc[0])]
        if len(curve) > 2 and (x := curve["x"].to_numpy())[0] > 0:
            # One median for each bin of x, since the noise would hide the other rows.
            edges = (np.geomspace if log_x else np.linspace)(x[0], x[-1], bins + 1)
            curve = curve.groupby(np.searchsorted(edges, x) + (x == x[-1])).median()
        on_subset = subject == "training_loss" and row["on_subset"].any()
        label = caption(first(row, "label") + " (on a subset)" * bool(on_subset))
        axes.plot(curve["x"], curve["y"], marker="o" * (len(curve) < 6), ms=3, label=label, **style)
        if "low" in curve and not (first(row, "is_fixed") and len(rows) > MOST_BANDS):
            band = curve["x"], curve["low"], curve["high"]
            axes.fill_between(*band, color=style["color"], alpha=0.15, linewidth=0)


def _draw_terms(problem: DataFrame, folder: Path) -> list[str]:
    """Draw Q1 and Q2 for one run of each row that records them, as seeds grow at other steps."""
    recorded = [run.metrics[["Q1", "Q2"]].count().all() for run in problem["run"]]
    if (shown := problem[recorded].drop_duplicates("row").head(MOST_TERM_PANELS)).empty:
        return []
    with panels(folder / "q1_q2", first(problem, "title"), len(shown)) as grid:
        for axes, line in zip(grid, shown.itertuples(), strict=True):
            metrics = line.run.metrics.set_index("step")
            terms = metrics.where((metrics > 0) & (metrics < LARGEST_DRAWN))
            axes.plot(terms["Q1"].dropna(), color=BLUE, label="Q1, the rate term")
            axes.plot(terms["Q2"].dropna(), color=VERMILION, label="Q2, the noise floor")
            grew = metrics.index[metrics["batch_size"].diff(-1) < 0]
            look: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "mew": 0.6}
            axes.plot(grew, np.full(len(grew), 0.025), "k|", label="the batch grows", **look)
            finish(axes, f"{line.label}, seed {line.seed:.0f}", "update", "", "y")
    return ["q1_q2"]


def draw_leaderboard(table: DataFrame, folder: Path) -> list[str]:
    """Draw each schedule's mean ratios to the best fixed batch."""
    rankings = split(table, "measure")
    with panels(folder / "leaderboard", "Ratios to the best fixed batch", len(rankings)) as grid:
        for axes, ranking in zip(grid, rankings, strict=True):
            axes.axhline(1, label="the best fixed batch of each case", **GUIDE)
            _scatter(axes, ranking, "steps_ratio", "gap_ratio", "label")
            measure = first(ranking, "measure")
            finish(axes, TITLES[measure], "ratio of the updates", f"ratio of the {measure}", "xy")
    return ["leaderboard"]


def draw_recipes(boards: Sequence[DataFrame], folder: Path) -> list[str]:
    """Draw each method's final validation loss by its updates, and by its seconds."""
    shown = boards[:MOST_COMPARISONS]
    with panels(folder / "recipes", "Recipes", 2 * len(shown), 2) as grid:
        for left, right, board in zip(grid[::2], grid[1::2], shown, strict=True):
            for axes, cost in ((left, "updates"), (right, "seconds")):
                axes.axhline(first(board, "val_loss"), label="baseline's final loss", **GUIDE)
                _scatter(axes, board, cost, "val_loss", "row")
            title = f"{first(board, 'title')}, {first(board, 'name')}"
            finish(left, title, "updates", "validation loss", "x")
            finish(right, "", "seconds", "")
    return ["recipes"]


def draw_critical(stages: Sequence[DataFrame], stem: Path) -> list[str]:
    """Draw updates against samples for each target, with the fitted trade-off."""
    with panels(stem, first(stages[0], "problem"), len(stages)) as grid:
        for axes, costs in zip(grid, stages, strict=True):
            critical, least = first(costs, "critical_batch_size"), first(costs, "least_updates")
            sizes = np.geomspace(*costs["first_size"][costs["is_fixed"]].agg(["min", "max"]))
            updates = least * (1 + critical / sizes)
            axes.plot(sizes * updates, updates, color=GREY, lw=1, label="fit to the fixed batches")
            if sizes[0] <= critical <= sizes[-1]:
                axes.plot(2 * least * critical, 2 * least, "kx", label="critical batch size")
            _scatter(axes, costs, "samples", "updates", "method")
            title = f"To {first(costs, 'target'):g}: critical batch size {rounded(critical)}"
            finish(axes, title, "samples", "updates", "xy")
    return [stem.name]


def _scatter(axes: Axes, points: DataFrame, x: str, y: str, name: str) -> None:
    """Draw a star for each schedule, and for each fixed batch a dot with its size beside it."""
    for _, point in points[(points[x] < LARGEST_DRAWN) & (points[y] < LARGEST_DRAWN)].iterrows():
        marker, size = ("o", 5) if point["is_fixed"] else ("*", 12)
        label, colour = caption(point[name]), point["style"]["color"]
        axes.plot(point[x], point[y], marker, markersize=size, color=colour, label=label)
        if point["is_fixed"]:
            place: dict[str, Any] = {"xytext": (4, 4), "textcoords": "offset points", "size": 8}
            axes.annotate(f"{point['first_size']:,}", (point[x], point[y]), color=GREY, **place)
