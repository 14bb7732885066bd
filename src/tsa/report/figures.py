"""A problem's figures: the objective, the batch size, the validation loss, and TSA's two terms."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from tsa.report.colours import Styles
from tsa.report.grouping import Problem
from tsa.report.pooling import Curve, binned, objective_column, pooled_curve
from tsa.report.style import (
    BLUE,
    DASHES,
    VERMILION,
    caption,
    drawable,
    figure_at,
    finish_axis,
    png_and_pdf,
)
from tsa.report.tables import width_of
from tsa.runs.reader import Run

MOST_BANDS = 8
"""With more rows than this, the bands of the fixed batches would hide every line."""
TARGET_STYLE: dict[str, Any] = {"color": "black", "linewidth": 0.8, "linestyle": DASHES[3]}
MOST_PANELS = 24


def draw_problem(
    problem: Problem, styles: Styles, target: float | None, charge_probes: bool, folder: Path
) -> list[str]:
    """Write the figures into `folder`, and return the names of those that have a line to show."""
    panels = Panels(problem, styles, target, charge_probes)
    layouts: dict[str, list[Callable[[Axes], None]]] = {
        "panels": [panels.objective, panels.zoom, panels.batch_size],
        "objective_by_step": [panels.objective, panels.zoom],
        "objective_by_samples": [partial(panels.progress, "samples")],
        "objective_by_seconds": [partial(panels.progress, "seconds")],
        "batch_size_by_step": [panels.batch_size],
    }
    if any("val_loss" in run.metrics and run.metrics["val_loss"].count() for run in problem.runs):
        layouts["val_loss"] = [partial(panels.validation, cost) for cost in ("step", "seconds")]
    for name, draws in layouts.items():
        legend = panels.legend(with_target=name not in ("batch_size_by_step", "val_loss"))
        size, placing = _room_for(len(draws), legend[1])
        with figure_at(*png_and_pdf(folder / name), size=size) as figure:
            for place, draw in enumerate(draws, start=1):
                draw(figure.add_subplot(1, len(draws), place))
            figure.suptitle(caption(problem.title), x=0.01, ha="left", weight="bold")
            figure.legend(*legend, **placing)
    has_line = any(len(curve.x) > 1 for curve in panels.by_step)
    return [name for name in layouts if has_line or name in ("batch_size_by_step", "val_loss")]


def _room_for(panels: int, legend: Sequence[str]) -> tuple[tuple[float, float], dict[str, Any]]:
    """A figure's size in inches, and its legend's place: beside one panel, and under several."""
    column_width = 0.7 + 0.062 * max(map(width_of, legend))
    if panels == 1:
        columns = math.ceil(len(legend) / 30)
        height = max(3.6, 0.6 + 0.18 * math.ceil(len(legend) / columns))
        return (5 + columns * column_width, height), {
            "loc": "outside right center",
            "ncols": columns,
        }
    width = 3.8 * panels
    columns = max(1, min(len(legend), int(width / column_width)))
    height = 3.5 + 0.18 * math.ceil(len(legend) / columns)
    return (width, height), {"loc": "outside lower center", "ncols": columns}


class Panels:
    """Draws each kind of panel on the axes that it is given."""

    def __init__(
        self, problem: Problem, styles: Styles, target: float | None, charge_probes: bool
    ) -> None:
        self.rows, self.optimum = problem.rows, problem.optimum
        self.target, self.charge_probes = target, charge_probes
        self.styles = [styles[row] for row in self.rows]
        self.columns = [objective_column(row) for row in self.rows]
        self.sizes = [pooled_curve(row, "step", "batch_size") for row in self.rows]
        lengths = [curve.x[-1] for curve in self.sizes if len(curve.x)] or [1]
        self.log_steps = max(lengths) > 30 * min(lengths)
        self.by_step = self._objectives("step", self.log_steps)

    def objective(self, axes: Axes) -> None:
        self._draw(axes, self.by_step, self.target)
        finish_axis(axes, "x", "update", log=self.log_steps)
        finish_axis(axes, "y", "objective", log=True)
        axes.set_title("Objective")

    def zoom(self, axes: Axes) -> None:
        """The objective in the range where most rows spend their second half."""
        self._draw(axes, self.by_step, self.target)
        finish_axis(axes, "x", "update", log=self.log_steps)
        finish_axis(axes, "y", "objective")
        axes.set_title("Objective, zoomed")
        late = [curve.median[curve.x >= curve.x[-1] / 2] for curve in self.by_step if len(curve.x)]
        late = [values[~np.isnan(values)] for values in late if not np.isnan(values).all()]
        if late:
            marks = [] if self.target is None else [self.target]
            low = min([*marks, *(values.min() for values in late)])
            span = 2 * (max([*marks, np.median([values.max() for values in late])]) - low)
            if span > 1e-9 * abs(low):
                axes.set_ylim(low - 0.06 * span, low + span)

    def batch_size(self, axes: Axes) -> None:
        self._draw(axes, self.sizes, None, steps=True)
        finish_axis(axes, "x", "update", log=self.log_steps)
        finish_axis(axes, "y", "batch size", log=True)
        axes.set_title("Batch size")

    def progress(self, cost: str, axes: Axes) -> None:
        """The gap by samples or by seconds, or the objective where the gap is not known."""
        curves, target, name = self._objectives(cost, log=True), self.target, "objective"
        # A subset has an optimum of its own.
        if self.optimum is not None and "objective_subset" not in self.columns:
            floor = self.optimum
            gaps = [Curve(curve.x, *(y - floor for y in curve[1:])) for curve in curves]
            if not any((gap.low <= 0).any() for gap in gaps):
                curves, name = gaps, "objective − optimum"
                target = target - floor if target is not None and target > floor else None
        self._draw(axes, curves, target)
        charged = cost == "samples" and self.charge_probes
        finish_axis(axes, "x", "samples, with probes" if charged else cost, log=True)
        finish_axis(axes, "y", name, log=True)

    def validation(self, cost: str, axes: Axes) -> None:
        curves = [binned(pooled_curve(row, cost, "val_loss"), log=True) for row in self.rows]
        self._draw(axes, curves, None)
        finish_axis(axes, "x", "update" if cost == "step" else cost, log=True)
        finish_axis(axes, "y", "validation loss", log=True)

    def legend(self, with_target: bool) -> tuple[list[Line2D], list[str]]:
        styles = list(self.styles)
        texts = [
            caption(row.label) + (" (on a subset)" if with_target and name != "objective" else "")
            for row, name in zip(self.rows, self.columns, strict=True)
        ]
        if with_target and self.target is not None:
            styles.append(TARGET_STYLE)
            texts.append(f"target {self.target:g}")
        return [Line2D([], [], **style) for style in styles], texts

    def _objectives(self, x_name: str, log: bool) -> list[Curve]:
        return [
            binned(pooled_curve(row, x_name, column, self.charge_probes), log)
            for row, column in zip(self.rows, self.columns, strict=True)
        ]

    def _draw(
        self, axes: Axes, curves: Sequence[Curve], target: float | None, steps: bool = False
    ) -> None:
        for row, curve, style in zip(self.rows, curves, self.styles, strict=True):
            marker = "o" if len(curve.x) < 6 else ""
            joint = "steps-post" if steps else "default"
            axes.plot(curve.x, curve.median, marker=marker, ms=3, drawstyle=joint, **style)
            if len(row.runs) > 1 and not (row.uses("constant") and len(self.rows) > MOST_BANDS):
                band = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
                axes.fill_between(
                    curve.x, curve.low, curve.high, step="post" if steps else None, **band
                )
        if target is not None:
            axes.axhline(target, **TARGET_STYLE)
        # A row on its way to diverging would squeeze all the others into one line.
        sound = [
            np.nanmax(curve.median, initial=0)
            for row, curve in zip(self.rows, curves, strict=True)
            if not any(run.diverged for run in row.runs)
        ]
        low, high = axes.dataLim.intervaly
        if not steps and low < 10 * max(sound, default=0) < high and any(sound):
            axes.dataLim.intervaly = (low, 10 * max(sound))


def draw_terms(problem: Problem, folder: Path) -> list[str]:
    """Write a panel for each row that records Q1 and Q2, and return the figure's name, if any.

    A panel shows one run, as seeds may grow at different steps.
    """
    chosen = [(row, next(filter(_has_terms, row.runs), None)) for row in problem.rows]
    shown = [(row, run) for row, run in chosen if run][:MOST_PANELS]
    if not shown:
        return []
    columns = 2 if len(shown) == 4 else min(3, len(shown))
    lines = math.ceil(len(shown) / columns)
    size = (max(6.4, 3.8 * columns), 2.8 * lines + 0.7)
    with figure_at(*png_and_pdf(folder / "q1_q2"), size=size) as figure:
        for place, (row, run) in enumerate(shown, start=1):
            axes = figure.add_subplot(lines, columns, place)
            _draw_terms(axes, run)
            axes.set_title(caption(f"{row.label}, seed {run.summary.get('seed')}", width=42))
        figure.suptitle(caption(problem.title), x=0.01, ha="left", weight="bold")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return ["q1_q2"]


def _has_terms(run: Run) -> bool:
    return all(name in run.metrics and run.metrics[name].count() for name in ("Q1", "Q2"))


def _draw_terms(axes: Axes, run: Run) -> None:
    steps = run.metrics["step"].to_numpy()
    for name, meaning, colour in (("Q1", "rate term", BLUE), ("Q2", "noise floor", VERMILION)):
        values = drawable(run.metrics[name])
        known = values > 0
        axes.plot(steps[known], values[known], color=colour, label=f"{name}, the {meaning}")
    grew = steps[:-1][np.diff(run.metrics["batch_size"]) > 0]
    axes.plot(
        grew,
        np.full(len(grew), 0.025),
        "|",
        color="black",
        markeredgewidth=0.6,
        transform=axes.get_xaxis_transform(),
        label="the batch grows",
    )
    finish_axis(axes, "x", "update")
    finish_axis(axes, "y", "", log=True)
