"""Default values: the packaged YAML files, the keys that an older config lacks, and resolvers."""

import importlib.util
import inspect
from functools import cache
from importlib.resources import files
from typing import Any

from omegaconf import DictConfig, OmegaConf
from pydantic import BaseModel

from tsa import schedules
from tsa.config.schema import Config

DEFAULT_BATCH_SIZE = 32
DEFAULT_STEPS = 2000
LENGTHS = ("stop.steps", "stop.samples", "stop.epochs", "trainer.max_steps", "trainer.max_epochs")
TARGET_GROUPS = ("data", "model", "schedule")
PRESETS = ("experiment", "case", "debug", "hparams_search")
"""Groups that have no section in the config."""


@cache
def packaged(name: str) -> Any:
    """Return the unresolved content of a file in conf/, or {} if there is none."""
    file = files("tsa.conf") / f"{name}.yaml"
    text = file.read_text(encoding="utf-8") if file.is_file() else "{}"
    return OmegaConf.to_container(OmegaConf.create(text))


@cache
def default_options() -> dict[str, str]:
    """Return the default option of each group that has one."""
    entries = [entry for entry in packaged("train")["defaults"] if isinstance(entry, dict)]
    pairs = (pair for entry in entries for pair in entry.items())
    return {group: option for group, option in pairs if option and "hydra/" not in group}


def top_level_keys() -> set[str]:
    return {*Config.model_fields, *PRESETS}


@cache
def target_defaults(group: str, target: str) -> dict[str, Any]:
    """Return the default arguments of a packaged class, and {} for a user's.

    Nothing is imported, since a run folder may come from a stranger.
    """
    schedule = getattr(schedules, target.rpartition(".")[2], None)
    if target.startswith("tsa.schedules.") and inspect.isclass(schedule):
        defaults = {name: p.default for name, p in inspect.signature(schedule).parameters.items()}
        return {k: v for k, v in defaults.items() if isinstance(v, int | float | str | None)}
    for file in (files("tsa.conf") / group).iterdir():
        option = packaged(f"{group}/{file.name.removesuffix('.yaml')}")
        if option.get("_target_") == target:
            return {key: value for key, value in option.items() if key not in ("name", "_target_")}
    return {}


def with_defaults(values: dict[str, Any]) -> dict[str, Any]:
    """Return `values` with each missing key at its default."""
    filled = _filled(Config, values)
    for group in TARGET_GROUPS:
        if isinstance(node := values.get(group), dict):
            filled[group] = target_defaults(group, str(node.get("_target_"))) | node
    return filled


def leaves(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return `values` flattened to dotted keys, without the nulls."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            flat |= leaves(value, f"{prefix}{key}.")
        elif value is not None:
            flat[f"{prefix}{key}"] = value
    return flat


def _filled(schema: type[BaseModel], values: dict[str, Any]) -> dict[str, Any]:
    filled = dict(values)
    for name, field in schema.model_fields.items():
        section: Any = field.annotation
        if hasattr(section, "model_fields") and isinstance(values.get(name, {}), dict):
            filled[name] = _filled(section, values.get(name, {}))
        elif name not in values and not field.is_required():
            filled[name] = field.get_default(call_default_factory=True)
    return filled


def _default_length(length: int, *, _root_: DictConfig) -> int | None:
    """Return `length`, or None if the config states another length."""
    shape = _root_.get("lr_schedule") or {}
    # A time limit is no length to a learning-rate schedule.
    is_flat = shape.get("name", "constant") == "constant" and not shape.get("warmup")
    written = leaves(OmegaConf.to_container(_root_))  # type: ignore[arg-type]
    for key in (*LENGTHS, "trainer.max_time") if is_flat else LENGTHS:
        is_given = key in written and "tsa_default_length" not in str(written[key])
        if is_given and OmegaConf.select(_root_, key) not in (None, -1):
            return None
    return length


def _if_logistic(value: Any, *, _root_: DictConfig) -> Any:
    """Return `value` for the packaged logistic model at its default l2, and None for any other."""
    usual = packaged("model/logistic")
    return value if all(_root_.model.get(k) == usual[k] for k in ("_target_", "l2")) else None


def _module_file(name: str) -> str | None:
    spec = importlib.util.find_spec(name)
    return spec.origin if spec else None


OmegaConf.register_new_resolver("tsa_module_file", _module_file, replace=True)
OmegaConf.register_new_resolver("tsa_default_length", _default_length, replace=True)
OmegaConf.register_new_resolver("tsa_if_logistic", _if_logistic, replace=True)
