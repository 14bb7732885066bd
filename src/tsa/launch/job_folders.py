"""A sweep job's folder: its name, the one from an earlier launch, and whether that is outdated."""

import hashlib
import json
import os
import re
import sys
from contextlib import suppress
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from tsa.config.checking import checked
from tsa.config.composed import (
    PATH_KEYS,
    changes_result,
    differing_keys,
    overridden_keys,
    stored_values,
    written_overrides,
)
from tsa.config.defaults import DEFAULT_STEPS
from tsa.config.schema import Config
from tsa.errors import InputError
from tsa.runs import layout
from tsa.runs.own_files import changed_files, own_file_digests
from tsa.runs.reader import read_summary
from tsa.training.job import shown

# Launchers compose each job's config anew, but they all pass the environment on.
SWEPT_KEYS = "TSA_SWEPT_KEYS"
_LONGEST_NAME = 100
_NOT_IN_DIGEST = ("logger", "checkpoint.s", "resume=auto", "resume='auto'", "optimized_metric")
fingerprints: dict[str, str] = {}
"""Those found in this launch, as reading the data for each job would be slow."""


def swept_keys() -> list[str]:
    return os.environ.get(SWEPT_KEYS, "").split()


def job_name(overrides: list[str]) -> str:
    """Those of a job's overrides that differ between the jobs of its sweep."""
    keys = overridden_keys(overrides)
    differing = [o for o, key in zip(overrides, keys, strict=True) if key in swept_keys()]
    return ",".join(sorted(o.lstrip("+") for o in differing or overrides)) or "job"


def folder_name(*, _root_: DictConfig) -> str:
    """The job's name, and a digest of all its overrides."""
    overrides = written_overrides(_root_.hydra)
    return f"{_safe(job_name(overrides))[:_LONGEST_NAME]}_{_digest(overrides)}"


def is_named_for(folder: Path, overrides: list[str]) -> bool:
    """Whether `folder` got its name from these overrides, whichever of them were then swept."""
    name, _, digest = folder.name.rpartition("_")
    # A digest this short can be another job's too.
    words = _safe(",".join([*overrides, "job"]))
    return digest == _digest(overrides) and all(word in words for word in name.split(","))


def earlier_folder(proposed: Path, overrides: list[str], values: dict[str, Any]) -> Path:
    """The folder beside `proposed` that holds this job already, or else `proposed`."""
    if (
        (proposed / layout.CONFIG).exists()
        or not is_named_for(proposed, overrides)
        or not all(map(changes_result, swept_keys()))
    ):
        return proposed
    folders = sorted(path.parent for path in proposed.parent.glob(f"*/{layout.CONFIG}"))
    for folder in folders:
        if is_named_for(folder, overrides):
            return folder
    # The same job in other words, as when seed=0 was only the default.
    with suppress(InputError):
        wanted = checked(values).model_dump()
        for folder in folders:
            stored = _stored(folder, (folder / layout.CONFIG).stat().st_mtime_ns)
            if stored and not differing_keys(stored, wanted):
                return folder
    return proposed


@lru_cache(maxsize=10_000)
def _stored(folder: Path, _modified: int) -> dict[str, Any] | None:
    try:
        return checked(stored_values(folder)).model_dump()
    except InputError:
        return None


def _digest(overrides: list[str]) -> str:
    deciding = sorted(o for o in overrides if not o.lstrip("+").startswith(_NOT_IN_DIGEST))
    return hashlib.sha256(repr(deciding).encode()).hexdigest()[:6]


def _safe(name: str) -> str:
    return re.sub(r"[^\w=,.+-]+", "_", name, flags=re.ASCII)


def keep_old_default(folder: Path, values: dict[str, Any]) -> None:
    """Earlier releases kept the default `stop.steps` beside another length.

    A run that it has not cut short still answers its command.
    """
    stop, steps = values.get("stop"), 0
    with suppress(InputError):
        summary = read_summary(folder)
        steps = summary.get("recipe_steps") or summary["steps"]
    if isinstance(stop, dict) and stop.get("steps") is None and steps < DEFAULT_STEPS:
        had = stored_values(folder).get("stop", {}).get("steps")
        stop["steps"] = had if had == DEFAULT_STEPS else None


def changed_settings(folder: Path, config: Config) -> list[str]:
    """The fingerprint vouches for data that has moved."""
    keys = differing_keys(checked(stored_values(folder)).model_dump(), config.model_dump())
    return [key for key in keys if key not in PATH_KEYS]


def what_changed(folder: Path, config: Config) -> str | None:
    """A phrase on what is not as it was when the run in `folder` was made."""
    if keys := changed_settings(folder, config):
        return ", ".join(keys)
    if files := changed_files(folder, own_file_digests(config.model_dump())):
        return ", ".join(files)
    try:
        before = _recorded_fingerprint(folder)
        return "the data" if before and before != _fingerprint(config) else None
    except (InputError, OSError) as error:
        print(f"Warning: the data of {shown(folder)} was not checked. {error}", file=sys.stderr)
        return None


def set_aside(folder: Path) -> Path:
    """Empty `folder` into a new one, which a report of the sweep passes over."""
    places = (folder.parent / layout.OUTDATED / f"{folder.name}.{number}" for number in count(1))
    place = next(place for place in places if not place.exists())
    place.mkdir(parents=True)
    # These go last, so that a launch that is killed here finds the rest outdated again.
    telling = (layout.SUMMARY, layout.OWN_FILES, layout.CONFIG)
    for path in sorted(folder.iterdir(), key=lambda path: path.name in telling):
        if path.name != layout.LOCK:
            path.rename(place / path.name)
    return place


def _recorded_fingerprint(folder: Path) -> str | None:
    with suppress(InputError):
        return read_summary(folder).get("data_fingerprint")
    if not (folder / layout.CHECKPOINT).exists():
        return None
    from tsa.training.checkpoints import RUN_STATE, load_checkpoint

    return load_checkpoint(folder / layout.CHECKPOINT)[RUN_STATE]["data_fingerprint"]


def _fingerprint(config: Config) -> str:
    model = config.model if config.data.get("name") == "module" else None
    key = json.dumps([config.data, model, config.seed], default=str)
    if key not in fingerprints:
        from tsa.training.problem import build_source
        from tsa.training.trainer import quiet_frameworks

        with quiet_frameworks():
            fingerprints[key] = build_source(config).fingerprint()
    return fingerprints[key]
