"""What a report opens with: each run beside a baseline, in one table and one figure."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import NamedTuple

from matplotlib.figure import SubFigure

from tsa.report.colours import Styles
from tsa.report.grouping import Problem, Row
from tsa.report.pooling import (
    Curve,
    binned,
    first_size,
    loss_by_seconds,
    objective_column,
    pooled_curve,
)
from tsa.report.recipe_board import LENGTH_TOLERANCE, but_for_rate, recipe_name, recipes_of
from tsa.report.style import caption, drawable, figure_at, finish_axis, png_and_pdf
from tsa.report.tables import markdown_table, percent, rounded, whole
from tsa.runs.reader import is_number, value_at

LOSS_NAMES = {"val_loss": "validation loss", "objective": "training loss"}
SCHEDULE_NOTES = {
    "constant": "`constant` keeps one batch size.",
    "tsa_recipe": "`tsa_recipe` lets the batch follow the gradient noise.",
}
USUAL_BATCH = "32"
MOST_COMPARISONS = 12


@dataclass(frozen=True)
class Comparison:
    """Rows of one problem, the baseline first if they have one, and the loss that judges them."""

    title: str
    rows: list[Row]
    has_baseline: bool
    measure: str

    def name(self, row: Row) -> str:
        return f"{row.label} (baseline)" if self.has_baseline and row is self.rows[0] else row.label


class Outcome(NamedTuple):
    """A row's medians. The last is inf if it never got down to the baseline's final loss."""

    loss: float
    seconds: float
    updates: float
    samples: float
    seconds_to_baseline: float


def comparisons(problems: Iterable[Problem]) -> Iterable[Comparison]:
    """One for each recipe, at the best learning rates; or else one for the whole problem."""
    for problem in problems:
        groups = recipes_of(problem) or [_fixed_batch_first(problem.rows)]
        shown = [but_for_rate(row) for rows in groups for row in rows]
        groups[0] += [row for row in problem.rows if but_for_rate(row) not in shown]
        for rows in groups:
            is_validated = any(run.summary.get("val_loss") for row in rows for run in row.runs)
            yield Comparison(
                problem.title + (f", {recipe_name(rows[0])}" if len(groups) > 1 else ""),
                rows,
                len(rows) > 1 and rows[0].uses("constant"),
                "val_loss" if is_validated else "objective",
            )


def summary_section(found: Sequence[Comparison]) -> list[str]:
    """The table, or two if only some problems have a validation set, and how to read it."""
    counts = sorted({len(row.runs) for each in found for row in each.rows})
    blocks = []
    for measure, loss in LOSS_NAMES.items():
        header = [
            "run",
            "seeds",
            "batch size",
            loss,
            "range over seeds",
            "seconds",
            "updates",
            "samples",
        ]
        header += ["seconds to baseline's loss", "padding cut"]
        lines = [
            line
            for each in found
            if each.measure == measure
            for line in ([each.title], *_lines(each, with_seeds=len(counts) > 1))
        ]
        blocks += [markdown_table(header, lines)] if lines else []
    rows = [row for each in found for row in each.rows]
    notes = [note for name, note in SCHEDULE_NOTES.items() if any(r.uses(name) for r in rows)]
    notes.append("An update is a step of the optimizer. Seconds leave out evaluation and start-up.")
    if any(each.has_baseline for each in found):
        notes.append("Percentages in brackets are changes from the baseline.")
        notes.append(
            "A change within the spread of the seeds is shown as level."
            if counts[-1] > 1
            else "With one seed, a small change may be chance."
        )
    if any(map(_padding_cut, rows)):
        notes.append("Padding cut is the share of the padding that the model's layers skipped.")
    if counts[-1] > 1:
        notes.append(f"Numbers are medians over {counts[0] if len(counts) == 1 else 'the'} seeds.")
    return [*blocks, "\n".join(notes)]


def _fixed_batch_first(rows: Sequence[Row]) -> list[Row]:
    """The baseline is the fixed batch of the size `batch_size`, or else the first."""

    def unsuitability(row: Row) -> tuple[bool, ...]:
        is_usual = str(first_size(row)) == row.settings.get("batch_size", USUAL_BATCH)
        return not row.uses("constant"), any(run.diverged for run in row.runs), not is_usual

    first = min(rows, key=unsuitability)
    return [first, *(row for row in rows if row is not first)]


def _lines(comparison: Comparison, with_seeds: bool) -> Iterable[list[str]]:
    curves = [loss_by_seconds(row, comparison.measure) for row in comparison.rows]
    outcomes = [
        Outcome(
            curve.loss[-1],
            curve.seconds[-1],
            median(run.summary["steps"] for run in row.runs),
            median(run.summary["samples"] for run in row.runs),
            curve.seconds_to(curves[0].loss[-1]),
        )
        for row, curve in zip(comparison.rows, curves, strict=True)
    ]
    baseline, baseline_by_seed = outcomes[0], _by_seed(comparison.rows[0], comparison.measure)
    compares = comparison.has_baseline and math.isfinite(baseline.loss)
    is_reached = compares and any(each.seconds_to_baseline < math.inf for each in outcomes[1:])
    lengths = [each.samples for each in outcomes if each.loss != math.inf] or [0]
    lengths_differ = not math.isclose(min(lengths), max(lengths), rel_tol=LENGTH_TOLERANCE)
    for row, own in zip(comparison.rows, outcomes, strict=True):
        texts = [rounded(own.loss, 4), rounded(own.seconds), whole(own.updates)]
        texts.append(whole(own.samples) * lengths_differ)
        texts.append(rounded(own.seconds_to_baseline) * is_reached)
        pairs = zip(_by_seed(row, comparison.measure), baseline_by_seed, strict=True)
        spreads = [max(map(_spread, pair)) for pair in pairs]
        for place, (value, base) in enumerate(zip(own, baseline, strict=True)):
            if value == math.inf and texts[place]:
                texts[place] = "not reached"
            elif compares and own is not baseline and texts[place] and value >= 0 < base:
                change = percent(value / base - 1, decimals=int(place == 0))
                is_level = 0 < spreads[place] >= abs(value - base)
                texts[place] += f" ({'level' if is_level else change})"
        losses = _by_seed(row, comparison.measure)[0]
        texts.insert(
            1, " to ".join(rounded(f(losses), 4) for f in (min, max)) if losses[1:] else ""
        )
        seeds = str(len(row.runs)) * with_seeds
        cells = ["diverged", *[""] * 5] if own.loss == math.inf else texts
        yield [comparison.name(row), seeds, _sizes(row), *cells, _padding_cut(row)]


def _by_seed(row: Row, measure: str) -> list[list[float]]:
    """For each field of an `Outcome`, the values of the runs that did not diverge."""
    runs = [run for run in row.runs if len(run.metrics) and not run.diverged]
    ends = [loss_by_seconds(replace(row, runs=[run]), measure) for run in runs]
    seconds = [end.seconds[-1] for end in ends]
    counts = ([run.summary[name] for run in runs] for name in ("steps", "samples"))
    return [[end.loss[-1] for end in ends], seconds, *counts, seconds]


def _spread(values: Sequence[float]) -> float:
    return max(values, default=0) - min(values, default=0)


def _padding_cut(row: Row) -> str:
    shares = [value_at(run.summary, "accumulation.padding_cut") for run in row.runs]
    share = median(share if is_number(share) else 0 for share in shares)
    return f"{share:.0%}" if share else ""


def _sizes(row: Row) -> str:
    """The first batch size and the largest, if the batch grew."""
    sizes = [run.metrics["batch_size"].max() for run in row.runs if len(run.metrics)]
    first, largest = first_size(row), median(sizes or [0])
    return f"{first:,} → {whole(largest)}" if largest > first else f"{first:,}"


def draw_summary(found: Sequence[Comparison], styles: Styles, folder: Path) -> None:
    """The loss by seconds, and the batch size by samples."""
    shown = found[:MOST_COMPARISONS]
    heights = [2.9 + 0.06 * len(each.rows) for each in shown]
    with figure_at(*png_and_pdf(folder / "summary"), size=(9, sum(heights))) as figure:
        parts = figure.subfigures(len(shown), squeeze=False, height_ratios=heights)
        for part, comparison in zip(parts.flat, shown, strict=True):
            _draw(part, comparison, styles)


def _draw(part: SubFigure, comparison: Comparison, styles: Styles) -> None:
    left, right = part.subplots(1, 2)
    rows, measure = comparison.rows, comparison.measure
    if comparison.has_baseline:
        final = drawable(loss_by_seconds(rows[0], measure).loss[-1])
        left.axhline(float(final), color="black", lw=0.7, ls=":", label="baseline's final loss")
    for row in rows:
        style = styles[row]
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
