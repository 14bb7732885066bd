"""tsa_auto against opponents that are tuned for each case: the tables of docs/leaderboard.md.

.venv/bin/python benchmarks/contest.py logistic
.venv/bin/python benchmarks/contest.py mlp
"""

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import fmean, geometric_mean

import opponents
import simulated_problems
from opponents import Opponent, Point, search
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
# For each budget, how many seeds tune an opponent. Other seeds then score it.
BUDGETS = {3_000: 7, 30_000: 3, 300_000: 1}
MLP_BUDGET = 60_000
REFERENCE = "fixed batch at 1/L"
CONTENDER = "`tsa_auto` with `budget`"


@dataclass(frozen=True)
class Case:
    problem: Problem
    budget: int
    tuning_seeds: range
    seeds: range

    def score(self, build: Callable[[], Schedule], seeds: range, averaged: float = 0.0) -> Outcome:
        return medians([simulate(self.problem, build(), self.budget, s, averaged) for s in seeds])

    def score_at(self, opponent: Opponent, point: Point, seeds: range) -> Outcome:
        step_size, setting = self.problem.unit_step_size * 2.0 ** point[0], 2 ** point[1]
        if opponent.tolerance is None and setting < opponents.least_batch(self.budget):
            return Outcome()
        return self.score(
            lambda: opponent.build(setting, step_size, self.budget), seeds, opponent.averaged
        )

    def tune(self, opponent: Opponent, start: Point, moves: tuple[Point, ...]) -> Point:
        return search(lambda at: self.score_at(opponent, at, self.tuning_seeds).gap, start, moves)

    def best_fixed_batch(self) -> Point:
        """On the scoring seeds themselves, since every ratio rests on it."""
        start = (0, round(math.log2(self.budget) * 0.65 - 4.7))
        fixed, moves = opponents.FIXED, opponents.SETTING_ALONE
        return search(lambda at: self.score_at(fixed, at, self.seeds).gap, start, moves)

    def untuned(self) -> dict[str, Outcome]:
        return {
            CONTENDER: self.score(lambda: AutoTSA(budget=self.budget), self.seeds),
            "`tsa_auto`": self.score(AutoTSA, self.seeds),
        }

    def tuned(self, batch: int) -> dict[str, Outcome]:
        """Each opponent at its best. The searches start near a batch of 2 ** `batch`."""
        entries = {}
        for name, opponent in opponents.TUNED.items():
            start = (1, batch if opponent.tolerance is None else opponent.tolerance)
            entries[name] = opponent, self.tune(opponent, start, opponents.BOTH)
        _, decay = entries["fixed batch, linear decay"]
        entries["`milestones`, from that decay"] = opponents.GROWTH, decay
        return {name: self.report(name, *entry) for name, entry in entries.items()}

    def report(self, name: str, opponent: Opponent, point: Point) -> Outcome:
        outcome = self.score_at(opponent, point, self.seeds)
        print(f"{self.budget}, {name}, powers of two {point}: {outcome}", file=sys.stderr)
        return outcome


def logistic_cases(problems: list[tuple], seeds: int) -> Iterator[Case]:
    for arguments in problems:
        problem = simulated_problems.logistic(*arguments)
        for budget, tuning in BUDGETS.items():
            yield Case(problem, budget, range(100, 100 + tuning), range(seeds))


def logistic_results(case: Case) -> dict[str, Outcome]:
    best = case.best_fixed_batch()
    larger = case.tune(opponents.DECAY, (3, best[1] + 2), opponents.STEP_SIZE_ALONE)
    few_steps = "4 times that batch, linear decay"
    return {
        REFERENCE: case.report(REFERENCE, opponents.FIXED, best),
        few_steps: case.report(few_steps, opponents.DECAY, larger),
        **case.tuned(best[1] + 1),
        **case.untuned(),
    }


def ratio(results: list[dict[str, Outcome]], name: str, column: str, other: str) -> float:
    return geometric_mean(getattr(r[name], column) / getattr(r[other], column) for r in results)


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for cells in (header, ["---", *["--:"] * (len(header) - 1)], *rows):
        print("| " + " | ".join(cells) + " |")


def logistic_table() -> None:
    results = [logistic_results(case) for case in logistic_cases(HELD_OUT, seeds=5)]
    by_budget = [results[first :: len(BUDGETS)] for first in range(len(BUDGETS))]
    rows = [
        [
            name,
            *(f"{ratio(results, name, column, REFERENCE):.2f}" for column in ("gap", "steps")),
            *(f"{ratio(some, name, 'gap', REFERENCE):.2g}" for some in by_budget),
            f"{fmean(each[name].test_loss for each in results):.4f}",
            str(sum(each[name].gap < each[CONTENDER].gap for each in results)),
        ]
        for name in sorted(results[0], key=lambda name: ratio(results, name, "gap", REFERENCE))
    ]
    gaps = [f"gap at {budget:,}" for budget in BUDGETS]
    print_table(["schedule", "gap", "steps", *gaps, "test loss", f"wins of {len(results)}"], rows)


def mlp_table() -> None:
    results = []
    for data in simulated_problems.FOLDERS:
        case = Case(simulated_problems.mlp(data), MLP_BUDGET, range(100, 101), range(3))
        results.append(case.tuned(batch=6) | case.untuned())
    rows = [
        [name, *(cell for each in results for cell in _mlp_cells(each[name]))]
        for name in sorted(results[0], key=lambda name: ratio(results, name, "gap", CONTENDER))
    ]
    header = [c for data in simulated_problems.FOLDERS for c in (f"{data}: loss", "test", "steps")]
    print_table(["schedule", *header], rows)


def _mlp_cells(outcome: Outcome) -> list[str]:
    return [f"{outcome.gap:.3f}", f"{outcome.test_loss:.3f}", f"{outcome.steps:,.0f}"]


if __name__ == "__main__":
    tables = {"logistic": logistic_table, "mlp": mlp_table}
    if len(sys.argv) != 2 or sys.argv[1] not in tables:
        sys.exit(__doc__)
    tables[sys.argv[1]]()
