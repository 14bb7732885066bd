"""Upgrades a saved state of any released format to the present one."""

from typing import Any

import torch

from tsa.errors import InputError
from tsa.optim.saved_state import FORMAT


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return `state` in the present format."""
    if state.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"The checkpoint holds tsa's state in format {state.get('format')}, and "
            f"this version reads formats 1 to {FORMAT}. Upgrade tsa."
        )
    if state["format"] == 1:
        added = {"updates": state["steps"], "samples": state["cursor"][0], "keeps_recipe": False}
        state = {**state, **added, "lends_gradient": False, "format": 2}
    if state["format"] == 2:
        state = {**state, "sizes": [], "format": 3}
        if state["keeps_recipe"]:
            state["processes"] = [_from_format_2(state, local) for local in state["processes"]]
    if state["format"] == 3:
        state = {**state, "format": 4}
        if state["keeps_recipe"]:
            state["processes"] = [_from_format_3(local) for local in state["processes"]]
    if state["format"] == 4:
        sizes = dict(zip(("first", "largest", "last"), state["sizes"], strict=False))
        sizes |= {"smallest": min(sizes.values())} if sizes else {}
        state = {**state, "sizes": sizes, "counts_by_k": [], "format": 5}
        state.pop("unpadding", None)
        if state["keeps_recipe"]:
            state["processes"] = [_from_format_4(state, local) for local in state["processes"]]
        if state["schedule_class"] == "RecipeTSA":
            kept = {k: x for k, x in state["schedule"].items() if k not in ("k", "progress")}
            state["schedule"] = kept | {"done": state["processes"][0]["scalings"][0]["steps"]}
    return state


def _from_format_4(state: dict[str, Any], local: dict[str, Any]) -> dict[str, Any]:
    """It counted calls of `optimizer.step`, and kept a copy of `grad` for updates inside a step."""
    names = ("batch_size", "steps", "epoch_steps", "is_damped", "micro_batches")
    recipe = local["recipe"] and dict(zip(names, local["recipe"], strict=False))
    each = (recipe or {}).get("micro_batches", 1)
    size, steps, _, _, primary = local["step"]
    samples, loss, half, step_loss = local["update"]
    # The weights of the steps were counted in those of an update's first.
    unit = local.get("unit") or 1.0
    per_step, waiting, gradients = each if "loop" in local else 1, 0, local.get("partial", {})
    if gradients:
        parts = local.get("parts", {"size": 0, "step": [0, {}]})
        done, used = parts["step"]
        waiting = state["position"][1] % each - done if each > 1 else 1
        gradients = {i: x - used[i] if i in used else x for i, x in gradients.items()}
        if parts["size"] or done:
            size, per_step = min(parts["size"] or each, each - done), each
    sums = [_sum_from_format_4(old, per_step, unit) for old in local["accumulations"]]
    scalings = [
        {"steps": old["past"][1], "covered": 0.0, "missed": {}} for old in local["accumulations"]
    ]
    for scaling, old in zip(scalings, local["accumulations"], strict=True):
        if old.get("counts_updates"):
            scaling["steps_per_update"] = old["past"][1] / max(1, old["past"][0])
    dropped = ("accumulations", "step", "update", "recipe", "unit", "parts", "partial")
    return {key: value for key, value in local.items() if key not in dropped} | {
        "steps": steps,
        "primary": primary,
        "sums": sums,
        "scalings": scalings,
        "pending": {"micro_batches": waiting, "loss": step_loss if waiting else None},
        "gradients": gradients if waiting else {},
        "plan": {"recipe": recipe, "size": size, "per_step": per_step, "earlier_steps": 0},
        "feedback": {
            "samples": samples,
            "loss": None if loss is None else loss * unit,
            "loss_weight": 0.0
            if loss is None
            else unit * local["accumulations"][primary or 0]["weight"],
            "half": half and {"weight": half[0] * unit, "mean": half[1] / half[0]},
        },
        "cost": None,
    }


def _sum_from_format_4(old: dict[str, Any], per_step: int, unit: float) -> dict[str, Any]:
    rates = [total / max(1, old["steps"]) for total in old["rates"]]
    return {
        "gradients": old["gradients"],
        "weight": old["weight"] * unit,
        "factor": 1 / (old.get("divisor", 1) * unit),
        "summed": old["k"],
        "counted": old["steps"],
        "per_step": per_step,
        "is_local": old["is_local"],
        "calls": [{"micro_batches": 1, "rates": rates, "overflow": None}] * old["steps"],
        "reach": old["counts"] if per_step == 1 else {},
    }


def _from_format_3(local: dict[str, Any]) -> dict[str, Any]:
    """Its waiting batches are dropped, so the open update goes on with the loader's own."""
    new = {key: value for key, value in local.items() if key not in ("regrouper", "waiting")}
    new["accumulations"] = [each | {"counts_updates": True} for each in local["accumulations"]]
    if loop := local.get("loop"):
        place = [*loop["place"], loop["waiting"] is not None]
        return new | {"loop": {"place": place, "sizes": loop["sizes"]}}
    if "weighing" in local:
        (items, _), feed = new.pop("weighing"), new.pop("feed")
        return new | {"unit": float(items or 0), "randomness": feed["randomness"]}
    waiting = [[None, item["role"] == "merged"] for item in local["waiting"]]
    return new | {"feed": local["feed"] | {"waiting": waiting}}


def _from_format_2(state: dict[str, Any], local: dict[str, Any]) -> dict[str, Any]:
    """Its sums were made before clipping and unscaling, which `is_raw` leaves to the trainer."""
    accumulations = []
    for old in local["accumulations"]:
        steps, gradients = old["steps"], old["gradients"]
        counted = {"k": steps, "weight": float(steps), "counts": dict.fromkeys(gradients, steps)}
        accumulations.append({**old, **counted})
    primary = accumulations[state["leader"] or 0]
    steps = primary["past"][1] + primary["steps"]
    return {
        "accumulations": accumulations,
        "step": [state["length"], steps, 1.0, 1, state["leader"]],
        "update": [local["taken"], primary["loss"], primary["part"], None],
        "feed": local["feed"],
        "is_raw": True,
        **dict.fromkeys(("recipe", "cost", "reduction", "merger")),
        **{"waiting": [], "partial": {}},
    }


def unscaled_and_clipped(
    local: dict[str, Any], loss_scale: float, limit: float | None, is_by_value: bool
) -> dict[str, Any]:
    """Do to the sums of a state from format 2 what that release did at the update."""
    if not local.get("is_raw"):
        return local
    accumulations = [dict(each) for each in local["sums"]]
    primary = accumulations[local["primary"] or 0]
    sums = {index: total / loss_scale for index, total in primary["gradients"].items()}
    if sums and limit and (limit := limit * max(1, primary["summed"])):
        share = (limit / torch.stack([total.norm() for total in sums.values()]).norm()).clamp(max=1)
        sums = {i: x.clamp(-limit, limit) if is_by_value else x * share for i, x in sums.items()}
    primary["gradients"] = sums
    return local | {"sums": accumulations}
