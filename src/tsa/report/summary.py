"""The table that a report opens with: each row beside a baseline."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from pandas import DataFrame, Series

from tsa.report.frame import first, split
from tsa.report.losses import crossings, is_bound, loss_by_seconds, seconds_to
from tsa.report.recipes import LENGTH_TOLERANCE
from tsa.report.tables import markdown_table, percent, rounded

LOSS_NAMES = {"val_loss": "validation loss", "training_loss": "training loss"}
TO_BASELINE = "seconds to baseline's loss"
NOTES = {
    "seconds": "An update is a step of the optimizer. Seconds leave out evaluation and start-up.",
    "seeds": "Numbers are medians over the seeds.",
    "(baseline)": "Percentages in brackets are changes from the baseline.",
    "(level)": "A change is level if the row's seeds overlap the baseline's in that column.",
    "≤": "≤ marks an upper bound: the loss was evaluated too rarely to tell when it got there.",
    "padding cut": "Padding cut is the fraction of the padding that the model's layers skipped.",
}
"""Each is shown if its key occurs in the table."""


class Cell(NamedTuple):
    """A row's pooled value in one column, and the value of each of its seeds."""

    value: float
    seeds: Series
    is_bound: bool = False


def compared_rows(problem: DataFrame) -> tuple[list[DataFrame], str]:
    """Return a problem's rows with any baseline first, and the loss column that judges them."""
    labels = problem["label"].mask(problem["is_baseline"], problem["label"] + " (baseline)")
    runs = problem.assign(label=labels).sort_values("is_baseline", ascending=False, kind="stable")
    return split(runs, "row"), "val_loss" if runs["val_loss"].count() else "training_loss"


def summary_section(problems: list[DataFrame]) -> list[str]:
    """Return the table, and how to read it."""
    table = markdown_table(DataFrame(line for problem in problems for line in _lines(problem)))
    return [table, "\n".join(note for key, note in NOTES.items() if key in table)]


def _lines(problem: DataFrame) -> Iterator[dict[str, str]]:
    rows, column = compared_rows(problem)
    loss, target = LOSS_NAMES[column], loss_by_seconds(rows[0]["run"], column)["y"].iloc[-1]
    table = [_cells(row, column, target) for row in rows]
    baseline = table[0] if first(rows[0], "is_baseline") and math.isfinite(target) else {}
    if baseline and baseline[TO_BASELINE].value == baseline["seconds"].value:
        # The baseline has its final loss at its end, however rarely it was evaluated.
        baseline[TO_BASELINE] = baseline[TO_BASELINE]._replace(is_bound=False)
    lengths = problem["samples"][~problem["diverged"]]
    is_hidden = {
        "samples": math.isclose(lengths.min(), lengths.max(), rel_tol=LENGTH_TOLERANCE),
        TO_BASELINE: not baseline or all(x[TO_BASELINE].value == math.inf for x in table[1:]),
    }
    yield {"run": first(problem, "title")}
    for row, cells in zip(rows, table, strict=True):
        base = {} if cells is baseline else baseline
        texts = {n: _text(n, x, base.get(n)) for n, x in cells.items() if not is_hidden.get(n)}
        start, largest = first(row, "first_size"), row["largest_size"].fillna(0).median()
        losses, skipped = cells[loss].seeds, row["skipped_padding"].fillna(0).median()
        spread = f"{rounded(losses.min(), 4)} to {rounded(losses.max(), 4)}"
        yield {
            "run": first(row, "label"),
            "seeds": str(len(row)) if problem["row"].duplicated().any() else "",
            "batch size": f"{start:,} → {rounded(largest)}" if largest > start else f"{start:,}",
            **dict.fromkeys(LOSS_NAMES.values(), ""),
            "range over seeds": spread if len(losses) > 1 else "",
            **dict.fromkeys(list(cells)[1:], ""),
            **({loss: "diverged"} if cells[loss].value == math.inf else texts),
            "padding cut": f"{skipped:.0%}" if skipped else "",
        }


def _cells(row: DataFrame, column: str, target: float) -> dict[str, Cell]:
    sound, final = row[~row["diverged"]], "val_loss" if column == "val_loss" else "objective"
    losses = row[final].mask(row["diverged"], math.inf).dropna()
    found = crossings(sound, target, column)
    time = seconds_to(target, loss_by_seconds(row["run"], column))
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
