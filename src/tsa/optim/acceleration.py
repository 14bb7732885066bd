"""A carry-over for a k that changes, which spends the larger batch's calm on Nesterov momentum.

A momentum of β^k keeps the recipe's memory, but is nearly gone at k = 16, where it is needed most.
Kept at β it lags and overshoots. Nesterov's form keeps it, and damps the overshoot.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, optim

from tsa.measure.packs import local
from tsa.optim.scaling import Past, Rule, known_rule, scaled

MOMENTUM_FLOOR = 0.9
"""A momentum is carried over as β^k, but not to under this."""
SQUARES_FLOOR = 0.95
"""The same for Adam's β2, which should remember for longer than the momentum does."""
EXTRA_RATE = 1 / 8
"""The rate is k to this power above the published rule's, as the damped steps can bear more."""
STRONG_MOMENTUM = 0.8
"""A recipe with less is not counted as damped."""
SPIKE = 1.5
"""SGD's gradient is cut to this multiple of its usual length, the mean over some ten updates."""

# Means of squared gradients, and sums of mean ones. Both are 1/k of what the recipe would hold.
_SCALED = ("exp_avg_sq", "max_exp_avg_sq", "momentum_buffer")


def is_damped(optimizer: optim.Optimizer, rule: Rule | None) -> bool:
    """Whether `accelerated` gives every group a strong Nesterov momentum."""
    return _can_accelerate(optimizer, rule) and all(
        (group["betas"][0] if "betas" in group else _sgd_momentum(group)) >= STRONG_MOMENTUM
        for group in optimizer.param_groups
    )


@contextmanager
def accelerated(
    optimizer: optim.Optimizer, rule: Rule, k: int, rates: Sequence[Any], past: Past
) -> Iterator[None]:
    """As `scaled`, which it is for all but Adam, AdamW and SGD under their known rules.

    Between updates the optimizer's state is on the recipe's scale, so any k can come next.
    The step inside must be made, and the gradients are used up.
    """
    if not _can_accelerate(optimizer, rule):
        with scaled(optimizer, rule, k, rates):
            yield
        return
    is_adam = not isinstance(optimizer, optim.SGD)

    def faster_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
        settings = {**rule(group, k)}
        changes = _for_adam(group, settings, k, past) if is_adam else _for_sgd(group, settings, k)
        if is_adam and _is_coupled(optimizer, group):
            changes["weight_decay"] = 0.0
        return settings | changes

    momenta = [
        _floored(g["betas"][0], k, MOMENTUM_FLOOR) for g in optimizer.param_groups if is_adam
    ]
    for group in optimizer.param_groups if is_adam else ():
        _add_coupled_decay(optimizer, group)
    _scale(optimizer, 1 / k)
    try:
        with scaled(optimizer, faster_rule, k, rates):
            yield
    finally:
        _scale(optimizer, k)
    # Adam has stepped along d = β² m + (1 − β²) g, which is Nesterov's direction. It is to
    # remember β m + (1 − β) g, which is (d − (1 − β) g) / β and so needs no copy of m.
    for beta, group in zip(momenta, optimizer.param_groups, strict=False):
        if beta and (stepped := [p for p in group["params"] if p.grad is not None]):
            means = [local(optimizer.state[p]["exp_avg"]) for p in stepped]
            sign = 1 if group.get("maximize") else -1
            torch._foreach_add_(means, [local(p.grad) for p in stepped], alpha=sign * (1 - beta))
            torch._foreach_div_(means, beta)


def cut_spike(gradients: Iterable[Tensor], square: float, k: int, past: Past) -> Past:
    """Shorten SGD's gradient, whose squared length is `square`, if it is far longer than usual.

    Adam's step is bounded. SGD's is not, and at k times the rate a spike can feed the next one
    until the network is dead. The step never gets shorter than one of the recipe's own, which is
    what it is just after k = 1: so a look at the noise does not shake a recipe at its limit.
    """
    length, usual = math.sqrt(k * square), past.usual_length
    if length > SPIKE * usual:
        torch._foreach_mul_(list(map(local, gradients)), max(SPIKE * usual / length, 1 / k))
    if not usual:
        return past._replace(usual_length=length)
    return past._replace(usual_length=usual + (min(length, SPIKE * usual) - usual) / 10)


