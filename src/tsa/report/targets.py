"""The paper's table: samples, steps and seconds to a target, and the relative efficiency."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import median

import numpy as np

from tsa.report.budgets import probes_used, samples_used, total
from tsa.report.grouping import Problem, Row
from tsa.report.tables import markdown, markdown_table, rounded, whole
from tsa.runs.reader import Run, is_number

SCORES = ("val_loss", "val_accuracy", "test_loss", "test_accuracy")


@dataclass(frozen=True)
class TargetResult:
    """A line of table.csv: medians over seeds, inf for "not reached" and NaN for "no target"."""

    label: str
    runs: int
    samples_to_target: float
    steps_to_target: float
    efficiency: float
    problem: str
    target: float
    reached: int
    diverged: int
    seconds_to_target: float
    samples_to_target_min: float
    samples_to_target_max: float
    samples_tried: float
    steps_tried: float
    probe_samples: float
    final_objective: float
    val_loss: float = math.nan
    val_accuracy: float = math.nan
    test_loss: float = math.nan
    test_accuracy: float = math.nan
    metrics: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class TargetTable:
    """A problem's results, and the sentences that say how to read them."""

    target: float | None
    results: list[TargetResult]
    notes: list[str]


def target_table(problem: Problem, target: float | None, charge_probes: bool) -> TargetTable:
    """Score each row by `target`, or if that is None by the runs' own stop.loss."""
    notes = []
    if target is None:
        own = set(filter(is_number, (run.setting("stop", "loss") for run in problem.runs)))
        target = max(own, default=None)
        if len(own) > 1:
            notes.append(f"The runs differ in stop.loss. The target is the highest, {target:g}.")
    results = [_pool(row, problem.label, target, charge_probes) for row in problem.rows]
    if target is None:
        return TargetTable(None, results, [])
    baseline, meaning = _baseline(problem.rows, results)
    results = [replace(each, efficiency=baseline / each.samples_to_target) for each in results]
    return TargetTable(target, results, [*notes, meaning])


def _pool(row: Row, problem: str, target: float | None, charge_probes: bool) -> TargetResult:
    costs = [_cost_to_target(run, target, charge_probes) for run in row.runs]
    samples, steps, seconds = zip(*costs, strict=True)
    # Where a row misses the target, the budget that was tried is that of the runs that missed.
    missed = [run for run, cost in zip(row.runs, samples, strict=True) if cost == math.inf]
    tried = missed or row.runs
    return TargetResult(
        label=row.label,
        runs=len(row.runs),
        samples_to_target=median(samples),
        steps_to_target=median(steps),
        efficiency=math.nan,
        problem=problem,
        target=math.nan if target is None else target,
        reached=sum(map(math.isfinite, samples)),
        diverged=sum(run.diverged for run in row.runs),
        seconds_to_target=median(seconds),
        samples_to_target_min=min(samples),
        samples_to_target_max=max(samples),
        samples_tried=median(total(samples_used(run, charge_probes)) for run in tried),
        steps_tried=median(run.summary["steps"] for run in tried),
        probe_samples=median(total(probes_used(run)) for run in row.runs),
        final_objective=float(np.median([_final_objective(run) for run in row.runs])),
        metrics=_pooled_metrics(row.runs),
        **pooled_scores(row.runs),
    )


def _cost_to_target(run: Run, target: float | None, charge_probes: bool) -> tuple[float, ...]:
    """Samples, steps and seconds when the objective was first found at or under the target."""
    if target is None:
        return (math.nan,) * 3
    under = np.flatnonzero(run.metrics["objective"].to_numpy() <= target)
    if run.diverged or not len(under):
        return (math.inf,) * 3
    steps, seconds = (float(run.metrics[name].iloc[under[0]]) for name in ("step", "seconds"))
    return float(samples_used(run, charge_probes)[under[0]]), steps, seconds


def _final_objective(run: Run) -> float:
    if run.diverged:
        return math.inf
    computed = run.metrics["objective"].dropna()
    return float(computed.iloc[-1]) if len(computed) else math.nan


