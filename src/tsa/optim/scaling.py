"""An optimizer's settings for an update that takes in k steps of the recipe."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import optim

# Takes a parameter group with the recipe's settings, and k. Gives the settings that change.
Rule = Callable[[Mapping[str, Any], int], Mapping[str, Any]]


class Past(NamedTuple):
    """The updates that an optimizer has made, and the recipe steps in them.

    Attributes:
        usual_length: of a recipe step's gradient, for `cut_spike`; 0 after an update at k = 1.
    """

    updates: int = 0
    recipe_steps: int = 0
    usual_length: float = 0.0

    def after(self, k: int) -> "Past":
        return Past(self.updates + 1, self.recipe_steps + k, self.usual_length if k > 1 else 0.0)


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
        settings["weight_decay"] = group["weight_decay"] * math.sqrt(k)
    return settings


def adamw_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
    """The same, with a decay that shrinks the weights as much a sample as it did."""
    return square_root_rule({**group, "decoupled_weight_decay": True}, k)


def radam_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
    """RAdam never becomes adaptive with a β2 under 2/3, and hardly so under 0.9."""
    settings, own = square_root_rule(group, k), group["betas"][1]
    return settings | {"betas": (settings["betas"][0], max(own**k, min(own, 0.9)))}


def known_rule(optimizer: optim.Optimizer) -> Rule | None:
    if isinstance(optimizer, optim.SGD):
        return linear_rule
    if isinstance(optimizer, optim.AdamW):
        return adamw_rule
    if isinstance(optimizer, optim.RAdam):
        return radam_rule
    kin = (optim.Adam, optim.Adamax, optim.NAdam, optim.RMSprop, optim.SparseAdam)
    return square_root_rule if isinstance(optimizer, kin) else None


def is_adaptive(optimizer: optim.Optimizer) -> bool:
    """Whether a step's length hardly depends on the gradient's, and so on how much is clipped."""
    return known_rule(optimizer) not in (None, linear_rule)


@contextmanager
def scaled(optimizer: optim.Optimizer, rule: Rule, k: int, rates: Sequence[Any]) -> Iterator[None]:
    """Inside, the optimizer has the settings for k steps whose mean learning rates were `rates`."""
    changes = []
    for index, group in enumerate(optimizer.param_groups):
        recipe = {**group, "lr": rates[index]} if index < len(rates) else group
        settings = dict(rule(recipe, k))
        changes.append((group, settings, {name: group[name] for name in settings}))
    for group, settings, _ in changes:
        group.update(settings)
    try:
        yield
    finally:
        for group, _, own in changes:
            group.update(own)
