"""Checks a composed config, before any slow work."""

import difflib
import typing
from collections.abc import Iterable
from typing import Any, TypeVar

from pydantic import ValidationError

from tsa.config import data_schemas, model_schemas
from tsa.config.schema import Config, Optimizer
from tsa.config.targets import arguments, build_schedule
from tsa.config.types import Section
from tsa.errors import InputError
from tsa.schedules import Constants

S = TypeVar("S", bound=Section)


def checked(values: dict[str, Any]) -> Config:
    """The typed config, or an InputError that names every key at fault."""
    config = _validate(Config, _with_whole_numbers(values), "")
    for group, schemas in (("data", data_schemas.SCHEMAS), ("model", model_schemas.SCHEMAS)):
        node = getattr(config, group)
        if not isinstance(node.get("_target_"), str):
            raise InputError(f"{group}._target_ must name a class, such as my_file.MyClass.")
        if schema := schemas.get(node["_target_"]):
            _validate(schema, arguments(node), f"{group}.")
    known = {k: v for k, v in config.optimizer.items() if k in Optimizer.model_fields}
    _validate(Optimizer, known, "optimizer.")
    if "_target_" not in config.optimizer and (unused := arguments(config.optimizer)):
        raise InputError(
            f"optimizer.{next(iter(unused))} has no effect with optimizer=sgd. Set "
            "schedule.step_size, or choose optimizer=momentum or optimizer=adamw."
        )
    Constants(**config.constants.model_dump())
    build_schedule(config.schedule)
    _check_problem(config)
    return config


def check_stop_rule(config: Config) -> None:
    stop = config.stop
    if stop.steps is None and stop.samples is None:
        if stop.loss is None:
            raise InputError("The run would never end. Set stop.steps, stop.samples or stop.loss.")
        if config.eval.every == 0:
            raise InputError(
                "The run would never end: stop.loss is the only stop rule, and with eval.every=0 "
                "the objective is not computed. Set eval.every=auto, or stop.steps."
            )


def offer(name: str, valid: Iterable[str], kind: str = "keys") -> str:
    """A sentence with the valid names, after the nearest one if any is near."""
    names = sorted(valid)
    near = difflib.get_close_matches(name, names, n=1)
    guess = f"Did you mean {near[0]}? " if near else ""
    return f"{guess}The valid {kind} are: {', '.join(names)}."


def _check_problem(config: Config) -> None:
    """The mismatches that can be seen without loading anything."""
    data, model = config.data["_target_"], config.model["_target_"]
    if data.startswith("tsa.data.quadratic.") != model.startswith("tsa.models.quadratic."):
        raise InputError("data=quadratic and model=quadratic fit only each other. Give both.")
    data_schemas.check_text_has_its_model(data, model)


def _with_whole_numbers(values: dict[str, Any]) -> dict[str, Any]:
    """People write a budget as 1e6, which Hydra reads as a float."""
    stop = values.get("stop")
    if not isinstance(stop, dict):
        return values
    whole = {
        key: int(value)
        for key, value in stop.items()
        if key in ("steps", "samples") and isinstance(value, float) and value.is_integer()
    }
    return {**values, "stop": {**stop, **whole}}


def _validate(schema: type[S], values: dict[str, Any], prefix: str) -> S:
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        faults: dict[str, list[str]] = {}
        for fault in error.errors():
            path, section = _locate(schema, fault["loc"])
            key = prefix + ".".join(path)
            if fault["type"] == "extra_forbidden":
                faults[f"There is no key {key}."] = [offer(path[-1], section.model_fields)]
            elif fault["type"] == "missing":
                faults[f"The key {key} is missing."] = []
            else:
                wanted = fault["msg"].removeprefix("Input ").replace("a valid ", "a ")
                wanted = wanted.replace("a integer", "a whole number")
                faults.setdefault(f"{key} is {fault['input']!r:.80}, but", []).append(wanted)
        lines = (
            f"{head} {', or '.join(rest)}".strip().rstrip(".") + "."
            for head, rest in faults.items()
        )
        raise InputError("\n".join(lines)) from None


def _locate(schema: type[Section], location: tuple[Any, ...]) -> tuple[list[str], type[Section]]:
    """The keys in a fault's location, less pydantic's type names; and the last one's section."""
    path = []
    for part in location:
        path.append(str(part))
        field = schema.model_fields.get(part)
        inner = field.annotation if field else None
        if typing.get_origin(inner) or not (isinstance(inner, type) and issubclass(inner, Section)):
            break
        if len(path) < len(location):
            schema = inner
    return path, schema
