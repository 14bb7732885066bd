"""Which keys a command asks for, as opposed to those that it only leaves at their defaults."""

from functools import cache
from importlib.resources import files
from typing import Any

from omegaconf import OmegaConf

from tsa.config.defaults import DEFAULT_STEPS, leaves, with_defaults

PRESETS = ("experiment", "case", "debug", "hparams_search")
"""Groups that leave no key of their own in the config."""


@cache
def top_level_keys() -> set[str]:
    return {*_packaged("train"), *_groups(), *PRESETS} - {"defaults", "hydra"}


def asked_keys(override: str, given: dict[str, Any]) -> list[str]:
    """The dotted keys to which `override` gave their value in the config `given`."""
    written_key, _, option = override.partition("=")
    key = written_key.lstrip("+~")
    if written_key.startswith("~") or (key.partition(".")[0] in given and key not in _groups()):
        return [key]
    if key in given:
        is_named = isinstance(given[key], dict) and given[key].get("name") == option
        return _of_group(key, given) if is_named else [key]
    # A preset, such as experiment=, leaves no key of its own.
    usual = leaves(with_defaults(_packaged("train"))) | {"stop.steps": DEFAULT_STEPS}
    asked = []
    for name, value in given.items():
        if name in _groups() and isinstance(value, dict):
            is_chosen = value.get("name") != _groups()[name]
            asked += _of_group(name, given)[0 if is_chosen else 2 :]
        else:
            asked += [k for k, leaf in leaves({name: value}).items() if leaf != usual.get(k)]
    return asked


def _of_group(group: str, given: dict[str, Any]) -> list[str]:
    """The group's name and class, and each key that is not as in the packaged file of that name."""
    identity = [f"{group}.name", f"{group}._target_"]
    usual = leaves(_packaged(f"{group}/{given[group].get('name')}"), f"{group}.")
    stated = leaves(given[group], f"{group}.")
    return identity + [key for key, value in stated.items() if value != usual.get(key)]


@cache
def _groups() -> dict[str, str]:
    """Each group that has a section in the config, and its default option."""
    entries = [entry for entry in _packaged("train")["defaults"] if isinstance(entry, dict)]
    pairs = (pair for entry in entries for pair in entry.items())
    return {group: option for group, option in pairs if option and "hydra/" not in group}


def _packaged(name: str) -> Any:
    file = files("tsa.conf") / f"{name}.yaml"
    text = file.read_text(encoding="utf-8") if file.is_file() else "{}"
    return OmegaConf.to_container(OmegaConf.create(text))
