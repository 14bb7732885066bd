"""Ranks schedules across problems, each against the best fixed batch of every case."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean

from tsa.report.budgets import BudgetResult
from tsa.report.grouping import Problem, Row, group_by
from tsa.report.labels import Settings, case_labels, row_labels, section_of


@dataclass(frozen=True)
class Case:
    """A problem, an optimizer and a budget, with each schedule's result by its name."""

    label: str
    measure: str
    results: dict[str, BudgetResult]
    fixed: set[str]
    best_fixed: BudgetResult


@dataclass(frozen=True)
class Standing:
    """A line of leaderboard.csv. Ratios are over the best fixed batch, so lower is better.

    Attributes:
        measure: `gap` on the problems whose optimum is known, and `objective` on the others.
        cases: those in which the schedule has a result, of the ranking's `all_cases`.
    """

    label: str
    measure: str
    rank: int
    gap_ratio: float
    worst_gap_ratio: float
    steps_ratio: float
    worst_steps_ratio: float
    cases: int
    all_cases: int
    cases_won: int
    worst_case: str
    fixed_batch: bool


@dataclass
class Leaderboard:
    """The rankings by measure, the cases behind them, and a sentence on each case left out."""

    rankings: dict[str, list[Standing]] = field(default_factory=dict)
    cases: list[Case] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def rank(problems: Sequence[Problem], results: Mapping[Row, list[BudgetResult]]) -> Leaderboard:
    """The leaderboard, which is empty if no problem has a fixed batch to compare with."""
    board = Leaderboard()
    for problem in problems:
        board.cases += _cases(problem, results, board.notes)
    # An objective has a floor that a gap has not, so their ratios do not belong in one mean.
    for measure in ("gap", "objective"):
        if cases := [case for case in board.cases if case.measure == measure]:
            board.rankings[measure] = _ranking(cases, measure)
    return board


def _cases(
    problem: Problem, results: Mapping[Row, list[BudgetResult]], notes: list[str]
) -> Iterator[Case]:
    def optimizer_of(row: Row) -> Settings:
        return {key: value for key, value in row.settings.items() if section_of(key) == "optimizer"}

    measure = "objective" if problem.optimum is None else "gap"
    groups = group_by(problem.rows, optimizer_of)
    titles = case_labels(problem.label, [optimizer for optimizer, _ in groups])
    for title, (_, rows) in zip(titles, groups, strict=True):
        names = row_labels([row.settings for row in rows])
        fixed = {name for name, row in zip(names, rows, strict=True) if row.uses("constant")}
        if not fixed:
            notes.append(f"{title} is not ranked: it has no run with schedule=constant.")
            continue
        for at_budget in zip(*(results[row] for row in rows), strict=True):
            label = f"{title} at {at_budget[0].budget:,}"
            pairs = zip(names, at_budget, strict=True)
            scored = {name: each for name, each in pairs if not math.isnan(each.gap)}
            rivals = [
                each for name, each in scored.items() if name in fixed and each.gap < math.inf
            ]
            if not rivals:
                notes.append(f"{label} is not ranked: no fixed batch has a result there.")
            elif any(each.gap <= 0 for each in scored.values()):
                notes.append(f"{label} is not ranked: a ratio needs every {measure} above 0.")
            else:
                yield Case(label, measure, scored, fixed, min(rivals, key=lambda each: each.gap))


def _ranking(cases: Sequence[Case], measure: str) -> list[Standing]:
    entered = defaultdict(list)
    for case in cases:
        for name in case.results:
            entered[name].append(case)

    def ratios(name: str, column: str) -> list[float]:
        return [
            getattr(case.results[name], column) / getattr(case.best_fixed, column)
            for case in entered[name]
        ]

    # A schedule must not gain by missing the hard cases.
    order = sorted(entered, key=lambda name: (-len(entered[name]), _mean(ratios(name, "gap"))))
    standings = []
    for place, name in enumerate(order, start=1):
        gaps, steps = ratios(name, "gap"), ratios(name, "steps")
        standings.append(
            Standing(
                label=name,
                measure=measure,
                rank=place,
                gap_ratio=_mean(gaps),
                worst_gap_ratio=max(gaps),
                steps_ratio=_mean(steps),
                worst_steps_ratio=max(steps),
                cases=len(gaps),
                all_cases=len(cases),
                cases_won=sum(gap < 1 for gap in gaps),
                worst_case=entered[name][gaps.index(max(gaps))].label,
                fixed_batch=name in entered[name][0].fixed,
            )
        )
    return standings


def _mean(ratios: Sequence[float]) -> float:
    """The geometric mean, which is inf if the schedule diverged in any case."""
    return math.exp(fmean(map(math.log, ratios)))
