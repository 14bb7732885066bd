"""budgets.csv: how far each row had come when it had used a given number of samples."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pandas import DataFrame

from tsa.report.frame import first, split
from tsa.report.tables import markdown_table
from tsa.runs.reader import Run, is_number

HAS_VALUE = ("ok", "earlier")
SHOWN = ["budget", "label", "gap", "steps", "seconds", "runs_at_budget", "status"]
EARLIER = "`earlier` is the last objective before the budget. `eval.at_samples` computes it there."


def configured_budgets(runs: Iterable[Run]) -> list[int]:
    """Return the budgets at which the runs were told to compute the objective."""
    lists = [run.setting("eval", "at_samples") for run in runs]
    return [int(x) for each in lists if isinstance(each, list) for x in each if is_number(x)]


def budget_table(problem: DataFrame, budgets: Sequence[int] | None) -> DataFrame:
    """Return the medians of each row at each budget, indexed by the row's number."""
    typical = max(1, problem["samples"].median())
    round_numbers = [n for power in range(19) for d in (1, 3) if (n := d * 10**power) <= typical]
    chosen = sorted(set(budgets or configured_budgets(problem["run"]) or round_numbers[-3:]))
    lines = (_pool(row, budget) for row in split(problem, "row") for budget in chosen)
    return DataFrame(lines).set_index("row")


def _reading(run: Run, budget: int) -> tuple[str, Sequence[float]]:
    """Return a status, and the objective, steps, seconds and samples; inf where there is none."""
    index = run.metrics["cost"].searchsorted(budget)
    # The last step of a run that diverged is where it did so.
    if index >= len(run.metrics) - run.diverged:
        return "diverged" if run.diverged else "stopped", [math.inf] * 4
    # A later objective would have had more samples than the budget allows.
    if (last := run.metrics["objective"].loc[:index].last_valid_index()) is None:
        return "not evaluated", [math.inf] * 4
    values = [run.metrics.at[last, name] for name in ("objective", "step", "seconds", "cost")]
    return "ok" if last == index else "earlier", values


def _pool(row: DataFrame, budget: int) -> dict[str, Any]:
    statuses, readings = zip(*(_reading(run, budget) for run in row["run"]), strict=True)
    failures = [status for status in statuses if status not in HAS_VALUE]
    status = "earlier" if "earlier" in statuses else "ok"
    if 2 * len(failures) >= len(row):
        status = max(failures, key=failures.count)
    values = np.array(readings) * (1 if status in (*HAS_VALUE, "diverged") else math.nan)
    objective, steps, seconds, samples = np.median(values, axis=0)
    gaps = values[:, 0] - np.nan_to_num(first(row, "optimum"))
    return {
        **{name: first(row, name) for name in ("row", "label", "problem")},
        "budget": budget,
        "status": status,
        "runs": len(row),
        "runs_at_budget": len(row) - len(failures),
        "gap": np.median(gaps),
        "gap_min": gaps.min(),
        "gap_max": gaps.max(),
        "objective": objective,
        "optimum": first(row, "optimum"),
        "steps": steps,
        "seconds": seconds,
        "samples": samples,
    }


def budget_section(table: DataFrame) -> list[str]:
    """Return Markdown blocks with the results at each budget that any row has reached."""
    if (table := table[table["budget"].isin(table.dropna(subset="gap")["budget"])]).empty:
        return []
    optimum, shown = first(table, "optimum"), table.sort_values("budget", kind="stable")[SHOWN]
    shown = shown.rename(columns={"gap": "objective"}) if math.isnan(optimum) else shown
    gap = f"The gap is the objective less the optimum, {optimum:.8g}." * math.isfinite(optimum)
    earlier = EARLIER if (table["status"] == "earlier").any() else ""
    return ["### At sample budgets", markdown_table(shown, digits=4), gap, earlier]
