"""Checks a composed config, before any slow work."""

import difflib
import typing
from collections.abc import Iterable
from typing import Any, TypeVar

from pydantic import ValidationError

from tsa.config.defaults import DEFAULT_BATCH_SIZE
from tsa.config.schema import Config, LightningLogger, Logger, Optimizer, Section, Stop
from tsa.config.target_schemas import SCHEMAS
from tsa.config.targets import arguments, build_schedule
from tsa.errors import InputError
from tsa.runs.layout import SCORES
from tsa.schedules import Constants

S = TypeVar("S", bound=Section)

# Arguments of Lightning's Trainer that other keys decide.
_SET_ELSEWHERE = {
    "devices": "device and device.count",
    "num_nodes": "the launcher (torchrun or srun)",
    "logger": "logger",
    "callbacks": "callbacks.NAME._target_",
}


def checked(values: dict[str, Any]) -> Config:
    """The typed config, or an InputError that names every key at fault."""
    values = _with_one_logger(_with_constant_size(_with_whole_numbers(values)))
    config = _validate(Config, values, "")
    for group in ("data", "model"):
        node = getattr(config, group)
        if not isinstance(node.get("_target_"), str):
            raise InputError(f"{group}._target_ must name a class, such as my_file.MyClass.")
        if schema := SCHEMAS.get(node["_target_"]):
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
    _check_lightning_keys(config)
    _check_metrics(config)
    return config


def check_stop_rule(config: Config) -> None:
    stop = stop_rule(config)
    is_endless = config.data["_target_"].startswith("tsa.data.quadratic.")
    if is_endless and stop.epochs and not (stop.steps or stop.samples or stop.loss):
        raise InputError("data=quadratic is endless, so no epoch would end. Set stop.steps.")
    if stop.steps is None and stop.samples is None and stop.epochs is None:
        if not config.lr_schedule.is_flat:
            raise InputError(
                "lr_schedule needs the run's length. Set stop.steps, stop.samples or stop.epochs."
            )
        if stop.patience or config.callbacks or config.trainer.get("max_time"):
            return
        if stop.loss is None:
            raise InputError(
                "The run would never end. Set stop.steps, stop.samples, stop.epochs or stop.loss."
            )
        if config.eval.every == 0:
            raise InputError(
                "The run would never end: stop.loss is the only stop rule, and with eval.every=0 "
                "the objective is not computed. Set eval.every=auto, or stop.steps."
            )


def stop_rule(config: Config) -> Stop:
    """`stop`, with the limits that were given under Lightning's names."""
    limits = {}
    for name in ("steps", "epochs"):
        given = (getattr(config.stop, name), config.trainer.get(f"max_{name}"))
        limits[name] = min((limit for limit in given if limit not in (None, -1)), default=None)
    return config.stop.model_copy(update=limits)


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
    is_text, is_gpt = data.startswith("tsa.data.text."), model.startswith("tsa.models.gpt.")
    if is_text != is_gpt and data.startswith("tsa.") and model.startswith("tsa."):
        raise InputError("data=text and model=gpt fit only each other. Give both.")


def _check_lightning_keys(config: Config) -> None:
    for key, value in config.trainer.items():
        if key in _SET_ELSEWHERE and value not in (None, 1):
            raise InputError(f"trainer.{key} cannot be set. Use {_SET_ELSEWHERE[key]} for that.")
        is_limit = key in ("max_steps", "max_epochs") and value not in (None, -1)
        if is_limit and (type(value) is not int or value < 1):
            raise InputError(f"trainer.{key} is {value!r}, but should be a whole number above 0.")
    for name, node in config.callbacks.items():
        if node is not None and not (isinstance(node, dict) and "_target_" in node):
            raise InputError(
                f"callbacks.{name} names no class. Give each callback a name of your choice and a "
                "class, as in +callbacks.rates._target_=lightning.pytorch.callbacks."
                "LearningRateMonitor."
            )


def _check_metrics(config: Config) -> None:
    for name, node in config.metrics.items():
        if node is not None and not (isinstance(node, dict) and "_target_" in node):
            raise InputError(
                f"metrics.{name} names no class. Give each metric a name of your choice and a "
                "class, as in +metrics.f1._target_=torchmetrics.classification.MulticlassF1Score."
            )
        if node is not None and f"val_{name}" in SCORES:
            raise InputError(f"Every run has its own val_{name}. Give metrics.{name} another name.")


def _with_constant_size(values: dict[str, Any]) -> dict[str, Any]:
    """A kept recipe's batch size may be known only from its DataLoader."""
    schedule = values.get("schedule")
    if (
        not isinstance(schedule, dict)
        or (schedule.get("_target_"), schedule.get("n", 0)) != ("tsa.schedules.Constant", None)
        or values.get("keep_recipe")
    ):
        return values
    return {**values, "schedule": {**schedule, "n": values.get("batch_size") or DEFAULT_BATCH_SIZE}}


def _with_one_logger(values: dict[str, Any]) -> dict[str, Any]:
    """A `_target_` takes the place of the packaged option that it was added to."""
    logger = values.get("logger")
    if not isinstance(logger, dict):
        return values
    if logger.get("_target_") is None:
        logger = {key: value for key, value in logger.items() if key != "_target_"}
        _validate(Logger, logger, "logger.")
    else:
        unused = [*Logger(name="wandb").model_dump().items(), ("name", "none")]
        logger = dict(item for item in logger.items() if item not in unused)
        _validate(LightningLogger, logger, "logger.")
    return {**values, "logger": logger}


def _with_whole_numbers(values: dict[str, Any]) -> dict[str, Any]:
    """People write a budget as 1e6, which Hydra reads as a float."""
    stop = values.get("stop")
    if not isinstance(stop, dict):
        return values
    whole = {
        key: int(value)
        for key, value in stop.items()
        if key != "loss" and isinstance(value, float) and value.is_integer()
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
