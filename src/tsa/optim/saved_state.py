"""A saved state's formats, and its parts by process. It holds primitives and tensors only."""

from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map_only

from tsa.errors import InputError
from tsa.ranks import Ranks
from tsa.schedules import Schedule

FORMAT = 4
# Past this many processes, a checkpoint between two updates holds only their mean gradient.
_MOST_SEPARATE_GRADIENTS = 8


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """`state` in the present format."""
    check_format(state)
    if state["format"] == 1:
        added = {"updates": state["steps"], "samples": state["cursor"][0], "keeps_recipe": False}
        state = {**state, **added, "lends_gradient": False, "format": 2}
    if state["format"] == 2:
        state = {**state, "sizes": [], "format": 3}
        if state["keeps_recipe"]:
            state["processes"] = [_from_format_2(state, own) for own in state["processes"]]
    if state["format"] == 3:
        state = {**state, "format": 4}
        if state["keeps_recipe"]:
            state["processes"] = [_from_format_3(own) for own in state["processes"]]
    return state


def _from_format_3(own: dict[str, Any]) -> dict[str, Any]:
    """Its waiting batches are dropped, so the open update goes on with the loader's own."""
    new = {key: value for key, value in own.items() if key not in ("regrouper", "waiting")}
    new["accumulations"] = [each | {"counts_updates": True} for each in own["accumulations"]]
    if loop := own.get("loop"):
        place = [*loop["place"], loop["waiting"] is not None]
        return new | {"loop": {"place": place, "sizes": loop["sizes"]}}
    if "weighing" in own:
        (items, _), feed = new.pop("weighing"), new.pop("feed")
        return new | {"unit": float(items or 0), "randomness": feed["randomness"]}
    waiting = [[None, item["role"] == "merged"] for item in own["waiting"]]
    return new | {"feed": own["feed"] | {"waiting": waiting}}


def _from_format_2(state: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Its sums were made before clipping and unscaling, which `is_raw` leaves to the trainer."""
    accumulations = []
    for old in own["accumulations"]:
        steps, gradients = old["steps"], old["gradients"]
        counted = {"k": steps, "weight": float(steps), "counts": dict.fromkeys(gradients, steps)}
        accumulations.append({**old, **counted})
    primary = accumulations[state["leader"] or 0]
    steps = primary["past"][1] + primary["steps"]
    return {
        "accumulations": accumulations,
        "step": [state["length"], steps, 1.0, 1, state["leader"]],
        "update": [own["taken"], primary["loss"], primary["part"], None],
        "feed": own["feed"],
        "is_raw": True,
        **dict.fromkeys(("recipe", "cost", "reduction", "merger")),
        **{"waiting": [], "partial": {}},
    }


def unscaled_and_clipped(
    own: dict[str, Any], loss_scale: float, limit: float | None, is_by_value: bool
) -> dict[str, Any]:
    """Do to the sums of a state from format 2 what that release did at the update."""
    if not own.get("is_raw"):
        return own
    accumulations = [dict(each) for each in own["accumulations"]]
    primary = accumulations[own["step"][4] or 0]
    sums = {index: total / loss_scale for index, total in primary["gradients"].items()}
    if sums and limit and (limit := limit * max(1, primary["k"])):
        share = (limit / torch.stack([total.norm() for total in sums.values()]).norm()).clamp(max=1)
        sums = {i: x.clamp(-limit, limit) if is_by_value else x * share for i, x in sums.items()}
    primary["gradients"] = sums
    return own | {"accumulations": accumulations}


def check_no_open_shards(state: dict[str, Any], own: dict[str, Any], ranks: Ranks) -> None:
    if any(each["gradients"] for each in own["accumulations"]):
        raise InputError(
            f"The checkpoint is from between two updates, and its sum is sharded over "
            f"{state['process_count']} processes, but this run has {ranks.count}. Resume with as "
            "many processes, and call flush() before you save."
        )


def check_format(state: dict[str, Any]) -> None:
    if state.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"The checkpoint holds tsa's state in format {state.get('format')}, and "
            f"this version reads formats 1 to {FORMAT}. Upgrade tsa."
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


def gathered(own: dict[str, Any], ranks: Ranks, is_sharded: bool) -> list[dict[str, Any]]:
    """Each process's own state, on the first one. All must call it."""
    if ranks.count == 1:
        return [own]
    is_averaged = ranks.count > _MOST_SEPARATE_GRADIENTS and not is_sharded
    if is_averaged:
        own = {**own, "accumulations": [_averaged(each, ranks) for each in own["accumulations"]]}
    states = ranks.gather_on_first(tree_map_only(torch.Tensor, torch.Tensor.cpu, own))
    for state in states[1:] if is_averaged else ():
        for each, first in zip(state["accumulations"], states[0]["accumulations"], strict=True):
            each["gradients"] = first["gradients"]
    return states


def own_part(state: dict[str, Any], ranks: Ranks, ends_epoch: bool) -> dict[str, Any]:
    """This process's own state. Another number of processes can go on only from an epoch's end."""
    parts = state["processes"]
    if len(parts) == ranks.count == state["process_count"]:
        return parts[ranks.rank]
    is_open = any(each["gradients"] for each in parts[0]["accumulations"])
    if is_open or (not ends_epoch and state["process_count"] != ranks.count):
        raise InputError(
            f"The checkpoint is from the midst of an epoch, and holds the state of {len(parts)} of "
            f"its {state['process_count']} processes, but this run has {ranks.count}. Resume with "
            "as many processes, or from a checkpoint at the end of an epoch."
        )
    return parts[ranks.rank % len(parts)]


def _averaged(accumulation: dict[str, Any], ranks: Ranks) -> dict[str, Any]:
    gradients = {index: tensor.clone() for index, tensor in accumulation["gradients"].items()}
    if any(places != list(gradients) for places in ranks.gather(list(gradients))):
        raise InputError(
            "Between two updates the processes hold gradients of different parameters, which a "
            f"checkpoint of over {_MOST_SEPARATE_GRADIENTS} processes cannot store. Save at the "
            "ends of epochs."
        )
    ranks.average(list(gradients.values()))
    return {**accumulation, "gradients": gradients if ranks.rank == 0 else {}}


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
