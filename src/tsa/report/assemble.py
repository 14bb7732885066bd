"""From run folders to a report folder."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import pandas as pd
from pandas import DataFrame

from tsa.errors import InputError
from tsa.report import critical_batch, figures, leaderboard, recipes
from tsa.report.advice import critical_section
from tsa.report.budgets import budget_section, budget_table, configured_budgets
from tsa.report.frame import first, run_frame, split, with_labels
from tsa.report.labels import numbered
from tsa.report.losses import with_all_columns
from tsa.report.page import html_page
from tsa.report.style import line_styles
from tsa.report.summary import summary_section
from tsa.report.tables import bullets, csv_table, markdown, printable
from tsa.report.targets import target_section, target_table
from tsa.runs.atomic import write_whole
from tsa.runs.own_files import edited_files
from tsa.runs.reader import Run, read_runs


class Report:
    """The scores of the runs under `folders`. An argument that is None comes from their configs.

    Attributes:
        runs: one line for each run. Of a sweep over learning rates, it has each method's best.
        notes: a sentence on each run that was left out or needs a look.
    """

    def __init__(
        self,
        folders: Iterable[Path],
        target: float | None,
        budgets: Sequence[int] | None,
        charge_probes: bool | None,
    ) -> None:
        found, self.notes = read_runs(folders)
        if not found:
            causes = self.notes or ["A run's folder holds summary.json and metrics.csv."]
            raise InputError("\n".join(["No finished run was found.", *map(printable, causes)]))
        self.charge = bool(configured_budgets(found)) if charge_probes is None else charge_probes
        runs = run_frame([with_all_columns(x, self.charge) for x in self._without_copies(found)])
        self.sweeps = list(critical_batch.rate_sweeps(runs, target))
        runs = with_labels(runs[~runs["row"].isin([n for x in self.sweeps for n in x.worse_rows])])
        self.runs = runs = runs.assign(style=line_styles(runs))
        self.notes += _notes(runs)
        self.problems, self.recipes = split(runs, "problem"), recipes.recipe_boards(runs)
        self.targets = [target_table(problem, target) for problem in self.problems]
        self.budgets = [budget_table(problem, budgets) for problem in self.problems]
        self.ranking, self.unranked = leaderboard.ranking(runs, pd.concat(self.budgets))

    def write(self, out: Path, with_figures: bool) -> None:
        """Write the CSV files, the figures, report.md and report.html into `out`."""
        out.mkdir(parents=True, exist_ok=True)
        for name, table in self._csv_files():
            write_whole(out / name, csv_table(table).encode())
        document = f"# Report\n\n{self.text(out if with_figures else None, is_whole=True)}\n"
        write_whole(out / "report.md", document.encode())
        write_whole(out / "report.html", html_page(document, self.runs, out).encode())

    def text(self, out: Path | None = None, is_whole: bool = False) -> str:
        """Return the main tables as Markdown, or all. With `out`, draw the figures there."""
        return "\n\n".join(filter(None, self._blocks(out, is_whole)))

    def _without_copies(self, runs: Iterable[Run]) -> list[Run]:
        originals: dict[str, Run] = {}
        for run in runs:
            key = json.dumps(run.summary) + str(pd.util.hash_pandas_object(run.metrics).sum())
            if (other := originals.setdefault(key, run)) is not run:
                self.notes.append(f"{run.folder} is a copy of {other.folder}, and is counted once.")
        return list(originals.values())

    def _csv_files(self) -> Iterator[tuple[str, DataFrame]]:
        table = pd.concat(self.targets)
        if table["label"].duplicated().any():
            table["label"] = numbered(list(table["label"] + " on " + table["problem"]))
        if set(precision := table.pop("precision")) != {"exact"}:
            table["precision"] = precision
        yield "table.csv", table
        yield "budgets.csv", pd.concat(self.budgets)
        yield "leaderboard.csv", self.ranking[leaderboard.COLUMNS]
        if self.recipes:
            yield "recipes.csv", pd.concat(self.recipes)[recipes.COLUMNS]
        if stages := [stage for sweep in self.sweeps for stage in sweep.stages]:
            yield "critical_batch.csv", pd.concat(stages)[critical_batch.COLUMNS]

    def _blocks(self, out: Path | None, is_whole: bool) -> Iterator[str]:
        if running := sum(" is still running, " in note for note in self.notes):
            yield f"**Jobs still running: {running}.** This covers only those that have ended."
        for number, sweep in enumerate(self.sweeps, start=1):
            yield from critical_section(sweep)
            if out and sweep.stages:
                # A method has the colour of its best rate at every rate.
                styles = sweep.runs.merge(self.runs, on="run").groupby("group")["style"].first()
                stages = [costs.join(styles, on="group") for costs in sweep.stages]
                stem = out / ("critical_batch" + f"-{number}" * (number > 1))
                yield _images(figures.draw_critical(stages, stem))
        yield from ["## The runs"] * bool(self.sweeps) + summary_section(self.problems)
        if out:
            yield _images(figures.draw_summary(self.problems, out))
            yield _images(figures.draw_recipes(self.recipes, out) if self.recipes else [])
        if is_whole and self.notes:
            yield from ["## Runs to look at", bullets(self.notes)]
        yield "Below, samples include those that a schedule spent on measuring." * self.charge
        if is_whole and len(self.ranking):
            yield from leaderboard.leaderboard_section(self.ranking, self.unranked)
            yield _images(figures.draw_leaderboard(self.ranking, out) if out else [])
        for number, problem in enumerate(self.problems):
            blocks = target_section(self.targets[number])
            blocks += budget_section(self.budgets[number]) if is_whole else []
            yield from [f"## {markdown(first(problem, 'title'))}", *blocks] if blocks or out else []
            if out:
                # The number keeps apart labels that differ only in what a file name cannot hold.
                words = "-".join(re.findall(r"[a-z0-9]+", first(problem, "problem").lower()))[:60]
                place = f"{number + 1}-{words}/" if len(self.problems) > 1 else ""
                (out / place).mkdir(exist_ok=True)
                target = first(self.targets[number], "target")
                yield _images(place + x for x in figures.draw_problem(problem, target, out / place))


def _images(names: Iterable[str]) -> str:
    return "\n\n".join(f"![{Path(name).name.replace('_', ' ')}]({name}.png)" for name in names)


def _notes(runs: DataFrame) -> Iterator[str]:
    for run in runs["run"][runs["diverged"]]:
        yield f"{run.folder} diverged at step {run.summary['steps']}, so it reached no target."
    for name, problem in runs.groupby("problem", sort=False):
        if files := ", ".join(edited_files(list(problem["run"]))):
            yield f"The runs on {name} used different versions of {files}, marked code=."
        if re.search(r" data=\w+$", name):
            yield f"The runs on {name} saw different data from others of the same config."
