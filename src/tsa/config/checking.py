"""Checks a composed config before any slow work."""

import difflib
import typing
from collections.abc import Iterable
from typing import Any, TypeVar

from pydantic import ValidationError, create_model

from tsa.config.defaults import DEFAULT_BATCH_SIZE
from tsa.config.schema import Config, Optimizer, Section, Stop
from tsa.config.targets import arguments, build_schedule, locate
from tsa.errors import InputError
from tsa.runs.layout import SCORES
from tsa.runs.reader import value_at
from tsa.runs.redaction import redacted
from tsa.schedules import Constants

S = TypeVar("S", bound=Section)

# Arguments of Lightning's Trainer that other keys decide.
SET_ELSEWHERE = {
    "devices": "device and device.count",
    "num_nodes": "the launcher (torchrun or srun)",
    "logger": "logger",
    "callbacks": "callbacks.NAME._target_",
}
DATA_FACTS = ("input_shape", "num_classes", "sparse", "target_shape")
"""What a model is told about the data, if its constructor names it."""
_NO_KEYS = (*DATA_FACTS, "seed", "network", "return")
_EXAMPLES = {
    "callbacks": "rates._target_=lightning.pytorch.callbacks.LearningRateMonitor",
    "metrics": "f1._target_=torchmetrics.classification.MulticlassF1Score",
}


def checked(values: dict[str, Any]) -> Config:
    """Return the typed config, or raise an InputError that names the keys at fault."""
    schedule = values.get("schedule")
    is_constant = value_at(schedule, "_target_") == "tsa.schedules.Constant"
    # Under keep_recipe the batch size may be known only from the DataLoader.
    if schedule and is_constant and schedule.get("n", 0) is None and not values.get("keep_recipe"):
        size = values.get("batch_size") or DEFAULT_BATCH_SIZE
        values = values | {"schedule": schedule | {"n": size}}
    config = _validate(Config, values, "")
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
    return config


def check_arguments(group: str, node: dict[str, Any]) -> None:
    """Check a node's keys against its packaged constructor's annotations. This imports torch."""
    constructor = locate(group, node).__init__
    if getattr(constructor, "__module__", "").startswith(("tsa.data.", "tsa.models.")):
        types = typing.get_type_hints(constructor, include_extras=True)
        fields: dict[str, Any] = {k: (x, None) for k, x in types.items() if k not in _NO_KEYS}
        keys = {key: value for key, value in arguments(node).items() if key not in _NO_KEYS}
        _validate(create_model(group, __base__=Section, **fields), keys, f"{group}.")


def check_stop_rule(config: Config) -> None:
    """Refuse a run that would never end."""
    stop = stop_rule(config)
    is_endless = config.data["_target_"].startswith("tsa.data.quadratic.")
    if is_endless and stop.epochs and not (stop.steps or stop.samples or stop.loss):
        raise InputError("data=quadratic is endless, so no epoch would end. Set stop.steps.")
    if stop.steps or stop.samples or stop.epochs:
        return
    advice = "Set stop.steps, stop.samples or stop.epochs."
    if not config.lr_schedule.is_flat:
        raise InputError(f"lr_schedule needs the run's length. {advice}")
    has_target = stop.loss is not None and config.eval.every != 0
    if not (has_target or stop.patience or config.callbacks or config.trainer.get("max_time")):
        cause = "" if stop.loss is None else ", as stop.loss is not checked with eval.every=0"
        raise InputError(f"The run would never end{cause}. {advice}")


def stop_rule(config: Config) -> Stop:
    """Return `stop`, with the limits that were given as trainer.max_steps or max_epochs."""
    limits = {}
    for name in ("steps", "epochs"):
        given = (getattr(config.stop, name), config.trainer.get(f"max_{name}"))
        limits[name] = min((limit for limit in given if limit not in (None, -1)), default=None)
    return config.stop.model_copy(update=limits)


def offer(name: str, valid: Iterable[str], kind: str = "keys") -> str:
    """Return a sentence that lists the valid names, after the nearest one if any is near."""
    names = sorted(valid)
    near = difflib.get_close_matches(name, names, n=1)
    guess = f"Did you mean {near[0]}? " if near else ""
    return f"{guess}The valid {kind} are: {', '.join(names)}."


def _check_problem(config: Config) -> None:
    """Refuse the mismatches of data and model that show without loading either."""
    data, model = config.data.get("_target_"), config.model.get("_target_")
    if not isinstance(data, str) or not isinstance(model, str):
        group = "model" if isinstance(data, str) else "data"
        raise InputError(f"{group}._target_ must name a class, such as my_file.MyClass.")
    if data.startswith("tsa.data.quadratic.") != model.startswith("tsa.models.quadratic."):
        raise InputError("data=quadratic and model=quadratic fit only each other. Give both.")
    is_text, is_gpt = data.startswith("tsa.data.text."), model.startswith("tsa.models.gpt.")
    if is_text != is_gpt and data.startswith("tsa.") and model.startswith("tsa."):
        raise InputError("data=text and model=gpt fit only each other. Give both.")


def _check_lightning_keys(config: Config) -> None:
    for key, value in config.trainer.items():
        if key in SET_ELSEWHERE and value not in (None, 1):
            raise InputError(f"trainer.{key} cannot be set. Use {SET_ELSEWHERE[key]} for that.")
        is_limit = key in ("max_steps", "max_epochs") and value not in (None, -1)
        if is_limit and (type(value) is not int or value < 1):
            raise InputError(f"trainer.{key} is {value!r}, but should be a whole number above 0.")
    for section, example in _EXAMPLES.items():
        for name, node in getattr(config, section).items():
            if node is not None and not value_at(node, "_target_"):
                raise InputError(
                    f"{section}.{name} names no class. Give each entry a name of your choice and "
                    f"a class, as in +{section}.{example}."
                )
    for name, node in config.metrics.items():
        if node is not None and f"val_{name}" in SCORES:
            raise InputError(f"Every run already has val_{name}. Give metrics.{name} another name.")


def _validate(schema: type[S], values: dict[str, Any], prefix: str) -> S:
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        faults: dict[str, list[str]] = {}
        for fault in error.errors():
            # pydantic's location also holds list positions and the names of a union's members.
            key, node = prefix, values
            for part in fault["loc"]:
                if isinstance(node, dict) and part in node:
                    key, node = f"{key}{part}.", node[part]
            if fault["type"] == "unknown_key":
                name, valid = fault["ctx"]["name"], fault["ctx"]["valid"]
                faults[f"There is no key {key}{name}."] = [offer(name, valid)]
            elif fault["type"] == "missing":
                faults[f"The key {key}{fault['loc'][-1]} is missing"] = []
            else:
                wanted = fault["msg"].removeprefix("Input ").replace("a valid ", "a ")
                head = f"{key[:-1]} is {redacted(fault['input'])!r:.80}, but"
                faults.setdefault(head, []).append(wanted.replace("a integer", "a whole number"))
        lines = (f"{head} {', or '.join(rest)}".rstrip(". ") for head, rest in faults.items())
        raise InputError(".\n".join(lines) + ".") from None
