"""From what Hydra composed to the plain values that a run folder stores."""

import copy
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tsa.config.secrets import without_secrets
from tsa.config.user_yaml import load_yaml
from tsa.errors import InputError
from tsa.runs import layout

_TARGET_GROUPS = ("data", "model", "schedule")
_PATH_KEYS = ("root", "path", "test_path")
# None of these changes which steps a run takes. The fingerprint vouches for data that has moved.
_FREE_ON_RESUME = (
    *("stop", "device", "micro_batch", "logger", "checkpoint", "eval", "resume", "data.workers"),
    *(f"data.{key}" for key in _PATH_KEYS),
)


def written_overrides(hydra: Any) -> list[str]:
    """A job's overrides as they were typed. Reading them one by one would resolve secrets."""
    overrides: Any = OmegaConf.to_container(hydra.overrides.task)
    return [str(override) for override in overrides]


def overridden_keys(overrides: list[str]) -> list[str]:
    return [override.partition("=")[0].lstrip("+~") for override in overrides]


def plain_values(config: DictConfig, overrides: list[str]) -> dict[str, Any]:
    """The resolved config, with no secrets and with absolute data paths."""
    try:
        resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    values: dict[str, Any] = without_secrets(resolved, OmegaConf.to_container(config))
    keys = overridden_keys(overrides)
    for group in _TARGET_GROUPS:
        if f"{group}._target_" in keys and not {group, "experiment"} & set(keys):
            # The default option's keys are not meant for the user's own class.
            given = {key.split(".")[1] for key in keys if key.startswith(f"{group}.")}
            values[group] = {k: v for k, v in values[group].items() if k in given}
    data = values.get("data")
    if isinstance(data, dict) and str(data.get("_target_")).startswith("tsa."):
        for key in _PATH_KEYS:
            if data.get(key) and isinstance(data[key], str):
                data[key] = str(Path(data[key]).expanduser().absolute())
    return values


def stored_values(folder: Path) -> dict[str, Any]:
    if not (folder / layout.CONFIG).is_file():
        raise InputError(f"{folder} is not a run folder: it has no {layout.CONFIG}.")
    values: Any = OmegaConf.to_container(load_yaml(folder / layout.CONFIG)[1])
    return values


def resumed_values(folder: Path, given: dict[str, Any], overrides: list[str]) -> dict[str, Any]:
    """The run's own config, with those overrides that resuming allows."""
    values = stored_values(folder)
    keys = overridden_keys(overrides)
    for key in keys:
        if any(key == free or key.startswith(f"{free}.") for free in _FREE_ON_RESUME):
            *sections, last = key.split(".")
            _at(values, sections)[last] = _at(given, key.split("."))
            continue
        # Repeating the run's first command, with resume= added, is no change.
        if key == "experiment":
            compared = [f"{group}._target_" for group in _TARGET_GROUPS]
        else:
            compared = [f"{key}._target_" if key in (*_TARGET_GROUPS, "optimizer") else key]
        for path in (name.split(".") for name in compared):
            if _at(values, path) != _at(given, path):
                raise InputError(
                    f"The run in {folder} has {'.'.join(path)}={_at(values, path)}, which cannot "
                    "be changed when resuming. Only stop.*, device, micro_batch, logger, "
                    "checkpoint.*, eval.* and the data's location can. Start a new run for others."
                )
    return values


def same_run(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Whether two configs ask for the same result."""

    def essence(values: dict[str, Any]) -> dict[str, Any]:
        kept = copy.deepcopy(values)
        for key in ("logger", "checkpoint", "resume"):
            kept.pop(key, None)
        for section, key in (("data", "root"), ("device", "threads")):
            if isinstance(kept.get(section), dict):
                kept[section].pop(key, None)
        return kept

    return essence(first) == essence(second)


def _at(values: Any, path: list[str]) -> Any:
    for key in path:
        values = values.get(key) if isinstance(values, dict) else None
    return values
