"""Names a sweep's jobs, and finds the folder that an earlier launch gave each."""

import hashlib
import os
import re
from functools import lru_cache
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from tsa.config.checking import checked
from tsa.config.composed import (
    changes_result,
    differing_keys,
    overridden_keys,
    stored_values,
    written_overrides,
)
from tsa.errors import InputError
from tsa.runs import layout

# Launchers compose each job's config anew, but they all pass the environment on.
SWEPT_KEYS = "TSA_SWEPT_KEYS"
_LONGEST_NAME = 100
_NOT_IN_DIGEST = ("logger", "checkpoint.s", "resume=auto", "resume='auto'", "optimized_metric")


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
    wanted = _checked_values(values)
    for folder in folders if wanted else []:
        stored = _stored(folder, (folder / layout.CONFIG).stat().st_mtime_ns)
        if stored and wanted and not differing_keys(stored, wanted):
            return folder
    return proposed


@lru_cache(maxsize=10_000)
def _stored(folder: Path, _modified: int) -> dict[str, Any] | None:
    try:
        return _checked_values(stored_values(folder))
    except InputError:
        return None


def _checked_values(values: dict[str, Any]) -> dict[str, Any] | None:
    try:
        return checked(values).model_dump()
    except InputError:
        return None


def _digest(overrides: list[str]) -> str:
    deciding = sorted(o for o in overrides if not o.lstrip("+").startswith(_NOT_IN_DIGEST))
    return hashlib.sha256(repr(deciding).encode()).hexdigest()[:6]


def _safe(name: str) -> str:
    return re.sub(r"[^\w=,.+-]+", "_", name, flags=re.ASCII)
