"""Builds what a `_target_` names, whether it is packaged or in a user's file."""

import inspect
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf.errors import OmegaConfBaseException

from tsa.errors import InputError
from tsa.schedules import Schedule

_SCORE = re.compile(r"acc|f1|auc|auroc|precision|recall|iou|dice|bleu|rouge|r2|score")


def arguments(node: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of a group's node that are meant for its constructor."""
    return {k: v for k, v in node.items() if k != "name" and not str(k).startswith("_")}


def locate(group: str, node: dict[str, Any]) -> Any:
    # A console script, unlike `python file.py`, does not have the user's folder on its path.
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)
    target = node.get("_target_")
    try:
        found = resolve_name(str(target))
    except Exception as error:
        raise InputError(
            f"{group}._target_={target} cannot be imported: {type(error).__name__}: {error}.\n"
            "Name it as file.Class, and run from the folder that holds the file."
        ) from error
    if not callable(found):
        raise InputError(f"{group}._target_={target} is not a class or a function.")
    return found


def named_parameters(group: str, node: dict[str, Any]) -> set[str]:
    """Return the names of the arguments that the node's target takes."""
    parameters = inspect.signature(locate(group, node)).parameters.values()
    return {p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def build(group: str, node: dict[str, Any], offered: dict[str, Any] | None = None) -> Any:
    """Call the node's target with its keys, and with those `offered` values that it names."""
    names = named_parameters(group, node)
    given = {k: v for k, v in node.items() if k != "name" or k in names}
    extra = {k: v for k, v in (offered or {}).items() if k in names and given.get(k) is None}
    try:
        # A partial, because Hydra would turn an offered tuple or iterator into a config node.
        return instantiate(given, _convert_="all", _partial_=True)(**extra)
    except InputError:
        raise
    except (InstantiationException, OmegaConfBaseException) as error:
        raise InputError(f"{group} cannot be built: {error.__cause__ or error}") from error
    except Exception as error:
        keys = f" It takes: {', '.join(sorted(names))}." if isinstance(error, TypeError) else ""
        cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
        raise InputError(
            f"{group}._target_={node['_target_']} failed with {cause}.{keys}"
        ) from error


def higher_is_better(score: str, metrics: Mapping[str, Any]) -> bool:
    """Return what the score's class declares, if it is one of `metrics`, or else go by its name."""
    split, _, name = score.partition("_")
    if split in ("val", "test") and isinstance(node := metrics.get(name), Mapping):
        stated = getattr(locate(f"metrics.{name}", dict(node)), "higher_is_better", None)
        if isinstance(stated, bool):
            return stated
    return bool(_SCORE.search(score.lower())) and "loss" not in score.lower()


def build_schedule(node: dict[str, Any]) -> Schedule:
    schedule = build("schedule", node)
    if not isinstance(schedule, Schedule) or not hasattr(schedule, "n0"):
        raise InputError(
            f"schedule._target_={node['_target_']} must extend tsa.schedules.Schedule, and call "
            "its __init__."
        )
    return schedule
