"""The figure of the summary: the loss by seconds, and the batch size by samples."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import SubFigure

from tsa.report.figures import line_styles
from tsa.report.pooling import Curve, binned, loss_by_seconds, objective_column, pooled_curve
from tsa.report.style import caption, drawable, figure_at, finish_axis, png_and_pdf
from tsa.report.summary import LOSS_NAMES, Comparison

NAME = "summary"
MOST_COMPARISONS = 12


def draw_summary(found: Sequence[Comparison], folder: Path) -> str:
    """Write the figure into `folder`, and return its name."""
    shown = found[:MOST_COMPARISONS]
    heights = [2.9 + 0.06 * len(each.rows) for each in shown]
    with figure_at(*png_and_pdf(folder / NAME), size=(9, sum(heights))) as figure:
        parts = figure.subfigures(len(shown), squeeze=False, height_ratios=heights)
        for part, comparison in zip(parts.flat, shown, strict=True):
            _draw(part, comparison)
    return NAME


def _draw(part: SubFigure, comparison: Comparison) -> None:
    left, right = part.subplots(1, 2)
    rows, measure = comparison.rows, comparison.measure
    styles = line_styles(rows[comparison.has_baseline :])
    if comparison.has_baseline:
        styles.insert(0, {"color": "black"})
        final = drawable(loss_by_seconds(rows[0], measure).loss[-1])
        left.axhline(float(final), color="black", lw=0.7, ls=":", label="baseline's final loss")
    for row, style in zip(rows, styles, strict=True):
        seconds, loss = loss_by_seconds(
            row, objective_column(row) if measure == "objective" else measure
        )
        curve = binned(Curve(seconds, *[drawable(loss)] * 3), log=False)
        left.plot(curve.x, curve.median, marker="o", markevery=[-1], ms=5, **style)
        # Unbinned, an epoch's short last update would draw a spike.
        sizes = binned(pooled_curve(row, "samples", "batch_size"), log=False, bins=30)
        name = caption(comparison.name(row), 32)
        right.plot(sizes.x, sizes.median, drawstyle="steps-pre", label=name, **style)
    finish_axis(left, "x", "seconds of training")
    finish_axis(left, "y", LOSS_NAMES[measure], log=True)
    finish_axis(right, "x", "samples trained on")
    finish_axis(right, "y", "samples in an update", log=True)
    left.set_xlim(left=0)
    left.set_title("Loss over time")
    right.set_title("Batch size")
    part.suptitle(caption(comparison.title, 110), x=0.01, ha="left", weight="bold")
    part.legend(loc="outside lower center", ncols=4)
