"""The part of a report that compares the ways to spend a recipe's samples."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import geometric_mean, mean

from tsa.report.document import figure_list
from tsa.report.grouping import Problem
from tsa.report.recipe_board import Entry, recipe_boards, recipe_name, recipes_of
from tsa.report.recipe_figure import draw_recipes
from tsa.report.tables import csv_table, markdown_table, percent
from tsa.runs.atomic import write_whole

HEADER = ["contender", "recipes", "validation loss", "worst", "time", "updates"]
HEADER += ["reaches baseline's loss", "time to it", "excess", "worst", "fixed batch's updates"]
EXPLANATION = (
    "Means over seeds and recipes, at each contender's best learning rate. Percentages are changes "
    "from the baseline, which is the recipe as it is. The excess is the rise in loss over the rise "
    "that 20% fewer samples cause. The last column is how many times the contender's updates a "
    "fixed batch needs for the same loss."
)


def recipe_section(problems: Sequence[Problem], out: Path, figures: bool) -> list[str]:
    """Its blocks of Markdown. recipes.csv and the figure are written into `out` on the way."""
    if not (boards := recipe_boards(problems)):
        return []
    entries = [entry for board in boards for entry in board]
    write_whole(out / "recipes.csv", csv_table(Entry, entries).encode())
    titles = [f"{p.title}, {recipe_name(rows[0])}" for p in problems for rows in recipes_of(p)]
    blocks = [figure_list(draw_recipes(boards, out, titles))] if figures else []
    # A mean of two recipes says nothing that the summary has not.
    if len(boards) <= 2 and all(math.isnan(entry.excess) for entry in entries):
        return blocks
    labels = dict.fromkeys(entry.label for entry in entries if entry.kind != "recipe")
    lines = [_over_recipes([e for e in entries if e.label == label]) for label in labels]
    return ["## Over all recipes", markdown_table(HEADER, lines), EXPLANATION, *blocks]


def _over_recipes(entries: Sequence[Entry]) -> list[str]:
    def pooled(pool: Callable[[list[float]], float], name: str, text: Callable[..., str]) -> str:
        known = [value for entry in entries if math.isfinite(value := getattr(entry, name))]
        return text(pool(known)) if known else ""

    def change(name: str) -> str:
        return pooled(geometric_mean, name, lambda ratio: percent(ratio - 1))

    return [
        *(entries[0].label, str(len(entries))),
        *(pooled(f, "loss_change_percent", lambda x: percent(x / 100, 1)) for f in (mean, max)),
        *(change("seconds_ratio"), change("updates_ratio")),
        f"on {sum(entry.seconds_to_recipe_loss < math.inf for entry in entries)}",
        change("seconds_to_recipe_loss_ratio"),
        *(pooled(pool, "excess", "{:.2f}".format) for pool in (mean, max)),
        pooled(geometric_mean, "fixed_batch_ratio", "{:.2f}×".format),
    ]
