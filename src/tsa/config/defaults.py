"""Defaults: for the keys that an older config lacks, and for a length that nobody gave."""

import inspect
import json
from contextlib import suppress
from functools import cache
from typing import Any

from omegaconf import DictConfig, OmegaConf
from pydantic import BaseModel

from tsa import schedules
from tsa.config.schema import Config
from tsa.config.target_schemas import SCHEMAS

DEFAULT_BATCH_SIZE = 32
DEFAULT_STEPS = 2000
"""As in conf/train.yaml."""
LENGTHS = ("stop.steps", "stop.samples", "stop.epochs", "trainer.max_steps", "trainer.max_epochs")
TIME_LIMIT = "trainer.max_time"


def with_defaults(values: dict[str, Any]) -> dict[str, Any]:
    """`values`, with each key that it lacks at its default. A user's own class gets no keys."""
    filled = _merged(_schema_defaults(Config), values)
    for group in ("data", "model", "schedule"):
        node = values.get(group)
        if isinstance(node, dict):
            filled[group] = _merged(_target_defaults(str(node.get("_target_"))), node)
    return filled


def leaves(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """`values` by dotted keys, less the nulls."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            flat |= leaves(value, f"{prefix}{key}.")
        elif value is not None:
            flat[f"{prefix}{key}"] = value
    return flat


def _merged(defaults: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    merged: dict[str, Any] = json.loads(json.dumps(defaults))
    for key, value in values.items():
        are_sections = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _merged(merged[key], value) if are_sections else value
    return merged


@cache
def _schema_defaults(schema: type[BaseModel]) -> dict[str, Any]:
    defaults = {}
    for name, field in schema.model_fields.items():
        inner: Any = field.annotation
        if getattr(inner, "model_fields", None):
            defaults[field.alias or name] = _schema_defaults(inner)
        elif not field.is_required():
            defaults[field.alias or name] = field.get_default(call_default_factory=True)
    return defaults


@cache
def _target_defaults(target: str) -> dict[str, Any]:
    if schema := SCHEMAS.get(target):
        return _schema_defaults(schema)
    # Looked up and never imported, as a run folder may be a stranger's.
    schedule = getattr(schedules, target.rpartition(".")[2], None)
    defaults = {}
    if target.startswith("tsa.schedules.") and inspect.isclass(schedule):
        for name, parameter in inspect.signature(schedule).parameters.items():
            with suppress(TypeError):
                defaults[name] = json.loads(json.dumps(parameter.default))
    return defaults


def default_length(length: int, *, _root_: DictConfig) -> int | None:
    """The resolver behind `${tsa_default_length:N}`: N, or null if the config has a length."""
    shape = _root_.get("lr_schedule") or {}
    # A learning-rate schedule cannot go by the time.
    is_flat = shape.get("name", "constant") == "constant" and not shape.get("warmup")
    for key in (*LENGTHS, TIME_LIMIT) if is_flat else LENGTHS:
        section, name = key.split(".")
        node = _root_.get(section)
        written: Any = OmegaConf.to_container(node) if OmegaConf.is_dict(node) else {}
        is_given = name in written and "tsa_default_length" not in str(written[name])
        if is_given and node[name] not in (None, -1):
            return None
    return length
