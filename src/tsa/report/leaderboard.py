"""Ranks schedules across problems, each against the best fixed batch of every case."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from tsa.report.budgets import BudgetResult, budget_cells
from tsa.report.grouping import Problem, Row, group_by
from tsa.report.labels import Settings, case_labels, row_labels, section_of
from tsa.report.style import BLUE, GREY, caption, figure_at, finish_axis, png_and_pdf
from tsa.report.tables import bullets, markdown_table, rounded

RANKING_TITLES = {
    "gap": "Problems with a known optimum",
    "objective": "Problems with no known optimum",
}
LARGEST_RATIO = 1e6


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


def leaderboard_section(board: Leaderboard) -> list[str]:
    """Each ranking, and the fixed batch that it compares with in each case."""
    blocks = [
        "## Leaderboard",
        "A case is a problem, an optimizer and a budget. Each figure is a ratio to the best fixed "
        "batch of the case, so lower is better: its geometric mean over the cases, and its worst.",
    ]
    for measure, standings in board.rankings.items():
        header = ["schedule", "rank", measure, "worst", "updates", "worst", "cases", "won"]
        lines = []
        for each in standings:
            ratios = each.gap_ratio, each.worst_gap_ratio, each.steps_ratio, each.worst_steps_ratio
            shown = ["diverged" if ratio == math.inf else f"{rounded(ratio)}×" for ratio in ratios]
            cases = f"{each.cases} of {each.all_cases}"
            lines.append([each.label, str(each.rank), *shown, cases, str(each.cases_won)])
        best = [
            [case.label, case.best_fixed.label, *budget_cells(case.best_fixed)]
            for case in board.cases
            if case.measure == measure
        ]
        blocks += [
            f"### {RANKING_TITLES[measure]}",
            markdown_table(header, lines),
            markdown_table(["case", "best fixed batch", measure, "updates", "seconds"], best),
        ]
    notes = list(board.notes)
    if any(each.status == "earlier" for case in board.cases for each in case.results.values()):
        notes.append("Some results, marked † in the tables below, are from before their budget.")
    return [*blocks, bullets(notes)]


def draw_leaderboard(board: Leaderboard, folder: Path) -> list[str]:
    """Write the figure into `folder`, and return its name."""
    heights = [0.22 * len(standings) + 0.9 for standings in board.rankings.values()]
    with figure_at(*png_and_pdf(folder / "leaderboard"), size=(9, sum(heights) + 0.4)) as figure:
        grid = figure.subplots(len(heights), 2, sharey="row", squeeze=False, height_ratios=heights)
        for (left, right), (measure, standings) in zip(grid, board.rankings.items(), strict=True):
            gaps = [(each.gap_ratio, each.worst_gap_ratio) for each in standings]
            steps = [(each.steps_ratio, each.worst_steps_ratio) for each in standings]
            _draw_ratios(left, standings, gaps, f"{measure} over the best fixed batch's")
            _draw_ratios(right, standings, steps, "updates over the best fixed batch's")
            left.set_yticks(range(len(standings)), [_name(each) for each in standings])
            left.set_ylim(len(standings) - 0.4, -0.6)
            left.set_title(RANKING_TITLES[measure])
        marks = [Line2D([], [], color=BLUE, marker=marker, linestyle="none") for marker in "o|"]
        figure.legend(marks, ["geometric mean", "worst case"], loc="outside lower center", ncols=2)
    return ["leaderboard"]


def _name(standing: Standing) -> str:
    partial = f" ({standing.cases} of {standing.all_cases} cases)"
    return caption(standing.label) + (partial if standing.cases < standing.all_cases else "")


def _draw_ratios(
    axes: Axes, standings: Sequence[Standing], ratios: Sequence[tuple[float, float]], label: str
) -> None:
    for place, (standing, (mean, worst)) in enumerate(zip(standings, ratios, strict=True)):
        colour = GREY if standing.fixed_batch else BLUE
        if worst > LARGEST_RATIO:
            text = "diverged" if worst == math.inf else f"up to {worst:.0e}"
            edge = axes.get_yaxis_transform()
            axes.text(1, place, text, transform=edge, color=colour, ha="right", va="center")
        else:
            axes.plot([mean, worst], [place] * 2, color=colour, marker="|", markevery=[1])
            axes.plot(mean, place, "o", color=colour, ms=5)
    axes.axvline(1, color="black", linewidth=0.8)
    finish_axis(axes, "x", label, log=True)
    axes.tick_params(axis="y", length=0)
