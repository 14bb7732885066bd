"""The part of a report that compares the ways to spend a recipe's samples."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import geometric_mean, mean

from tsa.report.document import figure_links
from tsa.report.grouping import Problem
from tsa.report.recipe_board import Entry, recipe_boards
from tsa.report.recipe_figure import draw_recipes
from tsa.report.tables import csv_table, markdown, markdown_table, rounded, whole
from tsa.runs.atomic import write_whole

RATIOS = ["updates", "time", "excess", "fixed batch's updates"]
EXPLANATION = (
    "Each line has the recipe's samples, and is the mean over seeds at its best learning rate. "
    "Updates and time are over the recipe's. The excess is the validation loss less the recipe's, "
    "over what a fifth fewer samples cost the recipe, where that was run. The last column is the "
    "updates that the best fixed batch needs for the same loss, over the line's own."
)


def recipe_section(problems: Sequence[Problem], out: Path, figures: bool) -> list[str]:
    """Its blocks of Markdown. recipes.csv and the figure are written into `out` on the way."""
    if not (boards := recipe_boards(problems)):
        return []
    entries = [entry for board in boards for entry in board]
    write_whole(out / "recipes.csv", csv_table(Entry, entries).encode())
    blocks = ["## Recipes", EXPLANATION]
    if figures:
        blocks += figure_links(draw_recipes(boards, out))
    if len(boards) > 1:
        labels = dict.fromkeys(entry.label for entry in entries if entry.kind != "recipe")
        lines = [_over_recipes([e for e in entries if e.label == label]) for label in labels]
        header = ["over all recipes", "recipes", *RATIOS[:3], "worst excess", RATIOS[3]]
        blocks.append(markdown_table(header, lines))
    for board in boards:
        header = ["contender", "runs", "rate", "validation loss", "steps", "seconds", *RATIOS]
        blocks += [f"### {markdown(board[0].recipe)}", markdown_table(header, map(_line, board))]
    return blocks


def _line(entry: Entry) -> list[str]:
    ratios = (entry.updates_ratio, entry.seconds_ratio, entry.excess, entry.fixed_batch_ratio)
    return [
        *(entry.label, str(entry.runs), rounded(entry.rate), rounded(entry.val_loss, 4)),
        *(whole(entry.updates), rounded(entry.seconds), *map(_two_places, ratios)),
    ]


def _over_recipes(entries: Sequence[Entry]) -> list[str]:
    def pooled(pool: Callable[[list[float]], float], name: str) -> str:
        values = [getattr(entry, name) for entry in entries]
        known = [value for value in values if not math.isnan(value)]
        return _two_places(pool(known) if known else math.nan)

    return [
        *(entries[0].label, str(len(entries))),
        *(pooled(geometric_mean, name) for name in ("updates_ratio", "seconds_ratio")),
        *(pooled(pool, "excess") for pool in (mean, max)),
        pooled(geometric_mean, "fixed_batch_ratio"),
    ]


def _two_places(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:.2f}"
