"""Sets each recipe against the other ways to spend its samples, by validation loss."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import mean

import numpy as np

from tsa.report.grouping import Problem, Row, group_by
from tsa.report.labels import Settings, kind, numbered, row_labels, section_of
from tsa.report.pooling import loss_by_seconds
from tsa.runs.reader import Run, is_number

RATE_KEYS = ("optimizer.lr", "schedule.step_size")
RECIPE_SECTIONS = ("optimizer", "lr_schedule", "batch_size", "trainer")
# A fixed batch's last step may take a run a little past another's samples.
LENGTH_TOLERANCE = 0.02


@dataclass(frozen=True)
class Entry:
    """One method at its best learning rate, as means over seeds. It is a line of recipes.csv.

    Attributes:
        kind: "recipe", "fixed" for a larger fixed batch, or the schedule's or optimizer's name.
        excess: its loss less the recipe's, over what a fifth fewer samples cost the recipe.
        fixed_batch_ratio: the updates that a fixed batch needs for its loss, over its own.
        seconds_to_recipe_loss: until it first had the recipe's final loss; inf if it never had.
        row: its label in all the rest of the report.
    """

    recipe: str
    label: str
    kind: str
    runs: int
    rate: float
    val_loss: float
    updates: float
    seconds: float
    excess: float
    updates_ratio: float
    seconds_ratio: float
    fixed_batch_ratio: float
    loss_change_percent: float
    seconds_to_recipe_loss: float
    seconds_to_recipe_loss_ratio: float
    row: str


def recipes_of(problem: Problem) -> list[list[Row]]:
    """For each recipe that was run both as it is and in another way: itself, then the others."""
    rows = [row for row in problem.rows if math.isfinite(_loss(row))]
    recipes = [_best(alike) for _, alike in group_by(filter(_is_recipe, rows), but_for_rate)]
    return [[recipe, *others] for recipe in recipes if (others := _rivals(recipe, rows))]


def recipe_name(recipe: Row) -> str:
    return f"{kind(recipe.settings, 'lr_schedule')}, {_updates(recipe):,.0f} steps"


def recipe_boards(problems: Sequence[Problem]) -> list[list[Entry]]:
    """The entries of each of the problems' recipes."""
    found = [(problem, rows) for problem in problems for rows in recipes_of(problem)]
    names = numbered([f"{problem.label}, {recipe_name(rows[0])}" for problem, rows in found])
    return [
        _entries(name, rows, _unit(rows[0], problem.rows))
        for name, (problem, rows) in zip(names, found, strict=True)
    ]


def updates_needed(points: Iterable[tuple[float, float]], loss: float) -> float:
    """The fewest updates at which the line through (updates, loss) is down to `loss`.

    Where it never is, the most that it has: the true number is no less.

    >>> round(updates_needed([(1000, 2.0), (400, 2.1), (100, 2.5)], 2.3))
    200
    """
    ordered = sorted(points)
    if ordered[0][1] <= loss:
        return ordered[0][0]
    for (few, high), (many, low) in pairwise(ordered):
        if low <= loss:
            return many * (few / many) ** ((loss - low) / (high - low))
    return ordered[-1][0]


def _entries(name: str, rows: list[Row], unit: float) -> list[Entry]:
    recipe, kinds = rows[0], ["recipe", *map(_kind, rows[1:])]
    curves = [loss_by_seconds(row, "val_loss", np.mean) for row in rows]
    times = [curve.seconds_to(curves[0].loss[-1]) or math.nan for curve in curves]
    line = [(_updates(row), _loss(row)) for row in rows if _kind(row) == "fixed"]
    return [
        Entry(
            name,
            label,
            what,
            len(row.runs),
            next((float(row.settings[key]) for key in RATE_KEYS if key in row.settings), math.nan),
            _loss(row),
            _updates(row),
            _seconds(row),
            (_loss(row) - _loss(recipe)) / unit,
            _updates(row) / _updates(recipe),
            _seconds(row) / _seconds(recipe),
            updates_needed(line, _loss(row)) / _updates(row)
            if len(line) > 1 and what not in ("recipe", "fixed")
            else math.nan,
            100 * (_loss(row) - _loss(recipe)) / (abs(_loss(recipe)) or math.nan),
            time,
            time / times[0],
            row.label,
        )
        for row, label, what, time in zip(rows, _labels(rows), kinds, times, strict=True)
    ]


