"""The sections of report.md."""

import math
from collections.abc import Iterable, Sequence

from tsa.report.budgets import BudgetResult
from tsa.report.grouping import Problem
from tsa.report.held_out import SCORES
from tsa.report.leaderboard import Leaderboard
from tsa.report.tables import markdown, markdown_table, rounded, whole
from tsa.report.targets import TargetResult, TargetTable

RANKING_TITLES = {
    "gap": "Problems with a known optimum",
    "objective": "Problems with no known optimum",
}


def bullets(sentences: Iterable[str]) -> str:
    return "\n".join(f"- {markdown(sentence)}" for sentence in sentences)


def target_section(table: TargetTable) -> list[str]:
    """The paper's table, if there is a target."""
    if table.target is None:
        return []
    notes = markdown(" ".join(table.notes))
    header = ["run", "seeds", "reached", "samples", "range", "steps", "seconds", "efficiency"]
    lines = [[each.label, *_costs(each), _score(each, "final_objective")] for each in table.results]
    title = f"### To an objective of {table.target:g}"
    return [title, markdown_table([*header, "final objective"], lines), notes]


def held_out_section(table: TargetTable) -> list[str]:
    """The validation and test scores that any row has, beside the training loss."""
    if all(math.isnan(getattr(each, name)) for each in table.results for name in SCORES):
        return []
    header = [name.replace("val_", "validation ").replace("_", " ") for name in SCORES]
    names = ("final_objective", *SCORES)
    lines = [[each.label, *(_score(each, name) for name in names)] for each in table.results]
    return ["### Final scores", markdown_table(["run", "training loss", *header], lines)]


def budget_section(problem: Problem, by_row: Sequence[Sequence[BudgetResult]]) -> list[str]:
    """A line for each row, and three columns for each budget at which any has a value."""
    known = [each for each in zip(*by_row, strict=True) if not all(math.isnan(r.gap) for r in each)]
    if not (by_row := list(zip(*known, strict=True))):
        return []
    measure = "objective" if problem.optimum is None else "gap"
    header = ["run"]
    for result in by_row[0]:
        header += [f"{measure} at {result.budget:,}", "steps", "seconds"]
    lines = [
        [results[0].label, *(cell for result in results for cell in _at_budget(result))]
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


def leaderboard_section(board: Leaderboard) -> list[str]:
    """Each ranking, and the fixed batch that it compares with in each case."""
    blocks = [
        "## Leaderboard",
        "A case is a problem, an optimizer and a budget. Each figure is a ratio to the best fixed "
        "batch of the case, so lower is better: its geometric mean over the cases, and its worst.",
    ]
    for measure, standings in board.rankings.items():
        header = ["schedule", "rank", measure, "worst", "steps", "worst", "cases", "won"]
        lines = []
        for each in standings:
            ratios = each.gap_ratio, each.worst_gap_ratio, each.steps_ratio, each.worst_steps_ratio
            shown = ["diverged" if ratio == math.inf else f"{rounded(ratio)}×" for ratio in ratios]
            cases = f"{each.cases} of {each.all_cases}"
            lines.append([each.label, str(each.rank), *shown, cases, str(each.cases_won)])
        best = [
            [case.label, case.best_fixed.label, *_at_budget(case.best_fixed)]
            for case in board.cases
            if case.measure == measure
        ]
        blocks += [
            f"### {RANKING_TITLES[measure]}",
            markdown_table(header, lines),
            markdown_table(["case", "best fixed batch", measure, "steps", "seconds"], best),
        ]
    notes = list(board.notes)
    if any(each.status == "earlier" for case in board.cases for each in case.results.values()):
        notes.append("Some results, marked † in the tables below, are from before their budget.")
    return [*blocks, bullets(notes)]


def figure_list(names: Iterable[str]) -> str:
    links = (f"[{name.rpartition('/')[2].replace('_', ' ')}]({name}.png)" for name in names)
    return f"More figures: {', '.join(links)}."


def _score(result: TargetResult, name: str) -> str:
    value = getattr(result, name)
    if not math.isfinite(value):
        return "diverged" if value == math.inf else ""
    return f"{value:.2%}" if name.endswith("accuracy") and value <= 1 else rounded(value, 4)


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


def _at_budget(result: BudgetResult) -> list[str]:
    if result.status not in ("ok", "earlier"):
        return [result.status, "–", "–"]
    value = rounded(result.gap, 5 if math.isnan(result.optimum) else 3)
    if result.status == "earlier":
        value += " †"
    if result.runs_at_budget < result.runs:
        value += f" ({result.runs_at_budget} of {result.runs} runs)"
    return [value, whole(result.steps), rounded(result.seconds)]
