"""recipes.csv: each recipe against the other ways to spend its samples, by validation loss."""

import math

import numpy as np
from pandas import DataFrame

from tsa.report.frame import first, settings_key, split, split_by_settings
from tsa.report.labels import Settings, kind, numbered, row_labels, section_of
from tsa.report.losses import interpolated_cost, loss_by_seconds, seconds_to

RATE_KEYS = ("optimizer.lr", "schedule.step_size")
RECIPE_SECTIONS = ("optimizer", "lr_schedule", "batch_size", "trainer")
LENGTH_TOLERANCE = 0.02
"""A fixed batch's last step may take a run a little past another run's samples."""
KIND_ORDER = {"tsa_recipe": 0, "fixed": 2, "schedule_free": 3}
COLUMNS = ["recipe", "label", "kind", "runs", "rate", "val_loss", "updates", "seconds", "excess"]
COLUMNS += ["updates_ratio", "seconds_ratio", "fixed_batch_ratio", "loss_change_percent"]
COLUMNS += ["seconds_to_recipe_loss", "seconds_to_recipe_loss_ratio", "row"]


def recipe_boards(runs: DataFrame) -> list[DataFrame]:
    """Return a table for each recipe that has rivals: itself first, indexed by row number."""
    boards = []
    for problem in split(runs, "problem"):
        rows = DataFrame(map(_means, split(problem, "row"))).set_index("number")
        rows = rows[rows["val_loss"] < math.inf]
        for _, recipe in _best_rates(rows[rows["is_recipe"]]).iterrows():
            is_kept = rows["keeps_recipe"] & (rows["recipe_key"] == recipe["recipe_key"])
            is_rival = (is_kept & ~rows["is_recipe"]) | (rows["kind"] == "schedule_free")
            rivals = _best_rates(_of_length(rows[is_rival], recipe["samples"]))
            shorter = _of_length(rows[is_kept & rows["is_recipe"]], 0.8 * recipe["samples"])
            if len(rivals):
                rivals = rivals.sort_values(["order", "kind", "updates"], ascending=[1, 1, 0])
                boards.append(_board(rows.loc[[recipe.name, *rivals.index]], _best_first(shorter)))
    names = numbered([f"{first(x, 'problem')}, {first(x, 'name')}" for x in boards])
    return [board.assign(recipe=name) for board, name in zip(boards, names, strict=True)]


def _is_not_rate(key: str) -> bool:
    return key not in RATE_KEYS


def _means(row: DataFrame) -> dict[str, object]:
    settings: Settings = first(row, "settings")
    method = "fixed" if first(row, "is_fixed") else kind(settings, "schedule")
    method = "schedule_free" if kind(settings, "optimizer") == "schedule_free" else method
    recipe = {key: value for key, value in settings.items() if section_of(key) in RECIPE_SECTIONS}
    return {
        **row.iloc[0].filter(["problem", "title", "settings", "is_fixed", "first_size", "style"]),
        "number": first(row, "row"),
        "row": first(row, "label"),
        "members": list(row["run"]),
        "name": f"{kind(settings, 'lr_schedule')}, {row['steps'].mean():,.0f} steps",
        "kind": method,
        "order": KIND_ORDER.get(method, 1),
        "recipe_key": settings_key(recipe, _is_not_rate),
        "keeps_recipe": row["recipe_steps"].notna().all(),
        "is_recipe": method == "fixed" and (row["recipe_steps"] == row["steps"]).all(),
        "runs": len(row),
        "rate": next((float(settings[key]) for key in RATE_KEYS if key in settings), math.nan),
        "val_loss": row["val_loss"].mean(skipna=False),
        "updates": row["steps"].mean(),
        "samples": row["samples"].mean(),
        "seconds": row["seconds"].mean() or math.nan,
    }


def _best_first(rows: DataFrame) -> DataFrame:
    """Sort by loss, but so that one lucky seed does not beat a mean of several."""
    return rows.sort_values(["runs", "val_loss"], ascending=[False, True])


def _best_rates(rows: DataFrame) -> DataFrame:
    return rows.loc[[_best_first(x).index[0] for x in split_by_settings(rows, _is_not_rate)]]


def _of_length(rows: DataFrame, samples: float) -> DataFrame:
    return rows[np.isclose(rows["samples"], samples, rtol=LENGTH_TOLERANCE)]


def _board(rows: DataFrame, shorter: DataFrame) -> DataFrame:
    """Compare `rows` with the first. `shorter` has that recipe on a fifth fewer samples."""
    recipe, rivals = rows.iloc[0], rows.iloc[1:]
    rise = rows["val_loss"] - recipe["val_loss"]
    unit = first(shorter, "val_loss") - recipe["val_loss"] if len(shorter) else 0
    curves = [loss_by_seconds(runs, "val_loss", np.mean) for runs in rows["members"]]
    times = np.array([seconds_to(curves[0]["y"].iloc[-1], curve) or math.nan for curve in curves])
    fixed = rows[rows["kind"] == "fixed"].sort_values(["updates", "val_loss"])
    line = np.log(fixed["updates"].to_numpy()), fixed["val_loss"].to_numpy()
    # Past the end of the line, a fixed batch needs at least its most updates.
    needed = np.exp([interpolated_cost(*line, loss) for loss in rows["val_loss"]])
    needed = needed.clip(max=fixed["updates"].max())
    has_fixed_ratio = (rows["kind"] != "fixed") & (len(fixed) > 1)

    adaptive = rivals["settings"][~rivals["is_fixed"]]
    names = iter(row_labels([{k: v for k, v in x.items() if _is_not_rate(k)} for x in adaptive]))
    labels = [
        f"{x.kind} {recipe['updates'] / x.updates:.2g}×" if x.is_fixed else next(names)
        for x in rivals.itertuples()
    ]
    return rows.assign(
        label=numbered(["the recipe", *labels]),
        kind=["recipe", *rivals["kind"]],
        excess=rise / (unit if unit > 0 else math.nan),
        updates_ratio=rows["updates"] / recipe["updates"],
        seconds_ratio=rows["seconds"] / recipe["seconds"],
        fixed_batch_ratio=(needed / rows["updates"]).where(has_fixed_ratio),
        loss_change_percent=100 * rise / (abs(recipe["val_loss"]) or math.nan),
        seconds_to_recipe_loss=times,
        seconds_to_recipe_loss_ratio=times / times[0],
    )
