"""The part of a report that compares the ways to spend a recipe's samples."""

import math
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import geometric_mean, mean
from typing import Any

from matplotlib.axes import Axes

from tsa.report.colours import Styles
from tsa.report.grouping import Problem
from tsa.report.recipe_board import Entry, recipe_boards, recipe_name, recipes_of
from tsa.report.style import GREY, caption, figure_at, finish_axis, png_and_pdf
from tsa.report.tables import csv_table, figure_list, markdown_table, percent
from tsa.runs.atomic import write_whole

HEADER = ["method", "recipes", "validation loss", "worst", "time", "updates"]
HEADER += ["reaches baseline's loss", "time to it", "fixed batch's updates"]
EXPLANATION = (
    "Means over seeds and recipes, at each method's best learning rate. Percentages are changes "
    "from the baseline, which is the recipe as it is. The last column is how many times the "
    "method's updates a fixed batch needs for the same loss."
)
NAME = "recipes"
MOST_COLUMNS = 5
MARKERS = {"tsa_recipe": "*", "seesaw": "^", "schedule_free": "s", "recipe": "o", "fixed": "o"}
Board = list[tuple[Entry, dict[str, Any]]]


def recipe_section(
    problems: Sequence[Problem], styles: Styles, out: Path, figures: bool
) -> list[str]:
    """Its blocks of Markdown. recipes.csv and the figure are written into `out` on the way."""
    if not (boards := recipe_boards(problems)):
        return []
    entries = [entry for board in boards for entry in board]
    write_whole(out / "recipes.csv", csv_table(Entry, entries).encode())
    found = [(problem, rows) for problem in problems for rows in recipes_of(problem)]
    titles = [f"{problem.title}, {recipe_name(rows[0])}" for problem, rows in found]
    styled = [
        [(entry, styles[row]) for entry, row in zip(board, rows, strict=True)]
        for board, (_, rows) in zip(boards, found, strict=True)
    ]
    blocks = [figure_list(draw_recipes(styled, out, titles))] if figures else []
    # A mean of two recipes says nothing that the summary has not.
    if len(boards) <= 2:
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
        pooled(geometric_mean, "fixed_batch_ratio", "{:.2f}×".format),
    ]


def draw_recipes(boards: Sequence[Board], folder: Path, titles: list[str]) -> list[str]:
    """Write the figures into `folder`, and return their names."""
    names = []
    for start in range(0, len(boards), MOST_COLUMNS):
        names.append(NAME if start == 0 else f"{NAME}-{start // MOST_COLUMNS + 1}")
        _draw(boards[start : start + MOST_COLUMNS], titles[start:], folder / names[-1])
    return names


def _draw(boards: Sequence[Board], titles: list[str], stem: Path) -> None:
    is_single = len(boards) == 1
    size = (7.5, 3.4) if is_single else (max(7.5, 2.3 * len(boards)), 5.2)
    with figure_at(*png_and_pdf(stem), size=size) as figure:
        grid = figure.subplots(1, 2)[:, None] if is_single else figure.subplots(2, len(boards))
        for board, title, (by_updates, by_seconds) in zip(boards, titles, grid.T, strict=False):
            _draw_panel(by_updates, board, "updates")
            _draw_panel(by_seconds, board, "seconds")
            name = caption(title, 120)
            by_updates.set_title(textwrap.fill(name, 50 if is_single else 28), fontsize=9)
        for axes in grid[:, 0]:
            axes.set_ylabel("validation loss")
        lines = {line.get_label(): line for axes in grid.flat for line in axes.lines}
        shown = [line for label, line in lines.items() if not label.startswith("_")]
        figure.legend(handles=shown, loc="outside lower center", ncols=5, handlelength=2)


def _draw_panel(axes: Axes, styled: Board, cost: str) -> None:
    board = [entry for entry, _ in styled]
    fixed = [entry for entry in board if entry.kind == "fixed"]
    axes.axhline(board[0].val_loss, color="black", linewidth=0.6, linestyle=":")
    line = [(getattr(entry, cost), entry.val_loss) for entry in (board[0], *fixed)]
    axes.plot(*zip(*line, strict=True), color=GREY, lw=1)
    for entry, style in styled:
        marker = MARKERS.get(entry.kind, "D")
        look = {"color": style["color"], "ms": 13 if marker == "*" else 5, "zorder": 3}
        label = "baseline" if entry.kind == "recipe" else caption(entry.row, 32)
        axes.plot(getattr(entry, cost), entry.val_loss, marker, label=label, **look)
    # A batch that is far too large would squeeze all the others into one line.
    near = [entry.val_loss for entry in board if entry not in fixed[3:]]
    if (span := max(near) - min(near)) > 0:
        top = min(max(entry.val_loss for entry in board), max(near) + span)
        axes.set_ylim(min(near) - 0.12 * (top - min(near)), top + 0.1 * (top - min(near)))
    for entry in fixed:
        times, point = f"{1 / entry.updates_ratio:.2g}×", (getattr(entry, cost), entry.val_loss)
        axes.annotate(times, point, (3, 3), textcoords="offset points", color=GREY, fontsize=7)
    finish_axis(axes, "x", cost, log=cost == "updates")
    if cost == "seconds":
        axes.set_xlim(0, 1.08 * axes.get_xlim()[1])