def _baseline(rows: list[Row], results: list[TargetResult]) -> tuple[float, str]:
    """The samples that have efficiency 1, and what the efficiency then means."""
    exponential = [each for row, each in zip(rows, results, strict=True) if row.uses("exponential")]
    reached = [each for each in exponential or results if each.samples_to_target < math.inf]
    if reached:
        costliest = max(reached, key=lambda each: each.samples_to_target)
        meaning = f"Efficiency is the samples of {costliest.label} over those of the row."
        if not exponential:
            meaning += " It is the costliest row that reached the target, as none is exponential."
        return costliest.samples_to_target, meaning
    if exponential:
        longest = max(exponential, key=lambda each: each.samples_tried)
        return longest.samples_tried, (
            f"The baseline, {longest.label}, did not reach the target. Efficiency is the "
            f"{longest.samples_tried:,.0f} samples that it tried over those of the row, and so is "
            "a lower bound."
        )
    return 0.0, "No row reached the target, so every efficiency is 0."


def pooled_scores(runs: Sequence[Run]) -> dict[str, float]:
    """Each score's median, in which a diverged run is the worst; NaN if no run has it."""
    scores = {}
    for name in SCORES:
        values = [_score(run, name) for run in runs if not run.diverged]
        known = [value for value in values if value is not None]
        worst = [math.inf if name.endswith("loss") else 0.0] * (len(runs) - len(values))
        scores[name] = median(known + worst) if known else math.nan
    return scores


def _pooled_metrics(runs: Sequence[Run]) -> dict[str, float]:
    """The medians of those in the key `metrics`, over the runs that have them."""
    names = dict.fromkeys(name for run in runs for name in run.setting("metrics") or ())
    keys = [f"{split}_{name}" for split in ("val", "test") for name in names]
    found = {key: [x for run in runs if (x := _score(run, key)) is not None] for key in keys}
    return {key: median(values) for key, values in found.items() if values}


def _score(run: Run, name: str) -> float | None:
    value = run.summary.get(name)
    if value is None and name == "test_accuracy":
        value = run.summary.get("accuracy")
    return value if is_number(value) else None


def target_section(table: TargetTable) -> list[str]:
    """The paper's table, if there is a target."""
    if table.target is None:
        return []
    notes = markdown(" ".join(table.notes))
    header = ["run", "seeds", "reached", "samples", "range", "updates", "seconds", "efficiency"]
    lines = [[each.label, *_costs(each), _shown(each, "final_objective")] for each in table.results]
    title = f"### To an objective of {table.target:g}"
    return [title, markdown_table([*header, "final objective"], lines), notes]


def held_out_section(table: TargetTable) -> list[str]:
    """The validation and test scores that any row has, beside the training loss."""
    if all(math.isnan(getattr(each, name)) for each in table.results for name in SCORES):
        return []
    metrics = [*dict.fromkeys(key for each in table.results for key in each.metrics)]
    header = [name.replace("val_", "validation ").replace("_", " ") for name in (*SCORES, *metrics)]
    lines = [
        [each.label, *(_shown(each, name) for name in ("final_objective", *SCORES))]
        + [rounded(each.metrics.get(key, math.nan), 4) for key in metrics]
        for each in table.results
    ]
    return ["### Final scores", markdown_table(["run", "training loss", *header], lines)]


def _costs(result: TargetResult) -> list[str]:
    least, most = result.samples_to_target_min, result.samples_to_target_max
    spread = ""
    if result.runs > 1 and result.reached:
        spread = f"{whole(least)} to {'not reached' if most == math.inf else whole(most)}"
    samples, steps = whole(result.samples_to_target), whole(result.steps_to_target)
    seconds = rounded(result.seconds_to_target)
    if result.samples_to_target == math.inf:
        samples = f"not reached in {whole(result.samples_tried)}"
        steps, seconds = f"not in {whole(result.steps_tried)}", "–"
    runs = f"{result.runs} ({result.diverged} diverged)" if result.diverged else str(result.runs)
    return [runs, str(result.reached), samples, spread, steps, seconds, rounded(result.efficiency)]


def _shown(result: TargetResult, name: str) -> str:
    value = getattr(result, name)
    if not math.isfinite(value):
        return "diverged" if value == math.inf else ""
    return f"{value:.2%}" if name.endswith("accuracy") and value <= 1 else rounded(value, 4)
