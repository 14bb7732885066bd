"""From what Hydra composed to the plain values that a run folder stores."""

from collections.abc import Iterable
from functools import reduce
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tsa.config.asked_keys import asked_keys
from tsa.config.defaults import DEFAULT_STEPS, LENGTHS, default_length, leaves, with_defaults
from tsa.config.secrets import without_secrets
from tsa.config.user_yaml import load_yaml
from tsa.errors import InputError
from tsa.runs import layout
from tsa.runs.reader import value_at

_TARGET_GROUPS = ("data", "model", "schedule")
PATH_KEYS = ("data.root", "data.path", "data.test_path")
_BESIDE_THE_RESULT = (
    *("logger", "resume", "optimized_metric", "plan"),
    *("checkpoint.seconds", "checkpoint.steps", "device.threads"),
)
# None of these changes which steps a run takes. The fingerprint vouches for data that has moved.
_FREE_ON_RESUME = (
    *("stop", "device", "micro_batch", "checkpoint", "eval", "label", "metrics", "data.workers"),
    *_BESIDE_THE_RESULT,
    *PATH_KEYS,
)

OmegaConf.register_new_resolver("tsa_default_length", default_length, replace=True)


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
        for key in (name.removeprefix("data.") for name in PATH_KEYS):
            if data.get(key) and isinstance(data[key], str):
                data[key] = str(Path(data[key]).expanduser().absolute())
    return values


def stored_values(folder: Path) -> dict[str, Any]:
    if not (folder / layout.CONFIG).is_file():
        raise InputError(f"{folder} is not a run folder: it has no {layout.CONFIG}.")
    values: Any = OmegaConf.to_container(load_yaml(folder / layout.CONFIG)[1])
    return values


def resumed_values(folder: Path, given: dict[str, Any], overrides: list[str]) -> dict[str, Any]:
    """The run's own config, with those overrides that resuming allows. Others are refused."""
    values = stored_values(folder)
    had, wanted = (leaves(with_defaults(each)) for each in (values, given))
    for override, typed in zip(overrides, overridden_keys(overrides), strict=True):
        for key in [typed] if _is_in(typed, _FREE_ON_RESUME) else asked_keys(override, given):
            if _is_in(key, _FREE_ON_RESUME):
                *sections, last = key.split(".")
                node = reduce(lambda node, name: node.setdefault(name, {}), sections, values)
                node[last] = value_at(given, key)
                continue
            # Repeating the run's first command, with resume= added, is no change.
            for name in {**wanted, **had}:
                is_asked = _is_in(name, [key]) and not _is_in(name, _FREE_ON_RESUME)
                if is_asked and name == "schedule.n" and _can_be_resized(had, wanted):
                    values["schedule"]["n"] = wanted[name]
                elif is_asked and had.get(name) != wanted.get(name):
                    raise InputError(
                        f"The run in {folder} has {name}={had.get(name, 'null')}, which cannot be "
                        f"changed when resuming, and {override} asks for "
                        f"{wanted.get(name, 'null')}. Only stop.*, device, micro_batch, logger, "
                        "label, checkpoint.*, eval.*, metrics, a constant schedule's n and the "
                        "data's location can. Start a new run for others."
                    )
    now = leaves(values)
    has_new_length = any(now.get(key) not in (None, had.get(key)) for key in LENGTHS)
    if has_new_length and now.get("stop.steps") == DEFAULT_STEPS and "stop.steps" not in wanted:
        values["stop"]["steps"] = None
    before, size = had.get("schedule.n"), value_at(values, "schedule.n")
    if before not in (None, size) and size and (folder / layout.CHECKPOINT).exists():
        # A report must not pool it with runs that had the new size throughout.
        values["label"] = f"{values.get('label') or f'constant n={before}'}, then n={size}"
    return values


def changes_result(key: str) -> bool:
    return not _is_in(key, _BESIDE_THE_RESULT)


def differing_keys(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    """Those by which two configs ask for different results. A missing key is at its default."""
    one, other = (leaves(with_defaults(each)) for each in (first, second))
    return [k for k in {**one, **other} if changes_result(k) and one.get(k) != other.get(k)]


def _can_be_resized(had: dict[str, Any], wanted: dict[str, Any]) -> bool:
    is_fixed = had.get("schedule._target_") == "tsa.schedules.Constant" and "schedule.n" in had
    return is_fixed and "schedule.n" in wanted and not had.get("keep_recipe")


def _is_in(key: str, sections: Iterable[str]) -> bool:
    return any(key == section or key.startswith(f"{section}.") for section in sections)
