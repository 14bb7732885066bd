"""How far each row had come when it had used a given number of samples."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

import numpy as np

from tsa.report.grouping import Problem, Row
from tsa.report.tables import markdown_table, rounded, whole
from tsa.runs.reader import Run, is_number


@dataclass(frozen=True)
class BudgetResult:
    """A line of budgets.csv: medians over seeds.

    Attributes:
        status: `ok`; `earlier` if some run's objective is from before the budget's step; or why
            the median has no value: `stopped`, `diverged` or `not evaluated`.
        gap: the objective less the optimum, or the objective itself where that is unknown.
        samples: those used by the step whose objective is shown.
    """

    label: str
    problem: str
    budget: int
    status: str
    runs: int
    runs_at_budget: int
    gap: float
    gap_min: float
    gap_max: float
    objective: float
    optimum: float
    steps: float
    seconds: float
    samples: float


class Reading(NamedTuple):
    """One run at one budget. A run that has no value there counts as the worst."""

    status: str
    objective: float = math.inf
    steps: float = math.inf
    seconds: float = math.inf
    samples: float = math.inf


def own_budgets(runs: Sequence[Run]) -> list[int]:
    """The budgets at which the runs were told to compute the objective."""
    lists = [run.setting("eval", "at_samples") for run in runs]
    values = [value for each in lists if isinstance(each, list) for value in each]
    return sorted({int(value) for value in values if is_number(value) and value >= 1})


def round_budgets(runs: Sequence[Run]) -> list[int]:
    """The last three of 1, 3, 10, 30, … that the typical run got to."""
    typical = median(total(samples_used(run, charge_probes=False)) for run in runs)
    budgets = (digit * 10**power for power in range(19) for digit in (1, 3))
    return [budget for budget in budgets if budget <= max(1, typical)][-3:]


def budget_results(
    problem: Problem, row: Row, budgets: Sequence[int], charge_probes: bool
) -> list[BudgetResult]:
    """The row's result at each budget."""
    by_run = [_readings(run, budgets, charge_probes) for run in row.runs]
    return [
        _pool(problem, row, budget, readings)
        for budget, *readings in zip(budgets, *by_run, strict=True)
    ]


def _readings(run: Run, budgets: Sequence[int], charge_probes: bool) -> list[Reading]:
    samples = samples_used(run, charge_probes)
    objective, steps, seconds = (
        run.metrics[name].to_numpy(dtype=float) for name in ("objective", "step", "seconds")
    )
    computed = np.flatnonzero(~np.isnan(objective))
    # The last step of a run that diverged is where it did so.
    usable = len(samples) - run.diverged
    readings = []
    for first in np.searchsorted(samples, budgets):
        # A later objective would have had more samples than the budget allows.
        so_far = computed[: np.searchsorted(computed, first, side="right")]
        if first >= usable:
            readings.append(Reading("diverged" if run.diverged else "stopped"))
        elif not len(so_far):
            readings.append(Reading("not evaluated"))
        else:
            values = (float(each[so_far[-1]]) for each in (objective, steps, seconds, samples))
            readings.append(Reading("ok" if so_far[-1] == first else "earlier", *values))
    return readings


def _pool(problem: Problem, row: Row, budget: int, readings: Sequence[Reading]) -> BudgetResult:
    statuses, objectives, steps, seconds, samples = zip(*readings, strict=True)
    failures = Counter(status for status in statuses if status not in ("ok", "earlier"))
    status = "earlier" if "earlier" in statuses else "ok"
    if 2 * failures.total() >= len(readings):
        status = failures.most_common(1)[0][0]

    def shown(value: float) -> float:
        return math.nan if status in ("stopped", "not evaluated") else value

    gaps = [objective - (problem.optimum or 0) for objective in objectives]
    return BudgetResult(
        label=row.label,
        problem=problem.label,
        budget=budget,
        status=status,
        runs=len(readings),
        runs_at_budget=len(readings) - failures.total(),
        gap=shown(median(gaps)),
        gap_min=shown(min(gaps)),
        gap_max=shown(max(gaps)),
        objective=shown(median(objectives)),
        optimum=math.nan if problem.optimum is None else problem.optimum,
        steps=shown(median(steps)),
        seconds=shown(median(seconds)),
        samples=shown(median(samples)),
    )


def samples_used(run: Run, charge_probes: bool) -> np.ndarray:
    """The running total of samples, with the probes if they are charged."""
    samples = run.metrics["samples"].to_numpy(dtype=float)
    return samples + probes_used(run) if charge_probes else samples


def probes_used(run: Run) -> np.ndarray:
    """The running total of probe samples. If only their sum is known, they all came first."""
    if "probe_samples" in run.metrics:
        return np.maximum.accumulate(np.nan_to_num(run.metrics["probe_samples"].to_numpy()))
    total = run.summary.get("probe_samples")
    return np.full(len(run.metrics), total if is_number(total) else 0, dtype=float)


def total(running: np.ndarray) -> float:
    """The end of a running total, which is 0 for a run that took no step."""
    return float(running[-1]) if len(running) else 0.0


def budget_section(problem: Problem, by_row: Sequence[Sequence[BudgetResult]]) -> list[str]:
    """A line for each row, and three columns for each budget at which any has a value."""
    known = [each for each in zip(*by_row, strict=True) if not all(math.isnan(r.gap) for r in each)]
    if not (by_row := list(zip(*known, strict=True))):
        return []
    measure = "objective" if problem.optimum is None else "gap"
    header = ["run"]
    for result in by_row[0]:
        header += [f"{measure} at {result.budget:,}", "updates", "seconds"]
    lines = [
        [results[0].label, *(cell for result in results for cell in budget_cells(result))]
        for results in by_row
    ]
    notes = []
    if problem.optimum is not None:
        notes.append(f"The gap is the objective less the optimum, {problem.optimum:.8g}.")
    if any(result.status == "earlier" for results in by_row for result in results):
        notes.append(
            "† The objective was not computed at this budget, so the last one before it is shown. "
            "Train with `eval.at_samples` to have it exactly."
        )
    return ["### At sample budgets", markdown_table(header, lines), " ".join(notes)]


def budget_cells(result: BudgetResult) -> list[str]:
    if result.status not in ("ok", "earlier"):
        return [result.status, "–", "–"]
    value = rounded(result.gap, 5 if math.isnan(result.optimum) else 3)
    if result.status == "earlier":
        value += " †"
    if result.runs_at_budget < result.runs:
        value += f" ({result.runs_at_budget} of {result.runs} runs)"
    return [value, whole(result.steps), rounded(result.seconds)]
