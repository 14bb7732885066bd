"""Reads run folders."""

from __future__ import annotations

import io
import json
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tsa.errors import InputError
from tsa.limits import MAX_YAML_DEPTH
from tsa.runs import layout
from tsa.runs.lock import is_in_use
from tsa.runs.migrations import migrated

if TYPE_CHECKING:
    from pandas import DataFrame

COUNTING_COLUMNS = ("step", "batch_size", "samples", "seconds")
"""The columns that every row fills, even in a run that diverged."""


@dataclass(frozen=True, eq=False)
class Run:
    """A run that ended by its stop rule, or diverged."""

    folder: Path
    summary: dict[str, Any]
    metrics: DataFrame

    @property
    def diverged(self) -> bool:
        return bool(self.summary["status"] == "diverged")

    def setting(self, *keys: str) -> Any:
        """Return the config's value at `keys`, such as ("stop", "loss"), or None."""
        return value_at(self.summary["config"], ".".join(keys))


def value_at(values: Any, key: str) -> Any:
    """Return the value at a dotted key, or None."""
    for name in key.split("."):
        values = values.get(name) if isinstance(values, dict) else None
    return values


def read_summary(folder: Path) -> dict[str, Any]:
    """Return summary.json, with its format, status, counts and config checked."""
    path = folder / layout.SUMMARY
    if not os.path.lexists(path):
        raise InputError(_why_no_summary(folder))
    try:
        summary = json.loads(_read_bytes(path))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: it is not valid JSON ({error}).") from error
    if not isinstance(summary, dict) or type(summary.get("format")) is not int:
        raise InputError(f"{path} is damaged: it states no format.")
    if summary["format"] > layout.FORMAT:
        raise InputError(
            f"{path} has format {summary['format']}, and this version of tsa reads formats up to "
            f"{layout.FORMAT}. Upgrade tsa."
        )
    checks = {
        "status": summary.get("status") in layout.STATUSES,
        "steps": is_number(summary.get("steps")) and summary["steps"] >= 0,
        "samples": is_number(summary.get("samples")) and summary["samples"] >= 0,
        "config": isinstance(summary.get("config"), dict)
        and _is_shallow(summary["config"], MAX_YAML_DEPTH),
    }
    for key, usable in checks.items():
        if not usable:
            raise InputError(f"{path} is damaged: it has no usable {key!r}.")
    return {**summary, "config": migrated(summary["config"])}


def read_metrics(folder: Path) -> DataFrame:
    """Return metrics.csv, with NaN for empty cells and without an incomplete last row."""
    import numpy as np
    import pandas as pd

    path = folder / layout.METRICS
    content = _read_bytes(path)
    last_row = content[content.rfind(b"\n") + 1 :]
    if last_row and last_row.count(b",") < content[: content.find(b"\n")].count(b","):
        content = content[: -len(last_row)]
    numeric = dict.fromkeys((*layout.COLUMNS, "Q1", "Q2"), "float64")
    # Before pandas 3.1 the default parser can miss by a rounding, and so a tie with the target.
    version = tuple(int(part) for part in pd.__version__.split(".")[:2])
    exact = {"float_precision": "round_trip"} if version < (3, 1) else {}
    try:
        metrics = pd.read_csv(io.BytesIO(content), dtype=numeric, **exact)
    except ValueError as error:
        raise InputError(f"{path} is damaged: {str(error).strip()[:200]}.") from error
    if missing := [name for name in layout.REQUIRED_COLUMNS if name not in metrics]:
        raise InputError(f"{path} is damaged: it has no column {', '.join(missing)}.")
    for name in COUNTING_COLUMNS:
        values = metrics[name].to_numpy()
        if not ((values >= 0) & (values < 2**63)).all():
            raise InputError(f"{path} is damaged: a row has no usable {name}.")
    if any((np.diff(metrics[name]) <= 0).any() for name in ("step", "samples")):
        raise InputError(f"{path} is damaged: its steps are repeated or out of order.")
    return metrics.astype(dict.fromkeys(("step", "batch_size", "samples"), "int64"))


def read_run(folder: Path) -> Run:
    """Return the run in `folder`. Refuse one that is running, unfinished or damaged."""
    if is_in_use(folder):
        raise InputError(f"{folder} is still running, at step {_last_step(folder):,}.")
    summary = read_summary(folder)
    if summary["status"] == "interrupted":
        raise InputError(f"{folder} is unfinished: it was interrupted at step {summary['steps']}.")
    run = Run(folder, summary, read_metrics(folder))
    last_step = run.metrics["step"].iloc[-1] if len(run.metrics) else 0
    # The step at which a run diverged may have no row.
    if last_step != summary["steps"] and not (run.diverged and last_step == summary["steps"] - 1):
        raise InputError(
            f"{folder} is damaged or incomplete: {layout.METRICS} ends at step {last_step}, "
            f"and {layout.SUMMARY} at step {summary['steps']}."
        )
    return run


def read_runs(folders: Iterable[Path]) -> tuple[list[Run], list[str]]:
    """Return every run under `folders` once, and a sentence on each that cannot be used."""
    runs: list[Run] = []
    refusals: list[str] = []
    seen: set[Path] = set()
    for top in folders:
        if not os.path.isdir(top):  # noqa: PTH112, as Path.is_dir raises where access is denied
            raise InputError(f"{top} is not a folder. Give a run's folder, or one that holds runs.")
        for folder in _run_folders(top, seen, refusals):
            try:
                runs.append(read_run(folder))
            except InputError as error:
                refusals.append(str(error))
    return runs, refusals


def is_number(value: object) -> bool:
    """Return True if a value from JSON is a finite number."""
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < math.inf


def _run_folders(top: Path, seen: set[Path], refusals: list[str]) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        refusals.append(f"{error.filename} cannot be read: {error.strerror}.")

    markers = {layout.CONFIG, layout.METRICS, layout.SUMMARY, layout.ERROR}
    for parent, children, files in os.walk(top, onerror=refuse, followlinks=True):
        folder = Path(parent)
        if folder.resolve() in seen:
            children.clear()
            continue
        seen.add(folder.resolve())
        # Hydra and W&B each keep a config.yaml of their own.
        ignored = {".hydra", ".submitit", "wandb", "checkpoints", layout.OUTDATED}
        children[:] = sorted(set(children) - ignored)
        if markers.intersection(files):
            yield folder


def _read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{path} is missing.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def _last_step(folder: Path) -> int:
    try:
        return len(read_metrics(folder))
    except InputError:
        return 0


def _why_no_summary(folder: Path) -> str:
    if os.path.lexists(folder / layout.ERROR):
        cause = _read_bytes(folder / layout.ERROR).decode(errors="replace").partition("\n")[0]
        return f"{folder} failed: {cause.strip()[:500]}"
    if any(os.path.lexists(folder / name) for name in (layout.CONFIG, layout.METRICS)):
        return f"{folder} is unfinished: it has no {layout.SUMMARY}."
    return f"{folder} is not a run folder: it has no {layout.SUMMARY}."


def _is_shallow(value: object, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return True
    children = value.values() if isinstance(value, dict) else value
    return depth > 0 and all(_is_shallow(child, depth - 1) for child in children)
