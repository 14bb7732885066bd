"""Gives a config the keys that did not exist when it was written, at the values that applied."""

import inspect
import json
from contextlib import suppress
from functools import cache
from typing import Any

from pydantic import BaseModel

from tsa import schedules
from tsa.config import data_schemas, model_schemas
from tsa.config.schema import Config


def with_defaults(values: dict[str, Any]) -> dict[str, Any]:
    """`values`, with each key that it lacks at its default. A user's own class gets no keys."""
    filled = _merged(_schema_defaults(Config), values)
    for group in ("data", "model", "schedule"):
        node = values.get(group)
        if isinstance(node, dict):
            filled[group] = _merged(_target_defaults(str(node.get("_target_"))), node)
    return filled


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
    if schema := (data_schemas.SCHEMAS | model_schemas.SCHEMAS).get(target):
        return _schema_defaults(schema)
    # Looked up and never imported, as a run folder may be a stranger's.
    schedule = getattr(schedules, target.rpartition(".")[2], None)
    defaults = {}
    if target.startswith("tsa.schedules.") and inspect.isclass(schedule):
        for name, parameter in inspect.signature(schedule).parameters.items():
            with suppress(TypeError):
                defaults[name] = json.loads(json.dumps(parameter.default))
    return defaults
