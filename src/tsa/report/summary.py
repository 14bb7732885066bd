"""The table that a report opens with: each row beside a baseline."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pandas import DataFrame, Series

from tsa.report.frame import first, settings_key, split
from tsa.report.losses import crossings, is_bound, loss_by_seconds, seconds_to
from tsa.report.recipes import LENGTH_TOLERANCE, is_not_rate
from tsa.report.tables import markdown_table, percent, rounded

LOSS_NAMES = {"val_loss": "validation loss", "training_loss": "training loss"}
TO_BASELINE = "seconds to baseline's loss"
NOTES = {
    "seconds": "An update is a step of the optimizer. Seconds leave out evaluation and start-up.",
    "(baseline)": "Percentages in brackets are changes from the baseline.",
    "(level)": "A change is level if the row's seeds overlap the baseline's in that column.",
    "≤": "≤ marks an upper bound: the loss was evaluated too rarely to tell when it got there.",
    "padding cut": "Padding cut is the fraction of the padding that the model's layers skipped.",
}
"""Each is shown if its key occurs in the table."""


class Comparison(NamedTuple):
    """Rows of one problem and the column that judges them. A baseline is first, and so labelled."""

    title: str
    rows: list[DataFrame]
    has_baseline: bool
    column: str


class Cell(NamedTuple):
    """A row's pooled value in one column, and the value of each of its seeds."""

    value: float
    seeds: Series
    is_bound: bool = False


def comparisons(runs: DataFrame, boards: Sequence[DataFrame]) -> Iterator[Comparison]:
    """Yield one for each recipe, at the best learning rates, or else one for the whole problem."""
    for problem in split(runs, "problem"):
        rows = dict(iter(problem.groupby("row")))
        keys = {n: settings_key(first(row, "settings"), is_not_rate) for n, row in rows.items()}
        recipes = [board for board in boards if board.index[0] in rows]
        baseline = min(rows, key=lambda n: _unsuitability(rows[n]))
        groups = [list(x.index) for x in recipes] or [sorted(rows, key=lambda n: n != baseline)]
        shown = {keys[n] for group in groups for n in group}
        groups[0] += [n for n in rows if keys[n] not in shown]
        for index, group in enumerate(groups):
            head, *others = members = [rows[n] for n in group]
            if has_baseline := bool(others and first(head, "is_fixed")):
                head = head.assign(label=head["label"] + " (baseline)")
            recipe = f", {first(recipes[index], 'name')}" if len(groups) > 1 else ""
            is_validated = any(row["val_loss"].count() for row in members)
            column = "val_loss" if is_validated else "training_loss"
            yield Comparison(first(head, "title") + recipe, [head, *others], has_baseline, column)


def _unsuitability(row: DataFrame) -> tuple[bool, ...]:
    """Rank the fixed batch of the size `batch_size` first, and then any other fixed batch."""
    is_usual = first(row, "first_size") == first(row, "usual_size")
    return not first(row, "is_fixed"), row["diverged"].any(), not is_usual


def summary_section(found: Sequence[Comparison]) -> list[str]:
    """Return the table, or two if only some problems are validated, and how to read it."""
    counts, blocks = sorted({len(row) for each in found for row in each.rows}), []
    is_uneven = len(counts) > 1
    for column in LOSS_NAMES:
        lines = [x for each in found if each.column == column for x in _lines(each, is_uneven)]
        blocks += [markdown_table(DataFrame(lines))] if lines else []
    notes = [note for key, note in NOTES.items() if key in "".join(blocks)]
    medians = f"Numbers are medians over {'the' if is_uneven else counts[0]} seeds."
    notes.append(medians if counts[-1] > 1 else "With one seed, a small change may be chance.")
    return [*blocks, "\n".join(notes)]


def _lines(comparison: Comparison, with_seeds: bool) -> Iterator[dict[str, str]]:
    loss, column = LOSS_NAMES[comparison.column], comparison.column
    target = loss_by_seconds(list(comparison.rows[0]["run"]), column)["y"].iloc[-1]
    table = [_cells(row, column, target) for row in comparison.rows]
    baseline = table[0] if comparison.has_baseline and math.isfinite(target) else {}
    if baseline and baseline[TO_BASELINE].value == baseline["seconds"].value:
        # The baseline has its final loss at its end, however rarely it was evaluated.
        baseline[TO_BASELINE] = baseline[TO_BASELINE]._replace(is_bound=False)
    lengths = [x["samples"].value for x in table if x[loss].value != math.inf] or [0]
    is_hidden = {
        "samples": math.isclose(min(lengths), max(lengths), rel_tol=LENGTH_TOLERANCE),
        TO_BASELINE: not baseline or all(x[TO_BASELINE].value == math.inf for x in table[1:]),
    }
    yield {"run": comparison.title}
    for row, cells in zip(comparison.rows, table, strict=True):
        base = {} if cells is baseline else baseline
        texts = {n: _text(n, x, base.get(n)) for n, x in cells.items() if not is_hidden.get(n)}
        start, largest = first(row, "first_size"), row["largest_size"].fillna(0).median()
        losses, skipped = cells[loss].seeds, row["skipped_padding"].fillna(0).median()
        spread = f"{rounded(losses.min(), 4)} to {rounded(losses.max(), 4)}"
        yield {
            "run": first(row, "label"),
            "seeds": str(len(row)) if with_seeds else "",
            "batch size": f"{start:,} → {rounded(largest)}" if largest > start else f"{start:,}",
            loss: "diverged",
            "range over seeds": spread if len(losses) > 1 else "",
            **(dict.fromkeys(list(texts)[1:], "") if cells[loss].value == math.inf else texts),
            "padding cut": f"{skipped:.0%}" if skipped else "",
        }


def _cells(row: DataFrame, column: str, target: float) -> dict[str, Cell]:
    sound, final = row[~row["diverged"]], "val_loss" if column == "val_loss" else "objective"
    losses = row[final].mask(row["diverged"], math.inf).dropna()
    found = crossings(sound, target, column)
    time = seconds_to(target, loss_by_seconds(list(row["run"]), column))
    # A seed that never got to the target needs at least as long as it ran.
    times = found["seconds"].clip(upper=sound["seconds"])
    return {
        LOSS_NAMES[column]: Cell(losses.median(), sound[final].dropna()),
        "seconds": Cell(sound["seconds"].median(), sound["seconds"]),
        "updates": Cell(row["steps"].median(), sound["steps"]),
        "samples": Cell(row["samples"].median(), sound["samples"]),
        TO_BASELINE: Cell(time, times, is_bound(found[found["cost"] < math.inf])),
    }


def _text(name: str, cell: Cell, base: Cell | None) -> str:
    """Format a value and its change from the baseline, judged by the seeds of this column."""
    if cell.value == math.inf:
        return "not reached"
    mark, is_loss = "≤ " * cell.is_bound, name in LOSS_NAMES.values()
    value = rounded(cell.value, 3 + is_loss)
    if base is None or base.is_bound or not cell.value >= 0 < base.value:
        return mark + value
    change = mark + percent(cell.value / base.value - 1, decimals=int(is_loss))
    varies = cell.seeds.nunique() > 1 or base.seeds.nunique() > 1
    if varies and cell.seeds.min() <= base.seeds.max() and base.seeds.min() <= cell.seeds.max():
        # One odd seed must not hide a factor of two, and a bound cannot show that rows are level.
        is_near = 0.5 < cell.value / base.value < 2 and not cell.is_bound
        change = "level" if is_near else f"{change}, seeds overlap"
    return f"{mark}{value} ({change})"
