"""The DataFrame behind every table and figure, with one line for each run.

A *problem* is a data set and a model. A *row* is the runs of a problem that differ only in their
seed, so a result is `runs.groupby("row")` and a median.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas import DataFrame, Series

from tsa.config.defaults import DEFAULT_BATCH_SIZE, with_defaults
from tsa.report.labels import Settings, flatten, kind, problem_labels, row_labels, section_of
from tsa.runs.layout import SCORES
from tsa.runs.own_files import by_version
from tsa.runs.reader import Run, is_number, value_at

PROBLEM_SECTIONS = ("data", "model")
IGNORED = {"seed", "logger", "resume", "checkpoint", "plan", "hydra", "optimized_metric", "metrics"}
IGNORED |= {"data.root", "data.workers"}


def run_frame(runs: Sequence[Run]) -> DataFrame:
    """Return the settings, final values and labels of `runs`, in the order of the report."""
    frame = DataFrame(map(_record, runs))
    for problem in split_by_settings(frame, column="problem_settings"):
        for alike in split_by_settings(problem):
            settings = dict(zip(alike["run"], alike["settings"], strict=True))
            for version, members in by_version(list(settings)).items():
                for run in members if version else ():
                    settings[run]["code"] = version
    return with_labels(frame)


def with_labels(runs: DataFrame) -> DataFrame:
    """Number the rows, name them and the problems by what differs, and choose baselines."""
    problems, rows = split_by_settings(runs, column="problem_settings"), []
    settings = [first(problem, "problem_settings") for problem in problems]
    names = problem_labels(settings), problem_labels(settings, in_words=True)
    for problem, name, title in zip(problems, *names, strict=True):
        shared = {"problem": name, "title": title, "optimum": problem["optimum"].min()}
        groups = split_by_settings(problem.assign(**shared))
        labels = row_labels([first(group, "settings") for group in groups])
        labelled = [
            group.assign(label=label, first_size=group["first_size"].max())
            for group, label in zip(groups, labels, strict=True)
        ]
        labelled.sort(key=_position)
        head = min(labelled, key=_unfit_as_baseline)
        has_baseline = len(labelled) > 1 and first(head, "is_fixed")
        rows += [row.assign(is_baseline=has_baseline and row is head) for row in labelled]
    return pd.concat([row.assign(row=number) for number, row in enumerate(rows)], ignore_index=True)


def split(frame: DataFrame, column: str) -> list[DataFrame]:
    """Return one frame for each value of `column`, in the order of first appearance."""
    return [group for _, group in frame.groupby(column, sort=False)]


def split_by_settings(
    frame: DataFrame, counts: Callable[[str], bool] = bool, column: str = "settings"
) -> list[DataFrame]:
    """Return one frame for each combination of the settings whose key `counts`, sorted by them."""
    groups = dict(iter(frame.groupby(frame[column].map(lambda each: settings_key(each, counts)))))
    return [groups[key] for key in sorted(groups, key=_natural_order)]


def settings_key(settings: Settings, counts: Callable[[str], bool]) -> str:
    """Return a text that is equal for settings that agree in every key that `counts`."""
    return str(tuple(sorted(item for item in settings.items() if counts(item[0]))))


def first(frame: DataFrame, column: str) -> Any:
    """Return the first line's value, such as the label that the runs of a row share."""
    return frame[column].iloc[0]


def number(value: Any) -> float:
    """Return a value from JSON as a float, or NaN if it is not a finite number."""
    return float(value) if is_number(value) else math.nan


def geometric_mean(values: Series) -> float:
    """Return the geometric mean, which is inf if any value is, and NaN if there are none."""
    return math.exp(np.log(values.astype(float)).mean())


def _record(run: Run) -> dict[str, Any]:
    summary, config = run.summary, with_defaults(run.summary["config"])
    last = run.metrics.ffill().tail(1).max()
    problem = flatten({name: config.get(name) for name in PROBLEM_SECTIONS})
    problem |= flatten({"data_fingerprint": summary.get("data_fingerprint")})
    flat, left_out = flatten(config), {*PROBLEM_SECTIONS, *IGNORED}
    # With stop.patience, these decide when the run ends.
    kept = ("checkpoint.monitor", "checkpoint.mode") if "stop.patience" in flat else ()
    scores = {name: number(summary.get(name)) for name in SCORES}
    if math.isnan(scores["test_accuracy"]):
        scores["test_accuracy"] = number(summary.get("accuracy"))
    optima: Any = filter(is_number, (summary.get("optimum"), run.setting("eval", "optimum")))
    return {
        **last[["recipe_steps", "seconds", "cost", "probe_samples"]],
        **(dict.fromkeys(SCORES, math.nan) if run.diverged else scores),
        "run": run,
        "problem_settings": {k: v for k, v in problem.items() if k not in IGNORED},
        "settings": {k: v for k, v in flat.items() if section_of(k) not in left_out or k in kept},
        "schedule": kind(flat, "schedule").lower(),
        "is_fixed": kind(flat, "schedule").lower() == "constant",
        "seed": number(summary.get("seed")),
        "diverged": run.diverged,
        "stop_loss": number(run.setting("stop", "loss")),
        "optimum": min(optima, default=math.nan),
        "steps": summary["steps"],
        "samples": summary["samples"],
        "objective": math.inf if run.diverged else last["objective"],
        "usual_size": number(config.get("batch_size") or DEFAULT_BATCH_SIZE),
        "first_size": int(next(iter(run.metrics["batch_size"]), 0)),
        "largest_size": run.metrics["batch_size"].max(),
        "peak_rate": run.metrics["step_size"].max(),
        "on_subset": run.metrics["objective_subset"].count() > run.metrics["objective"].count(),
        "skipped_padding": number(value_at(summary, "accumulation.padding_cut")),
    }


def _position(row: DataFrame) -> tuple[bool, bool, list[str | float]]:
    """Sort TSA first, so that it has the same colour in every report, and fixed batches last."""
    is_tsa = first(row, "schedule").startswith("tsa")
    return not is_tsa, first(row, "is_fixed"), _natural_order(first(row, "label"))


def _unfit_as_baseline(row: DataFrame) -> tuple[float, ...]:
    """Sort the fixed batch of the size `batch_size` first, and then any other fixed batch."""
    is_usual = first(row, "first_size") == first(row, "usual_size")
    # A recipe that was tried at several rates is judged at its best.
    loss = row["val_loss"].mean() if (row["recipe_steps"] == row["steps"]).all() else math.inf
    return not first(row, "is_fixed"), row["diverged"].any(), not is_usual, loss


def _natural_order(text: str) -> list[str | float]:
    """Return a sort key by which n=20 comes before n=100."""
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", text)
    return [*(float(part) if index % 2 else part for index, part in enumerate(parts)), text]
