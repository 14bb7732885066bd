"""The figure of TSA's two terms, Q1 and Q2, with the moments at which the batch grew."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from tsa.report.grouping import Problem
from tsa.report.style import (
    BLUE,
    VERMILION,
    caption,
    drawable,
    figure_at,
    finish_axis,
    png_and_pdf,
)
from tsa.runs.reader import Run

NAME = "q1_q2"
MOST_PANELS = 24


def draw_terms(problem: Problem, folder: Path) -> list[str]:
    """Write a panel for each row that records the terms, and return the figure's name, if any.

    A panel shows one run, as seeds may grow at different steps.
    """
    chosen = [(row, next(filter(_has_terms, row.runs), None)) for row in problem.rows]
    shown = [(row, run) for row, run in chosen if run][:MOST_PANELS]
    if not shown:
        return []
    columns = 2 if len(shown) == 4 else min(3, len(shown))
    lines = math.ceil(len(shown) / columns)
    size = (max(6.4, 3.8 * columns), 2.8 * lines + 0.7)
    with figure_at(*png_and_pdf(folder / NAME), size=size) as figure:
        for place, (row, run) in enumerate(shown, start=1):
            axes = figure.add_subplot(lines, columns, place)
            _draw_run(axes, run)
            axes.set_title(caption(f"{row.label}, seed {run.summary.get('seed')}", width=42))
        figure.suptitle(caption(problem.title), x=0.01, ha="left", weight="bold")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return [NAME]


def _has_terms(run: Run) -> bool:
    return all(name in run.metrics and run.metrics[name].count() for name in ("Q1", "Q2"))


def _draw_run(axes: Axes, run: Run) -> None:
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
    finish_axis(axes, "x", "step")
    finish_axis(axes, "y", "", log=True)
