"""Turns the config that Hydra composed into the plain values that a run folder stores."""

from collections.abc import Iterable
from functools import reduce
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tsa.config import defaults
from tsa.config.defaults import DEFAULT_STEPS, default_options, leaves, packaged, with_defaults
from tsa.config.user_yaml import load_yaml
from tsa.errors import InputError
from tsa.runs import layout
from tsa.runs.environment import stored_form, with_environment
from tsa.runs.migrations import migrated
from tsa.runs.reader import value_at

PATH_KEYS = ("data.root", "data.path", "data.test_path")
_NO_EFFECT_ON_RESULT = (
    *("logger", "resume", "optimized_metric", "plan"),
    *("checkpoint.seconds", "checkpoint.steps", "device.threads"),
)
# None of these changes which steps a run takes. The fingerprint checks data that has moved.
_FREE_ON_RESUME = (
    *("stop", "device", "micro_batch", "checkpoint", "eval", "label", "metrics", "data.workers"),
    *_NO_EFFECT_ON_RESULT,
    *PATH_KEYS,
)


def written_overrides(hydra: Any) -> list[str]:
    """Return a job's overrides as they were typed. Iterating over them would resolve them."""
    return [str(override) for override in OmegaConf.to_container(hydra.overrides.task) or ()]


def overridden_keys(overrides: list[str]) -> list[str]:
    return [override.partition("=")[0].lstrip("+~") for override in overrides]


def plain_values(config: DictConfig, overrides: list[str]) -> dict[str, Any]:
    """Return the config as it is stored: resolved but for the environment, with absolute paths."""
    try:
        values = stored_form(config)
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    values["resume"] = with_environment(values.get("resume"))
    typed = overridden_keys(overrides)
    for group in defaults.TARGET_GROUPS:
        if group not in typed and isinstance(values.get(group), dict):
            values[group] = _without_inherited_keys(group, values[group], typed)
    for key in PATH_KEYS if str(value_at(values, "data._target_")).startswith("tsa.") else ():
        if (path := value_at(values, key)) and isinstance(path, str) and "${" not in path:
            _set(values, key, str(Path(path).expanduser().absolute()))
    return values


def stored_values(folder: Path) -> dict[str, Any]:
    if not (folder / layout.CONFIG).is_file():
        raise InputError(f"{folder} is not a run folder: it has no {layout.CONFIG}.")
    values: dict[str, Any] = migrated(OmegaConf.to_container(load_yaml(folder / layout.CONFIG)[1]))
    return values


def resumed_values(folder: Path, given: dict[str, Any], overrides: list[str]) -> dict[str, Any]:
    """Return the run's stored config with the command's changes. Refuse those that alter it."""
    values = stored_values(folder)
    had, wanted = _comparable(values), _comparable(given)
    asked = _requested_keys(given, overridden_keys(overrides))
    for key in asked:
        if _is_in(key, _FREE_ON_RESUME):
            _set(values, key, value_at(given, key))
    is_constant = had.get("schedule._target_") == "tsa.schedules.Constant"
    may_resize = is_constant and not had.get("keep_recipe")
    for key in wanted | had:
        # Repeating the run's first command with resume= added changes nothing.
        if (
            not _is_in(key, asked)
            or _is_in(key, _FREE_ON_RESUME)
            or had.get(key) == wanted.get(key)
        ):
            continue
        if not (key == "schedule.n" and may_resize and key in had and key in wanted):
            raise InputError(
                f"The run in {folder} has {key}={had.get(key, 'null')}, which cannot be changed "
                f"when resuming, and the command asks for {wanted.get(key, 'null')}. Only stop.*, "
                "device, micro_batch, logger, label, checkpoint.*, eval.*, metrics, a constant "
                "schedule's n and the data's location can. Start a new run for others."
            )
        _set(values, key, wanted[key])
        if (folder / layout.CHECKPOINT).exists():
            # A report must not pool this run with those that had the new size throughout.
            label = values.get("label") or f"constant n={had[key]}"
            values["label"] = f"{label}, then n={wanted[key]}"
    now = leaves(values)
    has_new_length = any(now.get(key) not in (None, had.get(key)) for key in defaults.LENGTHS)
    if has_new_length and now.get("stop.steps") == DEFAULT_STEPS and "stop.steps" not in wanted:
        values["stop"]["steps"] = None
    return values


def changes_result(key: str) -> bool:
    return not _is_in(key, _NO_EFFECT_ON_RESULT)


def differing_keys(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    """Return the keys by which two configs would give different results."""
    one, other = _comparable(first), _comparable(second)
    return [key for key in one | other if changes_result(key) and one.get(key) != other.get(key)]


def _without_inherited_keys(group: str, node: dict[str, Any], typed: list[str]) -> dict[str, Any]:
    """Return `node` without the keys of a packaged option whose `_target_` has been replaced."""
    choice = HydraConfig.get().runtime.choices.get(group)
    option = packaged(f"{group}/{choice}")
    for base in option.get("defaults", ()):
        option = packaged(str(base).strip("/").partition("@")[0]) | option
    if option.get("_target_") in (None, node.get("_target_")):
        return node
    if f"{group}._target_" in typed:
        inherited = set(option)
    else:
        # A user's preset has named the class, and may have set some of these keys for it.
        is_default = choice == default_options()[group]
        inherited = {key for key in option if is_default and node.get(key) == option[key]}
    inherited -= {key.split(".")[1] for key in typed if key.startswith(f"{group}.")}
    return {key: value for key, value in node.items() if key not in inherited}


def _requested_keys(given: dict[str, Any], typed: list[str]) -> list[str]:
    """Return the keys that a command sets, itself or through an option or a preset."""
    options = {group: value_at(given, f"{group}.name") for group in default_options()}
    files = {group: packaged(f"{group}/{name}") for group, name in options.items()}
    usual = _comparable(packaged("train") | files) | {"stop.steps": DEFAULT_STEPS}
    has_preset = any(key.partition(".")[0] not in given for key in typed)
    changed = [key for key, value in _comparable(given).items() if value != usual.get(key)]
    for group, name in options.items():
        if group in typed or name != default_options()[group]:
            changed.append(f"{group}.name")
            if group not in _FREE_ON_RESUME:
                changed.append(f"{group}._target_")
    asked = [key for key in typed if key not in options or key in _FREE_ON_RESUME]
    return asked + [key for key in changed if has_preset or _is_in(key, typed)]


def _comparable(values: dict[str, Any]) -> dict[str, Any]:
    return leaves(with_defaults(with_environment(values)))


def _set(values: dict[str, Any], key: str, value: Any) -> None:
    *sections, name = key.split(".")
    reduce(lambda node, section: node.setdefault(section, {}), sections, values)[name] = value


def _is_in(key: str, sections: Iterable[str]) -> bool:
    return any(key == section or key.startswith(f"{section}.") for section in sections)
