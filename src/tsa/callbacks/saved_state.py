"""What TSABatchCallback keeps in a checkpoint: primitives and tensors only."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map_only

from tsa.batching.fingerprint import Fingerprint, same_sums
from tsa.batching.order import Cursor
from tsa.callbacks.stepping import Stepping
from tsa.callbacks.trainer_access import EpochPosition, TrainerAccess
from tsa.errors import InputError
from tsa.schedules import Constants, Schedule

FORMAT = 1


def capture(stepping: Stepping, constants: Constants, data: Fingerprint) -> dict[str, Any]:
    schedule = stepping.schedule
    return {
        "format": FORMAT,
        "seed": stepping.samples.seed,
        "data": data,
        "constants": asdict(constants),
        "steps": stepping.steps,
        "global_step": stepping.access.trainer.global_step,
        "cursor": list(stepping.cursor),
        "set_size": stepping.samples.size,
        "position": list(stepping.position),
        "logged_values": stepping.access.logged_values(),
        "probe_samples": stepping.probe.spent,
        "probe_draws": stepping.probe.draws,
        "schedule_class": type(schedule).__name__,
        "schedule": {key: _plain(value, key) for key, value in schedule.state_dict().items()},
    }


def check_format(state: dict[str, Any]) -> None:
    if state.get("format") != FORMAT:
        raise InputError(
            f"The checkpoint holds TSABatchCallback's state in format {state.get('format')}, and "
            f"this version reads format {FORMAT}. Upgrade tsa."
        )


def check_same_run(state: dict[str, Any], schedule: Schedule, data: Fingerprint) -> None:
    if state["schedule_class"] != (name := type(schedule).__name__):
        raise InputError(
            f"The checkpoint was trained with the schedule {state['schedule_class']}, not {name}. "
            "Resume with that one, or load only the weights and start a new run."
        )
    before = state["data"]
    resized = before["size"] != data["size"]
    if resized or (before["repeats"] and data["repeats"] and not same_sums(before, data)):
        sizes = f" (from {before['size']} samples to {data['size']})" if resized else ""
        raise InputError(
            f"The training data has changed since the checkpoint{sizes}. "
            "Resume with the same data, or load only the weights and start a new run."
        )


def restore_loops(state: dict[str, Any], access: TrainerAccess) -> None:
    access.resume_at(EpochPosition(*state["position"]), state["logged_values"])


def restore(state: dict[str, Any], stepping: Stepping) -> Constants:
    """Put `stepping` where `state` was captured."""
    stepping.steps = state["steps"]
    stepping.cursor = Cursor(*state["cursor"])
    stepping.samples.size = state["set_size"]
    stepping.position = EpochPosition(*state["position"])
    stepping.probe.spent, stepping.probe.draws = state["probe_samples"], state["probe_draws"]
    device = stepping.subject.ranks.device
    stepping.schedule.load_state_dict(
        tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), state["schedule"])
    )
    return Constants(**state["constants"])


def _plain(value: Any, name: str) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, torch.Tensor):
        return value
    if type(value) in (list, tuple):
        return type(value)(_plain(item, name) for item in value)
    if type(value) is dict:
        return {_plain(key, name): _plain(item, name) for key, item in value.items()}
    raise InputError(
        f"The schedule's attribute {name!r} holds a {type(value).__name__}, which a checkpoint "
        "cannot open safely. Use numbers, strings, tensors, lists and dicts, or override "
        "state_dict and load_state_dict."
    )