def _can_accelerate(optimizer: optim.Optimizer, rule: Rule | None) -> bool:
    is_known = isinstance(optimizer, optim.Adam | optim.AdamW | optim.SGD)
    return is_known and rule is known_rule(optimizer)


def _sgd_momentum(group: Mapping[str, Any]) -> float:
    """0 for one that torch cannot give Nesterov's form."""
    return group["momentum"] if group["momentum"] < 1 and not group["dampening"] else 0.0


def _for_sgd(group: Mapping[str, Any], settings: Mapping[str, Any], k: int) -> dict[str, Any]:
    if not _sgd_momentum(group):
        return {}
    momentum = _floored(group["momentum"], k, MOMENTUM_FLOOR)
    rate = settings["lr"] * k**EXTRA_RATE * (1 - momentum) / (1 - group["momentum"])
    decay = group["weight_decay"] / k**EXTRA_RATE
    return {"lr": rate, "momentum": momentum, "nesterov": True, "weight_decay": decay}


def _for_adam(
    group: Mapping[str, Any], settings: Mapping[str, Any], k: int, past: Past
) -> dict[str, Any]:
    first, second = group["betas"]
    momentum, squares = _floored(first, k, MOMENTUM_FLOOR), _floored(second, k, SQUARES_FLOOR)
    # Adam's bias correction takes every update so far to have had this k.
    assumed = squares ** (past.updates + 1)
    unfilled = max(assumed, float(second) ** (past.recipe_steps + k))
    factor = k ** (EXTRA_RATE if momentum else 0) * math.sqrt((1 - unfilled) / (1 - assumed))
    changes = {
        "lr": settings["lr"] * factor,
        # Some forms of Adam want betas that stay tensors.
        "betas": (0 * first + momentum**2, 0 * second + squares),
    }
    if "weight_decay" in settings:
        changes["weight_decay"] = settings["weight_decay"] / factor
    return changes


def _floored(beta: float | Tensor, k: int, floor: float) -> float:
    return max(float(beta) ** k, min(float(beta), floor))


def _scale(optimizer: optim.Optimizer, factor: float) -> None:
    for tensors in _state(optimizer, optimizer.param_groups, *_SCALED):
        torch._foreach_mul_(tensors, factor)


def _is_coupled(optimizer: optim.Optimizer, group: Mapping[str, Any]) -> bool:
    return not (isinstance(optimizer, optim.AdamW) or group.get("decoupled_weight_decay"))


@torch.no_grad()
def _add_coupled_decay(optimizer: optim.Optimizer, group: Mapping[str, Any]) -> None:
    """As Adam would inside its step, where the gradient that it then uses is out of sight."""
    if _is_coupled(optimizer, group) and (decay := group["weight_decay"]):
        for parameter in group["params"]:
            if parameter.grad is not None:
                parameter.grad.add_(parameter, alpha=-decay if group.get("maximize") else decay)


def _state(
    optimizer: optim.Optimizer, groups: Sequence[Mapping[str, Any]], *names: str
) -> list[list[Tensor]]:
    """The tensors so named, in lists of one kind, as foreach is fast only on those."""
    kinds: dict[Any, list[Tensor]] = defaultdict(list)
    for group in groups:
        for parameter in group["params"]:
            state = optimizer.state.get(parameter, {}) if parameter.grad is not None else {}
            for tensor in (state[name] for name in names if state.get(name) is not None):
                kinds[tensor.device, tensor.dtype, tensor.layout].append(local(tensor))
    return list(kinds.values())
