"""leaderboard.csv: schedules ranked across problems, against the best fixed batch of each case."""

import math

import pandas as pd
from pandas import DataFrame

from tsa.report.frame import first, geometric_mean, split, split_by_settings
from tsa.report.labels import case_labels, row_labels, section_of
from tsa.report.tables import bullets, markdown_table

TITLES = {"gap": "Problems with a known optimum", "objective": "Problems with no known optimum"}
COLUMNS = ["label", "measure", "rank", "gap_ratio", "worst_gap_ratio", "steps_ratio"]
COLUMNS += ["worst_steps_ratio", "cases", "all_cases", "cases_won", "worst_case", "fixed_batch"]
KEPT = ("is_fixed", "first_size", "style")
EXPLANATION = (
    "A case is a problem, an optimizer and a budget. Each figure is a ratio to the best fixed "
    "batch of the case, so lower is better: its geometric mean over the cases, and its worst."
)


def ranking(runs: DataFrame, budgets: DataFrame) -> tuple[DataFrame, list[str]]:
    """Return the ranking of the schedules, and a note on each case that is left out."""
    cases, notes = [], []
    for problem in split(runs.drop_duplicates("row"), "problem"):
        measure = "objective" if math.isnan(first(problem, "optimum")) else "gap"
        groups = split_by_settings(problem, lambda key: section_of(key) == "optimizer")
        titles = case_labels(first(problem, "problem"), [first(x, "settings") for x in groups])
        for title, rows in zip(titles, groups, strict=True):
            rows = rows[["row", *KEPT]].assign(name=row_labels(list(rows["settings"])))
            for budget, results in rows.join(budgets, on="row").groupby("budget"):
                case, scored = f"{title} at {budget:,}", results.dropna(subset="gap")
                rivals = scored[scored["is_fixed"] & (scored["gap"] < math.inf)]
                if rivals.empty:
                    notes.append(f"{case} is not ranked: no fixed batch has a result there.")
                elif (scored["gap"] <= 0).any():
                    notes.append(f"{case} is not ranked: a ratio needs every {measure} above 0.")
                else:
                    best = rivals.loc[rivals["gap"].idxmin()]
                    ratios = {name: scored[name] / best[name] for name in ("gap", "steps")}
                    cases.append(scored.assign(case=case, measure=measure, **ratios))
    if not cases:
        return DataFrame(columns=COLUMNS), notes
    # Gaps and objectives rank apart, since only an objective has a floor.
    by_measure = pd.concat(cases, ignore_index=True).groupby("measure")
    return pd.concat(_ranked(ratios) for _, ratios in by_measure), notes


def _ranked(ratios: DataFrame) -> DataFrame:
    table = ratios.groupby("name", sort=False).agg(
        gap_ratio=("gap", geometric_mean),
        worst_gap_ratio=("gap", "max"),
        steps_ratio=("steps", geometric_mean),
        worst_steps_ratio=("steps", "max"),
        cases=("case", "size"),
        cases_won=("gap", lambda gaps: (gaps < 1).sum()),
        worst_case=("gap", lambda gaps: ratios["case"][gaps.idxmax()]),
        fixed_batch=("is_fixed", "first"),
        **{name: (name, "first") for name in ("measure", *KEPT)},
    )
    # A schedule must not gain by missing the hard cases.
    table = table.sort_values(["cases", "gap_ratio"], ascending=[False, True])
    table = table.assign(rank=range(1, len(table) + 1), all_cases=ratios["case"].nunique())
    return table.reset_index(names="label")


def leaderboard_section(table: DataFrame, notes: list[str]) -> list[str]:
    """Return Markdown blocks with the ranking by each measure."""
    blocks = ["## Leaderboard", EXPLANATION]
    for measure, rows in table.groupby("measure"):
        shown = rows[COLUMNS[:-2]].drop(columns="measure")
        shown.columns = shown.columns.str.replace("gap", measure)
        blocks += [f"### {TITLES[measure]}", markdown_table(shown)]
    return [*blocks, bullets(notes)]
