"""Notices that a sweep job's earlier results no longer answer its command, and sets them aside."""

import json
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from tsa.config.checking import checked
from tsa.config.composed import PATH_KEYS, differing_keys, stored_values
from tsa.config.run_length import DEFAULT_STEPS
from tsa.config.schema import Config
from tsa.errors import InputError
from tsa.launch.file_digests import own_file_digests
from tsa.runs import layout
from tsa.runs.own_files import changed_files
from tsa.runs.reader import read_summary
from tsa.training.job import shown

fingerprints: dict[str, str] = {}
"""Those found in this launch, as reading the data for each job would be slow."""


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
        from tsa.training.run import quiet_frameworks

        with quiet_frameworks():
            fingerprints[key] = build_source(config).fingerprint()
    return fingerprints[key]
