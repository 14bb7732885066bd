"""table.csv, the paper's table: the cost of reaching a target, and the final scores."""

import math
from typing import Any

from pandas import DataFrame, Series

from tsa.report.frame import first, number, split
from tsa.report.losses import crossings, is_bound
from tsa.report.tables import markdown_table, rounded
from tsa.runs.layout import SCORES

MARKS = {"exact": "", "estimate": "≈ ", "upper bound": "≤ "}
EFFICIENCY = (
    "Efficiency is the samples of the exponential row, or else of the costliest row that reached "
    "the target, over a row's. If exponential missed the target, it is a lower bound."
)
MEANINGS = {
    "estimate": "≈ Read from the curve of the objective on a subset of the samples.",
    "upper bound": "≤ An upper bound: the objective was evaluated too rarely to tell when it "
    "crossed the target, so the efficiencies are unsure too. Train with eval.every=auto.",
}


def target_table(problem: DataFrame, target: float | None) -> DataFrame:
    """Return each row's medians. The target defaults to the highest stop.loss, or else to NaN."""
    target = problem["stop_loss"].max() if target is None else target
    table = DataFrame(_pool(row, target) for row in split(problem, "row"))
    exponential = table[table["label"].isin(problem["label"][problem["schedule"] == "exponential"])]
    costs = (exponential if len(exponential) else table)["samples_to_target"]
    baseline = max(costs[costs < math.inf], default=max(exponential["samples_tried"], default=0))
    return table.assign(efficiency=baseline / table["samples_to_target"])


def _pool(row: DataFrame, target: float) -> dict[str, Any]:
    found = crossings(row, target, "estimate") * (math.nan if math.isnan(target) else 1)
    missed, reached = row[found["cost"] == math.inf], found[found["cost"] < math.inf]
    tried = missed if len(missed) else row
    precision = "estimate" if reached["objective"].isna().any() else "exact"
    return {
        "label": first(row, "label"),
        "runs": len(row),
        "samples_to_target": found["cost"].median(),
        "steps_to_target": found["step"].median(),
        "efficiency": math.nan,
        "problem": first(row, "problem"),
        "target": target,
        "reached": len(reached),
        "diverged": row["diverged"].sum(),
        "seconds_to_target": found["seconds"].median(),
        "samples_to_target_min": found["cost"].min(),
        "samples_to_target_max": found["cost"].max(),
        "samples_tried": tried["cost"].fillna(0).median(),
        "steps_tried": tried["steps"].median(),
        "probe_samples": row["probe_samples"].fillna(0).median(),
        "final_objective": row["objective"].dropna().median(),
        **_scores(row),
        "precision": "upper bound" if is_bound(found) else precision,
    }


def _scores(row: DataFrame) -> dict[str, float]:
    """Return the median held-out scores, with a diverged run as the worst, and any `metrics`."""
    scores = dict.fromkeys(SCORES, math.nan)
    for name in row[list(SCORES)].dropna(axis=1, how="all"):
        scores[name] = row[name].mask(row["diverged"], math.inf if "loss" in name else 0).median()
    names = dict.fromkeys(name for run in row["run"] for name in run.setting("metrics") or ())
    for key in (f"{prefix}_{name}" for prefix in ("val", "test") for name in names):
        if len(values := Series([number(run.summary.get(key)) for run in row["run"]]).dropna()):
            scores[key] = values.median()
    return scores


def target_section(table: DataFrame) -> list[str]:
    """Return the Markdown blocks for the cost to the target, if any, and for the final scores."""
    blocks, target = [], first(table, "target")
    if not math.isnan(target):
        notes = [text for name, text in MEANINGS.items() if name in set(table["precision"])]
        costs = markdown_table(DataFrame(map(_cost_cells, table.itertuples())))
        blocks += [f"### To an objective of {target:g}", costs, EFFICIENCY, *notes]
    if (scores := table.filter(regex="^(val|test)_")).notna().any(axis=None):
        scores = table[["label", "final_objective", *scores]]
        blocks += ["### Final scores", markdown_table(scores, digits=4)]
    return blocks


def _cost_cells(line: Any) -> dict[str, str]:
    def cost(value: float, otherwise: str = "not reached") -> str:
        return MARKS[line.precision] + rounded(value) if value < math.inf else otherwise

    spread = f"{cost(line.samples_to_target_min)} to {cost(line.samples_to_target_max)}"
    return {
        "run": line.label,
        "reached": f"{line.reached} of {line.runs}",
        "samples": cost(line.samples_to_target, f"not reached in {rounded(line.samples_tried)}"),
        "range": spread if line.runs > 1 and line.reached else "",
        "updates": cost(line.steps_to_target, ""),
        "seconds": cost(line.seconds_to_target, ""),
        "efficiency": line.efficiency,
        "final objective": line.final_objective,
    }
