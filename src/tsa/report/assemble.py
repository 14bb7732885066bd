"""From run folders to a report folder."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from tsa.errors import InputError
from tsa.report.budgets import (
    BudgetResult,
    budget_results,
    budget_section,
    own_budgets,
    round_budgets,
)
from tsa.report.colours import row_styles
from tsa.report.critical_batch import RateSweep, at_best_rates, rate_sweeps
from tsa.report.critical_section import critical_files, critical_section, draw_critical
from tsa.report.figures import draw_problem, draw_terms
from tsa.report.grouping import Problem, Row, group_runs, without_copies
from tsa.report.labels import numbered
from tsa.report.leaderboard import (
    Leaderboard,
    Standing,
    draw_leaderboard,
    leaderboard_section,
    rank,
)
from tsa.report.recipe_section import recipe_section
from tsa.report.summary import comparisons, draw_summary, summary_section
from tsa.report.tables import bullets, csv_table, figure_list, markdown, printable
from tsa.report.targets import (
    TargetResult,
    TargetTable,
    held_out_section,
    target_section,
    target_table,
)
from tsa.runs.atomic import write_whole
from tsa.runs.own_files import edited_files
from tsa.runs.reader import read_runs


@dataclass(frozen=True)
class Report:
    """All that a report says, before any of it is written.

    Attributes:
        notes: a sentence on each run that was left out or diverged.
    """

    problems: list[Problem]
    sweeps: list[RateSweep]
    targets: dict[Problem, TargetTable]
    budgets: dict[Row, list[BudgetResult]]
    leaderboard: Leaderboard
    charge_probes: bool
    notes: list[str]


def build_report(
    folders: Iterable[Path],
    target: float | None = None,
    budgets: Sequence[int] | None = None,
    charge_probes: bool | None = None,
) -> Report:
    """Score the runs under `folders`. An argument left as None is taken from the runs' configs."""
    runs, refusals = read_runs(folders)
    if not runs:
        causes = [printable(refusal) for refusal in refusals]
        hint = "A run's folder holds summary.json and metrics.csv."
        raise InputError("\n".join(["No finished run was found.", *(causes or [hint])]))
    runs, copies = without_copies(runs)
    if charge_probes is None:
        charge_probes = bool(own_budgets(runs))
    sweeps = rate_sweeps(group_runs(runs), target)
    runs = at_best_rates(runs, sweeps)
    problems = group_runs(runs)
    at_budgets = {}
    for problem in problems:
        chosen = sorted(set(budgets or own_budgets(problem.runs) or round_budgets(problem.runs)))
        for row in problem.rows:
            at_budgets[row] = budget_results(problem, row, chosen, charge_probes)
    diverged = [
        f"{run.folder} diverged at step {run.summary['steps']}, so it reached no target."
        for run in runs
        if run.diverged
    ]
    return Report(
        problems=problems,
        sweeps=sweeps,
        targets={problem: target_table(problem, target, charge_probes) for problem in problems},
        budgets=at_budgets,
        leaderboard=rank(problems, at_budgets),
        charge_probes=charge_probes,
        notes=[
            *refusals,
            *copies,
            *diverged,
            *_changed_inputs(problems),
            *_repeated_seeds(problems),
        ],
    )


def write_report(report: Report, out: Path, figures: bool = True) -> None:
    """Write the tables, the figures and report.md into `out`."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        for name, content in _csv_files(report).items():
            write_whole(out / name, content.encode())
        write_whole(out / "report.md", _document(report, out, figures).encode())
    except OSError as error:
        raise InputError(
            f"The report cannot be written to {out}: {error.strerror}. Give another --out."
        ) from error


def _csv_files(report: Report) -> dict[str, str]:
    results = [result for table in report.targets.values() for result in table.results]
    if len({result.label for result in results}) < len(results):
        labels = numbered([f"{result.label} on {result.problem}" for result in results])
        results = [replace(each, label=label) for each, label in zip(results, labels, strict=True)]
    at_budgets = [result for row in report.budgets.values() for result in row]
    standings = [each for ranking in report.leaderboard.rankings.values() for each in ranking]
    return {
        "table.csv": csv_table(TargetResult, results),
        "budgets.csv": csv_table(BudgetResult, at_budgets),
        "leaderboard.csv": csv_table(Standing, standings),
        **critical_files(report.sweeps),
    }


def _document(report: Report, out: Path, figures: bool) -> str:
    """The text of report.md. The figures that it shows are drawn on the way."""
    found = list(comparisons(report.problems))
    styles = row_styles(report.problems, [each.rows[0] for each in found if each.has_baseline])
    blocks = ["# Report"]
    for number, sweep in enumerate(report.sweeps, start=1):
        blocks += critical_section(sweep)
        if figures and sweep.trade_offs:
            name = "critical_batch" + f"-{number}" * (number > 1)
            draw_critical(sweep, styles, out / name)
            blocks.append(f"![Updates against samples]({name}.png)")
    blocks += ["## The runs"] * bool(report.sweeps) + summary_section(found)
    if figures:
        draw_summary(found, styles, out)
        blocks.append("![Loss over time, and batch size](summary.png)")
    if report.notes:
        blocks += ["## Runs to look at", bullets(report.notes)]
    if report.charge_probes:
        blocks.append("Below, samples include those that a schedule spent on measuring.")
    blocks += recipe_section(report.problems, styles, out, figures)
    if report.leaderboard.rankings:
        blocks += leaderboard_section(report.leaderboard)
        if figures:
            blocks.append(figure_list(draw_leaderboard(report.leaderboard, out)))
    for number, problem in enumerate(report.problems, start=1):
        table = report.targets[problem]
        blocks += [f"## {markdown(problem.title)}", *target_section(table)]
        blocks += held_out_section(table)
        blocks += budget_section(problem, [report.budgets[row] for row in problem.rows])
        if figures:
            # The number keeps apart labels that differ only in what a file name cannot hold.
            words = "-".join(re.findall(r"[a-z0-9]+", problem.label.lower()))[:60]
            place = f"{number}-{words}/" if len(report.problems) > 1 else ""
            (out / place).mkdir(exist_ok=True)
            names = draw_problem(problem, styles, table.target, report.charge_probes, out / place)
            names += draw_terms(problem, out / place)
            blocks.append(figure_list(place + name for name in names))
    return "\n\n".join(filter(None, blocks)) + "\n"


def _changed_inputs(problems: Sequence[Problem]) -> Iterable[str]:
    alike = defaultdict(list)
    for problem in problems:
        alike[re.sub(r" data=\w+$", "", problem.label)].append(problem.label)
        if files := edited_files(problem.runs):
            yield (
                f"The runs on {problem.label} used different versions of {', '.join(files)}. "
                "Those that differ in nothing else are in separate rows, marked code=."
            )
    for name, labels in alike.items():
        if len(labels) > 1:
            yield f"The runs on {name} saw different data, and are separate: {', '.join(labels)}."


def _repeated_seeds(problems: Iterable[Problem]) -> Iterable[str]:
    for problem in problems:
        for row in problem.rows:
            seeds = [run.summary.get("seed") for run in row.runs]
            stated = [seed for seed in seeds if isinstance(seed, int)]
            if len(set(stated)) < len(stated):
                yield f"{row.label} on {problem.label} has runs that share a seed. All are pooled."