def _labels(rows: list[Row]) -> list[str]:
    recipe, *others = rows
    named = [row for row in others if not row.uses("constant")]
    own = dict(zip(named, row_labels([but_for_rate(row) for row in named]), strict=True))
    for row in others:
        if row.uses("constant"):
            own[row] = f"{_kind(row)} {_updates(recipe) / _updates(row):.2g}×"
    return numbered(["the recipe", *(own[row] for row in others)])


def _rivals(recipe: Row, rows: Sequence[Row]) -> list[Row]:
    rivals = [
        row
        for row in rows
        if _has_length(row, _samples(recipe))
        and (
            _kind(row) == "schedule_free"
            or (_keeps_recipe(row) and not _is_recipe(row) and _recipe(row) == _recipe(recipe))
        )
    ]
    best = [_best(alike) for _, alike in group_by(rivals, but_for_rate)]
    order = {"tsa_recipe": 0, "fixed": 2, "schedule_free": 3}
    return sorted(best, key=lambda row: (order.get(_kind(row), 1), _kind(row), -_updates(row)))


def _unit(recipe: Row, rows: Sequence[Row]) -> float:
    """What a fifth fewer samples cost the recipe; NaN if that was not run, or cost nothing."""
    shorter = [
        row
        for row in filter(_is_recipe, rows)
        if _recipe(row) == _recipe(recipe) and _has_length(row, 0.8 * _samples(recipe))
    ]
    cost = _loss(_best(shorter)) - _loss(recipe) if shorter else math.nan
    return cost if 0 < cost < math.inf else math.nan


def _best(rows: Sequence[Row]) -> Row:
    """Of rows that differ in their rate. One lucky seed does not beat a mean of several."""
    return min(rows, key=lambda row: (-len(row.runs), _loss(row)))


def but_for_rate(row: Row) -> Settings:
    return {key: value for key, value in row.settings.items() if key not in RATE_KEYS}


def _recipe(row: Row) -> Settings:
    return {k: v for k, v in but_for_rate(row).items() if section_of(k) in RECIPE_SECTIONS}


def _kind(row: Row) -> str:
    if kind(row.settings, "optimizer") == "schedule_free":
        return "schedule_free"
    return "fixed" if row.uses("constant") else kind(row.settings, "schedule")


def _keeps_recipe(row: Row) -> bool:
    return all("recipe_steps" in run.metrics for run in row.runs)


def _is_recipe(row: Row) -> bool:
    return (
        _kind(row) == "fixed"
        and _keeps_recipe(row)
        and all((run.metrics["recipe_steps"] == run.metrics["step"]).all() for run in row.runs)
    )


def _has_length(row: Row, samples: float) -> bool:
    return math.isclose(_samples(row), samples, rel_tol=LENGTH_TOLERANCE)


def _loss(row: Row) -> float:
    return mean(map(_run_loss, row.runs))


def _run_loss(run: Run) -> float:
    loss = run.summary.get("val_loss", math.inf)
    return loss if is_number(loss) and not run.diverged and len(run.metrics) else math.inf


def _samples(row: Row) -> float:
    return mean(run.summary["samples"] for run in row.runs)


def _updates(row: Row) -> float:
    return mean(int(run.metrics["step"].iloc[-1]) for run in row.runs)


def _seconds(row: Row) -> float:
    return mean(float(run.metrics["seconds"].iloc[-1]) for run in row.runs) or math.nan
