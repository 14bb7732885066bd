"""Names a sweep job's folder, finds the one from an earlier launch, and checks that it holds."""

import hashlib
import os
import re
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
from tsa.config.schema import Config
from tsa.errors import InputError
from tsa.runs import layout
from tsa.runs.own_files import changed_files, own_file_digests
from tsa.training.job import shown

# Launchers compose each job's config anew, but they all pass the environment on.
SWEPT_KEYS = "TSA_SWEPT_KEYS"
_LONGEST_NAME = 100
_RESUME_AUTO = ("resume=auto", "resume='auto'")
_NOT_IN_DIGEST = ("logger", "checkpoint.s", "optimized_metric", *_RESUME_AUTO)
data_cache: dict[str, tuple[str, str]] = {}
"""What this launch has found of its data, as reading that for each job would be slow."""


def swept_keys() -> list[str]:
    return os.environ.get(SWEPT_KEYS, "").split()


def job_name(overrides: list[str]) -> str:
    """Join those of a job's overrides that differ between the jobs of its sweep."""
    keys = overridden_keys(overrides)
    differing = [o for o, key in zip(overrides, keys, strict=True) if key in swept_keys()]
    return ",".join(sorted(o.lstrip("+") for o in differing or overrides)) or "job"


def folder_name(*, _root_: DictConfig) -> str:
    """Return the job's name, and a digest of all its overrides."""
    overrides = written_overrides(_root_.hydra)
    return f"{_safe(job_name(overrides))[:_LONGEST_NAME]}_{_digest(overrides)}"


def earlier_folder(proposed: Path, overrides: list[str], values: dict[str, Any]) -> Path:
    """Return the folder beside `proposed` that holds this job already, or else `proposed`."""
    is_movable = _is_named_for(proposed, overrides) and all(map(changes_result, swept_keys()))
    if (proposed / layout.CONFIG).exists() or not is_movable:
        return proposed
    folders = sorted(path.parent for path in proposed.parent.glob(f"*/{layout.CONFIG}"))
    for folder in folders:
        if _is_named_for(folder, overrides):
            return folder
    # The same job in other words, as when seed=0 was only the default.
    with suppress(InputError):
        wanted = checked(values).model_dump()
        for folder in folders:
            with suppress(InputError):
                stored = _stored(folder, (folder / layout.CONFIG).stat().st_mtime_ns)
                if not differing_keys(stored, wanted):
                    return folder
    return proposed


def set_aside_if_outdated(folder: Path, config: Config, overrides: list[str]) -> None:
    """Move the run out of `folder` if its settings, its files or its data have changed."""
    from tsa.training.data_digest import data_change

    values = config.model_dump()
    keys = differing_keys(checked(stored_values(folder)).model_dump(), values)
    # The fingerprint vouches for data that has moved.
    keys = [key for key in keys if key not in PATH_KEYS]
    if keys and not _is_named_for(folder, overrides):
        raise InputError(
            f"{shown(folder)} holds a run with other settings. Give this sweep another "
            "hydra.sweep.dir."
        )
    # The files come first, as loading the data may import them.
    changed = keys or changed_files(folder, own_file_digests(values))
    keeps_unchecked = any(override.startswith(_RESUME_AUTO) for override in overrides)
    # Data that cannot be read raises here, so that the job fails and its run stays as it is.
    of_data = None if keys else data_change(folder, config, keeps_unchecked, data_cache)
    if not (reason := f"{', '.join(changed)} changed" if changed else of_data):
        return
    places = (folder.parent / layout.OUTDATED / f"{folder.name}.{number}" for number in count(1))
    place = next(place for place in places if not place.exists())
    place.mkdir(parents=True)
    # These go last, so that a launch that is killed here finds the rest outdated again.
    last = (layout.SUMMARY, layout.OWN_FILES, layout.DATA_DIGEST, layout.CONFIG)
    for path in sorted(folder.iterdir(), key=lambda path: path.name in last):
        if path.name != layout.LOCK:
            path.rename(place / path.name)
    name = job_name(overrides)
    print(f"{name} starts anew, as {reason}. The old run is in {shown(place)}.", flush=True)


def _is_named_for(folder: Path, overrides: list[str]) -> bool:
    """Return True if `folder` got its name from these overrides, whichever were then swept."""
    name, _, digest = folder.name.rpartition("_")
    # A digest this short can be another job's too.
    words = _safe(",".join([*overrides, "job"]))
    return digest == _digest(overrides) and all(word in words for word in name.split(","))


@lru_cache(maxsize=10_000)
def _stored(folder: Path, _modified: int) -> dict[str, Any]:
    return checked(stored_values(folder)).model_dump()


def _digest(overrides: list[str]) -> str:
    deciding = sorted(o for o in overrides if not o.lstrip("+").startswith(_NOT_IN_DIGEST))
    return hashlib.sha256(repr(deciding).encode()).hexdigest()[:6]


def _safe(name: str) -> str:
    return re.sub(r"[^\w=,.+-]+", "_", name, flags=re.ASCII)
