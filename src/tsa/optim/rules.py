"""The published settings of each known optimizer, for an update of k > 1 steps."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import optim

# Takes a parameter group with the recipe's settings, and k. Returns the settings that change.
Rule = Callable[[Mapping[str, Any], int], Mapping[str, Any]]

# What libraries add to an optimizer's name, as in PagedAdamW8bit, without changing its step.
_AFFIXES = re.compile(r"^(paged|singledevice)|(8bit|32bit|legacy|withauxadam)$")
MUON_FLOOR = 0.85
"""Muon's momentum is scaled as β^k, but not to under this."""


def linear_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
    """Scale SGD, with or without momentum (Smith et al., arXiv 1711.00489)."""
    return {"lr": group["lr"] * k}


def square_root_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
    """Scale the Adam family and RMSprop (Malladi et al., arXiv 2205.10287)."""
    settings = {"lr": group["lr"] * math.sqrt(k)}
    if "betas" in group:
        settings["betas"] = tuple(beta**k for beta in group["betas"])
    if "alpha" in group:
        settings["alpha"] = group["alpha"] ** k
    if "eps" in group:
        settings["eps"] = group["eps"] / math.sqrt(k)
    if group.get("decoupled_weight_decay"):
        settings |= faster(group, k, math.sqrt(k))
    return settings


def adamw_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
    """Scale as for Adam, with a decay that shrinks the weights as much per sample as it did."""
    return square_root_rule({**group, "decoupled_weight_decay": True}, k)


def radam_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
    """RAdam never becomes adaptive with a β2 under 2/3, and hardly so under 0.9."""
    settings, own = square_root_rule(group, k), group["betas"][1]
    return settings | {"betas": (settings["betas"][0], max(own**k, min(own, 0.9)))}


def _decoupled_radam_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
    return radam_rule({**group, "decoupled_weight_decay": True}, k)


def lion_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
    """Lion's memory is β2. Under noise, its sign moves a weight by the signal over that noise."""
    blend, memory = map(float, group["betas"])
    calm = _noise(blend, memory) / (_noise(blend, memory**k) / math.sqrt(k))
    return faster(group, k, k / calm) | {"betas": (blend, memory**k)}


def muon_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
    """The rate grows by √k, also for weights that it leaves to AdamW. Its long memory shrinks."""
    settings = faster(group, k, math.sqrt(k))
    if "momentum" in group:
        settings["momentum"] = floored(group["momentum"], k, MUON_FLOOR)
    return settings


def lamb_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
    """The rate grows by √k (You et al., arXiv 1904.00962), and the momentum stays."""
    return faster(group, k, math.sqrt(k))


def adafactor_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
    """As for RMSprop. The memory of its squares follows the count of updates by itself."""
    settings = faster(group, k, math.sqrt(k))
    if group.get("beta1"):
        settings["beta1"] = group["beta1"] ** k
    # "lr" holds the rate that it would choose for itself.
    return settings | ({"relative_step": False} if group.get("relative_step") else {})


def faster(group: Mapping[str, Any], k: float, factor: float) -> dict[str, Any]:
    """Return the learning rate times `factor`, and a decay that does what k of the user's do."""
    settings = {"lr": group["lr"] * factor}
    if "weight_decay" in group:
        # timm can decay by the square of the rate.
        power = 2 if group.get("corrected_weight_decay") else 1
        settings["weight_decay"] = group["weight_decay"] * k / factor**power
    return settings


def floored(beta: Any, k: float, floor: float) -> float:
    """Return β^k, which remembers as many samples as β did, but not under `floor` unless β is."""
    return max(float(beta) ** k, min(float(beta), floor))


def known_rule(optimizer: optim.Optimizer) -> Rule | None:
    """Torch's optimizers are known by their class, and others by their name and their settings."""
    if isinstance(optimizer, optim.SGD):
        return linear_rule
    if isinstance(optimizer, optim.AdamW):
        return adamw_rule
    if isinstance(optimizer, optim.RAdam):
        return radam_rule
    kin = (optim.Adam, optim.Adamax, optim.NAdam, optim.RMSprop, optim.SparseAdam)
    if isinstance(optimizer, kin):
        return square_root_rule
    rules = (_named_rule(kind, optimizer.param_groups) for kind in type(optimizer).__mro__)
    return next(filter(None, rules), None)


def _named_rule(kind: type, groups: Sequence[Mapping[str, Any]]) -> Rule | None:
    name, package = _AFFIXES.sub("", kind.__name__.lower()), kind.__module__.partition(".")[0]

    def each_has(*keys: str) -> bool:
        return all(any(key in group for key in keys) for group in groups)

    if package == "torchao":
        # It compiles its step anew for each new β, eps or decay.
        return None
    # bitsandbytes' Adam decouples its decay, as timm's RAdam does. Of another we cannot tell.
    if name in ("adamw", "nadamw") or (name, package) == ("adam", "bitsandbytes"):
        return adamw_rule if each_has("betas") else None
    if package == "timm" and name in ("nadam", "radam"):
        return square_root_rule if name == "nadam" else _decoupled_radam_rule
    if name == "adafactor" and package in ("torch", "transformers", "timm"):
        # With no rate given, timm's has no setting that a step's length follows.
        is_fixed = package == "timm" and any(group["relative_step"] for group in groups)
        return None if is_fixed else adafactor_rule
    if name == "muon" and each_has("momentum", "betas"):
        return muon_rule
    return {"lion": lion_rule, "lamb": lamb_rule}.get(name) if each_has("betas") else None


def is_adaptive(optimizer: optim.Optimizer) -> bool:
    """Return True if the length of a step hardly depends on the length of the gradient."""
    return known_rule(optimizer) not in (None, linear_rule)


def decouples_decay(rule: Rule | None, group: Mapping[str, Any]) -> bool:
    """Return True if the weight decay is applied apart from the gradient."""
    coupled = (linear_rule, square_root_rule, radam_rule)
    return rule not in coupled or bool(group.get("decoupled_weight_decay"))


def relative_rate(group: Mapping[str, Any], step: float) -> float:
    """Return the learning rate that transformers' Adafactor chooses at a step of the recipe."""
    return min(1e-6 * step if group.get("warmup_init") else 1e-2, step**-0.5)


def _noise(blend: float, memory: float) -> float:
    """Return the spread of blend · m + (1 − blend) · g, for g of spread 1 and its mean m."""
    return math.sqrt(blend**2 * (1 - memory) / (1 + memory) + (1 - blend) ** 2) or 1.0
