"""The part of a report that gives the critical batch size: its tables, its CSV and its figure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tsa.report.colours import Styles
from tsa.report.critical_batch import SCALE, Cost, RateSweep, TradeOff, scale_of
from tsa.report.grouping import Row
from tsa.report.labels import kind
from tsa.report.pooling import first_size
from tsa.report.style import GREY, caption, figure_at, finish_axis, png_and_pdf
from tsa.report.tables import bullets, csv_table, markdown, markdown_table, rounded, whole

EXPLANATION = (
    "A batch of the critical size takes twice the fewest updates, and twice the fewest samples. "
    "Each method has its best rate for each target. The last column sets its samples against "
    "those that the fitted curve of the fixed batches gives for as many updates."
)


@dataclass(frozen=True)
class Line:
    """Of critical_batch.csv: a method at a target, with that target's fit."""

    problem: str
    stage: str
    target: float
    critical_batch_size: float
    critical_batch_size_low: float
    critical_batch_size_high: float
    least_updates: float
    noise_scale: float
    method: str
    rate_scale: float
    updates: float
    samples: float
    samples_ratio: float


def critical_files(sweeps: Sequence[RateSweep]) -> dict[str, str]:
    lines = [line for sweep in sweeps for line in _lines(sweep)]
    return {"critical_batch.csv": csv_table(Line, lines)} if lines else {}


def critical_section(sweep: RateSweep) -> list[str]:
    blocks = [f"## Critical batch size: {markdown(_title(sweep))}"]
    if sweep.trade_offs:
        header = ["target", "objective", "critical batch size", "95% interval", "noise scale"]
        blocks.append(
            markdown_table([*header, "fewest updates"], map(_fit_cells, sweep.trade_offs))
        )
        cells = []
        for found in sweep.trade_offs:
            cells.append([f"to {found.target:g}"])
            cells += [_cells(line) for line in _lines(sweep) if line.stage == found.stage]
        header = ["method", "rate scale", "updates", "samples", "samples over the curve's"]
        blocks += [markdown_table(header, cells), EXPLANATION]
    return [*blocks, bullets(sweep.notes)] if sweep.notes else blocks


def _title(sweep: RateSweep) -> str:
    return f"{sweep.problem.title}, {kind(sweep.methods[0][0].settings, 'optimizer') or 'sgd'}"


def _name(cost: Cost) -> str:
    if cost.row.uses("constant"):
        return f"batch {first_size(cost.row):,}"
    implied = (SCALE, "trainer.accumulate_grad_batches")
    return " ".join(word for word in cost.row.label.split() if not word.startswith(implied))


def _lines(sweep: RateSweep) -> list[Line]:
    return [
        Line(
            *(_title(sweep), found.stage, found.target, found.critical, *found.interval),
            *(found.least_updates, found.noise_scale, _name(cost), scale_of(cost.row)),
            *(cost.updates, cost.samples, cost.samples / found.samples_of_fixed(cost.updates)),
        )
        for found in sweep.trade_offs
        for cost in (*found.adaptive, *found.fixed)
    ]


def _fit_cells(found: TradeOff) -> list[str]:
    interval = "" if math.isnan(found.interval[0]) else " to ".join(map(rounded, found.interval))
    cells = [found.stage, f"{found.target:g}", rounded(found.critical), interval]
    return [*cells, rounded(found.noise_scale), rounded(found.least_updates)]


def _cells(line: Line) -> list[str]:
    ratio = f"{line.samples_ratio:.2f}" if line.samples_ratio else "fewer updates than any"
    ratio = "" if line.method.startswith("batch ") else ratio
    return [line.method, f"{line.rate_scale:g}", rounded(line.updates), whole(line.samples), ratio]


def draw_critical(sweep: RateSweep, styles: Styles, stem: Path) -> None:
    """`styles` has one row of each method, whose colour serves all its rates."""
    of_run = {run: style for row, style in styles.items() for run in row.runs}
    colours: dict[Row, Any] = {}
    for method in sweep.methods:
        shown = next(of_run[row.runs[0]] for row in method if row.runs[0] in of_run)
        colours |= dict.fromkeys(method, shown["color"])
    count = len(sweep.trade_offs)
    with figure_at(*png_and_pdf(stem), size=(2.6 + 3.3 * count, 3.9)) as figure:
        panels = figure.subplots(1, count, squeeze=False)[0]
        for axes, found in zip(panels, sweep.trade_offs, strict=True):
            _draw_curve(axes, found)
            for cost in (*found.adaptive, *found.fixed):
                point, colour = (cost.samples, cost.updates), colours[cost.row]
                if cost in found.adaptive:
                    axes.plot(*point, "*", ms=12, color=colour, label=caption(_name(cost), 40))
                    continue
                axes.plot(*point, "o", ms=5, color=colour)
                size = f"{first_size(cost.row):,}"
                axes.annotate(size, point, (4, 4), textcoords="offset points", color=GREY, size=8)
            finish_axis(axes, "x", "samples", log=True)
            finish_axis(axes, "y", "updates", log=True)
        figure.suptitle(caption(_title(sweep)), x=0.01, ha="left", weight="bold")
        lines = {line.get_label(): line for axes in panels for line in axes.lines}
        legend = [line for label, line in lines.items() if not label.startswith("_")]
        figure.legend(handles=legend, loc="outside lower center", ncols=4, handlelength=1.5)


def _draw_curve(axes: Axes, found: TradeOff) -> None:
    sizes = np.geomspace(first_size(found.fixed[0].row), first_size(found.fixed[-1].row))
    updates = found.least_updates * (1 + found.critical / sizes)
    axes.plot(sizes * updates, updates, color=GREY, lw=1, label="fit to the fixed batches")
    if sizes[0] <= found.critical <= sizes[-1]:
        bend = 2 * found.least_updates
        axes.plot(bend * found.critical, bend, "x", color="black", label="critical batch size")
    size = rounded(found.critical)
    axes.set_title(f"To {found.target:g} ({found.stage}): critical batch size {size}")
