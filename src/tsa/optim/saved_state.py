"""Checks a saved state, and gathers its entries by rank. It holds primitives and tensors only."""

from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map_only

from tsa.errors import InputError
from tsa.ranks import Ranks
from tsa.schedules import Schedule

FORMAT = 5
# Past this many processes, a checkpoint between two updates holds only their mean gradient.
_MOST_SEPARATE_GRADIENTS = 8


def check_no_open_shards(state: dict[str, Any], local: dict[str, Any], ranks: Ranks) -> None:
    is_open = any(each["gradients"] for each in local["sums"])
    if is_open and state["process_count"] != ranks.count:
        raise InputError(
            f"The checkpoint is from between two updates, and its sum is sharded over "
            f"{state['process_count']} processes, but this run has {ranks.count}. Resume with as "
            "many processes, and call flush() before you save."
        )


def check_same_rule(state: dict[str, Any], schedule: Schedule, keeps_recipe: bool) -> None:
    advice = "or load only the weights and start a new run."
    if state["keeps_recipe"] != keeps_recipe:
        raise InputError(
            f"The checkpoint was trained with keep_recipe={state['keeps_recipe']}, under which its "
            f"steps were counted otherwise. Resume with that, {advice}"
        )
    if state["schedule_class"] != (name := type(schedule).__name__):
        raise InputError(
            f"The checkpoint was trained with the schedule {state['schedule_class']}, not {name}. "
            f"Resume with that one, {advice}"
        )


def gathered(state: dict[str, Any], ranks: Ranks, is_sharded: bool) -> dict[str, Any]:
    """Return `state` with every rank's entry, on rank 0. All ranks must call it."""
    if ranks.count == 1:
        return state
    (local,) = state["processes"]
    is_averaged = ranks.count > _MOST_SEPARATE_GRADIENTS and not is_sharded
    if is_averaged:
        local = {**local, "sums": [_averaged(each, ranks) for each in local["sums"]]}
    states = ranks.gather_on_first(tree_map_only(torch.Tensor, torch.Tensor.cpu, local))
    for other in states[1:] if is_averaged else ():
        for each, first in zip(other["sums"], states[0]["sums"], strict=True):
            each["gradients"] = first["gradients"]
    return state | {"processes": states}


def local_entry(state: dict[str, Any], ranks: Ranks, ends_epoch: bool) -> dict[str, Any]:
    """Return this rank's entry. Another number of ranks can go on only from an epoch's end."""
    parts = state["processes"]
    if len(parts) == ranks.count == state["process_count"]:
        return parts[ranks.rank]
    is_open = any(each["gradients"] for each in parts[0]["sums"])
    if is_open or (not ends_epoch and state["process_count"] != ranks.count):
        raise InputError(
            f"The checkpoint is from the midst of an epoch, and holds the state of {len(parts)} of "
            f"its {state['process_count']} processes, but this run has {ranks.count}. Resume with "
            "as many processes, or from a checkpoint at the end of an epoch."
        )
    return parts[ranks.rank % len(parts)]


def _averaged(total: dict[str, Any], ranks: Ranks) -> dict[str, Any]:
    gradients = {index: tensor.clone() for index, tensor in total["gradients"].items()}
    if any(places != list(gradients) for places in ranks.gather(list(gradients))):
        raise InputError(
            "Between two updates the processes hold gradients of different parameters, which a "
            f"checkpoint of over {_MOST_SEPARATE_GRADIENTS} processes cannot store. Save at the "
            "ends of epochs."
        )
    ranks.average(list(gradients.values()))
    return {**total, "gradients": gradients if ranks.rank == 0 else {}}


def as_primitives(value: Any, name: str) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, torch.Tensor):
        return value
    if type(value) in (list, tuple):
        return type(value)(as_primitives(item, name) for item in value)
    if type(value) is dict:
        return {as_primitives(key, name): as_primitives(item, name) for key, item in value.items()}
    raise InputError(
        f"The schedule's attribute {name!r} holds a {type(value).__name__}, which a checkpoint "
        "cannot open safely. Use numbers, strings, tensors, lists and dicts, or override "
        "state_dict and load_state_dict."
    )
