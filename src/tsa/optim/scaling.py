"""An optimizer's settings for an update that takes in k steps of the recipe."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import optim

# Takes a parameter group with the recipe's settings, and k. Gives the settings that change.
Rule = Callable[[Mapping[str, Any], int], Mapping[str, Any]]

# What libraries add to an optimizer's name, as in PagedAdamW8bit, without changing its step.
_AFFIXES = re.compile(r"^(paged|singledevice)|(8bit|32bit|legacy|withauxadam)$")
MUON_FLOOR = 0.85
"""Muon's momentum is scaled as β^k, but not to under this."""
PACE_GROWTH = 1.1
"""The most that `Past.pace` gains in an update."""


class Past(NamedTuple):
    """The updates that an optimizer has made, and the recipe steps in them.

    Attributes:
        usual_length: of a recipe step's gradient, for `cut_spike`; 0 after an update at k = 1.
        pace: a k that follows the real one slowly, for `accelerated`; 0 until there is one.
        trained: the weights that have a state; −1 once one has joined the others late.
    """

    updates: int = 0
    recipe_steps: float = 0
    usual_length: float = 0.0
    pace: float = 0.0
    trained: int = -1

    def after(self, k: float, trained: int = -1) -> "Past":
        # It also falls slowly, or one short update at an epoch's end would start it afresh.
        pace = min(max(k, 1, self.pace / PACE_GROWTH**2), self.pace * PACE_GROWTH) or max(k, 1.0)
        usual_length = self.usual_length if k > 1 else 0.0
        trained = trained if self.trained in (0, trained) else -1
        # Shares of a step add up to whole steps only to rounding.
        steps = self.recipe_steps + k
        steps = round(steps) if math.isclose(steps, round(steps)) else steps
        return Past(self.updates + 1, steps, usual_length, pace, trained)


def linear_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
    """For SGD, with or without momentum (Smith, Kindermans, Ying and Le, arXiv 1711.00489)."""
    return {"lr": group["lr"] * k}


def square_root_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
    """For Adam's kin and RMSprop (Malladi et al., arXiv 2205.10287), with any decay in the loss."""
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
    """The same, with a decay that shrinks the weights as much a sample as it did."""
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
    # `scaled` has put the rate that it would choose for itself into "lr".
    return settings | ({"relative_step": False} if group.get("relative_step") else {})


def faster(group: Mapping[str, Any], k: int, factor: float) -> dict[str, Any]:
    """The rate times `factor`, and a decoupled decay that does what k of the recipe's do."""
    settings = {"lr": group["lr"] * factor}
    if "weight_decay" in group:
        # timm can decay by the square of the rate.
        power = 2 if group.get("corrected_weight_decay") else 1
        settings["weight_decay"] = group["weight_decay"] * k / factor**power
    return settings


def floored(beta: Any, k: int, floor: float) -> float:
    """β^k, which remembers as many samples as β did, but not under `floor` unless β is."""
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
    """Whether a step's length hardly depends on the gradient's, and so on how much is clipped."""
    return known_rule(optimizer) not in (None, linear_rule)


@contextmanager
def scaled(
    optimizer: optim.Optimizer, rule: Rule, k: Any, rates: Sequence[Any], past: Past
) -> Iterator[None]:
    """Inside, the optimizer has the settings for k steps whose mean learning rates were `rates`."""
    changes = []
    for index, group in enumerate(optimizer.param_groups):
        recipe = {**group, "lr": rates[index]} if index < len(rates) else group
        if group.get("relative_step"):
            recipe = {**group, "lr": _relative_rate(group, past.recipe_steps + (k + 1) / 2)}
        settings = dict(rule(recipe, k))
        changes.append((group, settings, {name: group[name] for name in settings}))
    for group, settings, _ in changes:
        group.update(settings)
    try:
        yield
    finally:
        for group, _, own in changes:
            group.update(own)


def _relative_rate(group: Mapping[str, Any], step: float) -> float:
    """That of transformers' Adafactor at a step of the recipe, where it is given no rate."""
    return min(1e-6 * step if group.get("warmup_init") else 1e-2, step**-0.5)


def _noise(blend: float, memory: float) -> float:
    """The spread of blend · m + (1 − blend) · g, where m is a running mean of g of spread 1."""
    return math.sqrt(blend**2 * (1 - memory) / (1 + memory) + (1 - blend) ** 2) or 1.0
