"""tsa_auto against baselines that are tuned for each case, for docs/measurements.md.

python benchmarks/contest.py logistic|mlp|constants [--publish]
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import Any
from unittest.mock import patch

import auto_constants
import baselines
import simulated_problems
from baselines import Baseline
from results import FOLDER, RATE_ALONE, SETTING_ALONE, Point, Results, search, show, table
from simulator import Outcome, Problem, medians, simulate

from tsa.schedules import AutoTSA, Schedule

EVEN, ODD = (0, 2, 4, 6, 8), (1, 3, 5, 7, 9)
HELD_OUT = [
    ("mnist", (2,), (7,), 0.01),
    ("mnist", (5,), (6,), 0.003),
    ("mnist", EVEN, ODD, 0.01),
    ("fashion_mnist", (3,), (4,), 0.01),
    ("fashion_mnist", (5,), (9,), 0.03),
    ("fashion_mnist", EVEN, ODD, 0.01),
]
# For each budget, how many seeds tune a baseline. Other seeds then score it.
BUDGETS = {3_000: 7, 30_000: 3, 300_000: 1}
# Much depends on the step size over the batch size alone, so the search must walk that ridge too.
BOTH, MARGIN = (*RATE_ALONE, *SETTING_ALONE, (1, 1), (-1, -1)), 0.99
MLP_BUDGET = 60_000
REFERENCE = "best fixed batch"
OURS = "`tsa_auto` with `budget`"


@dataclass(frozen=True)
class Case:
    problem: Problem
    budget: int
    tuning_seeds: range
    seeds: range

    def score(self, build: Callable[[], Schedule], seeds: range, averaged: float = 0.0) -> Outcome:
        return medians([simulate(self.problem, build(), self.budget, s, averaged) for s in seeds])

    def score_at(self, baseline: Baseline, point: Point, seeds: range) -> Outcome:
        step_size, setting = self.problem.unit_step_size * 2.0 ** point[0], 2 ** point[1]
        if baseline.tolerance is None and setting < baselines.least_batch(self.budget):
            return Outcome()
        return self.score(
            lambda: baseline.build(setting, step_size, self.budget), seeds, baseline.averaged
        )

    def tune(self, baseline: Baseline, start: Point, moves: tuple[Point, ...]) -> Point:
        return search(
            lambda at: self.score_at(baseline, at, self.tuning_seeds).gap, start, moves, MARGIN
        )

    def best_fixed_batch(self) -> Point:
        """On the scoring seeds themselves, since every ratio rests on it."""
        start = (0, round(math.log2(self.budget) * 0.65 - 4.7))
        fixed, moves = baselines.FIXED, SETTING_ALONE
        return search(lambda at: self.score_at(fixed, at, self.seeds).gap, start, moves, MARGIN)

    def untuned(self) -> dict[str, Outcome]:
        return {
            OURS: self.score(lambda: AutoTSA(budget=self.budget), self.seeds),
            "`tsa_auto`": self.score(AutoTSA, self.seeds),
        }

    def tuned(self, batch: int) -> dict[str, Outcome]:
        """Each baseline at its best. The searches start near a batch of 2 ** `batch`."""
        entries = {}
        for name, baseline in baselines.TUNED.items():
            start = (1, batch if baseline.tolerance is None else baseline.tolerance)
            entries[name] = baseline, self.tune(baseline, start, BOTH)
        _, decay = entries["fixed batch, linear decay"]
        entries["`milestones`, from that decay"] = baselines.GROWTH, decay
        return {name: self.score_at(*entry, self.seeds) for name, entry in entries.items()}


def kept(
    results: Results, make: Callable[[], dict[str, Outcome]], **key: Any
) -> dict[str, Outcome]:
    found = results.get(make, **key)
    return {name: Outcome(*values) for name, values in found.items() if name != "key"}


def logistic_case(number: int, budget: int) -> Case:
    problem = simulated_problems.logistic(*HELD_OUT[number])
    return Case(problem, budget, range(100, 100 + BUDGETS[budget]), range(5))


def mlp_case(data: str) -> Case:
    return Case(simulated_problems.mlp(data), MLP_BUDGET, range(100, 101), range(3))


def logistic_results(number: int, budget: int) -> dict[str, Outcome]:
    case = logistic_case(number, budget)
    best = case.best_fixed_batch()
    larger = case.tune(baselines.DECAY, (3, best[1] + 2), RATE_ALONE)
    few_steps = "4 times that batch, linear decay"
    return {
        REFERENCE: case.score_at(baselines.FIXED, best, case.seeds),
        few_steps: case.score_at(baselines.DECAY, larger, case.seeds),
        **case.tuned(best[1] + 1),
        **case.untuned(),
    }


def ratio(results: list[dict[str, Outcome]], name: str, column: str, other: str) -> float:
    return geometric_mean(getattr(r[name], column) / getattr(r[other], column) for r in results)


def logistic_table(cache: Results) -> str:
    results = [
        kept(cache, partial(logistic_results, number, budget), problem=number, budget=budget)
        for number in range(len(HELD_OUT))
        for budget in BUDGETS
    ]
    shortest = results[:: len(BUDGETS)]
    rows = [
        [
            name,
            *(f"{ratio(results, name, column, REFERENCE):.2f}" for column in ("gap", "steps")),
            f"{ratio(shortest, name, 'gap', REFERENCE):.2f}",
            f"{fmean(each[name].test_loss for each in results):.4f}",
            str(sum(each[name].gap < each[OURS].gap for each in results)),
        ]
        for name in sorted(results[0], key=lambda name: ratio(results, name, "gap", REFERENCE))
    ]
    header = ["schedule", "gap", "steps", f"gap at {min(BUDGETS):,}", "test loss"]
    return table([*header, f"wins of {len(results)}"], rows)


def mlp_table(cache: Results) -> str:
    def outcomes(data: str) -> dict[str, Outcome]:
        return (case := mlp_case(data)).tuned(batch=6) | case.untuned()

    sets = simulated_problems.FOLDERS
    results = [kept(cache, partial(outcomes, data), problem=data) for data in sets]
    cell = "{0.gap:.3f}; {0.test_loss:.3f}; {0.steps:,.0f}".format
    names = sorted(results[0], key=lambda name: ratio(results, name, "gap", OURS))
    return table(["schedule", *sets], [[n, *(cell(each[n]) for each in results)] for n in names])


def constants_table(_: Results) -> str:
    """Each of tsa_auto's constants is taken out in turn."""
    logistic = [logistic_case(n, budget) for n in range(len(HELD_OUT)) for budget in BUDGETS]
    families, rows = (logistic, [mlp_case("mnist")]), []

    def outcomes(cases: list[Case], knows_budget: bool) -> list[Outcome]:
        return [
            simulate(c.problem, AutoTSA(budget=c.budget if knows_budget else None), c.budget, seed)
            for c in cases
            for seed in range(3)
        ]

    for knows_budget, changes in enumerate(auto_constants.CHANGES):
        whole = [outcomes(cases, knows_budget) for cases in families]
        for name, change in changes.items():
            rows.append([f"with `budget`: {name}" if knows_budget else name])
            with patch.object(*change):
                for cases, unchanged in zip(families, whole, strict=True):
                    rows[-1] += auto_constants.cells(outcomes(cases, knows_budget), unchanged)
    return table(["taken out", "logistic: gap", "steps", "MLP: loss", "steps"], rows)


TABLES = {"logistic": logistic_table, "mlp": mlp_table, "constants": constants_table}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("name", choices=TABLES)
    parser.add_argument("--results", type=Path, default=FOLDER, help="a new one measures anew")
    parser.add_argument("--publish", action="store_true", help="put the table into the manual")
    options = parser.parse_args()
    show(
        options.name, TABLES[options.name](Results(options.name, options.results)), options.publish
    )
