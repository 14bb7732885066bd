"""A scaling rule for a k that changes, which spends the larger batch's calm on Nesterov momentum.

A momentum of β^k keeps the recipe's memory, but is nearly gone at k = 16, where it is needed most.
Kept at β it lags and overshoots. Nesterov's form keeps it, and damps the overshoot.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, optim

from tsa.measure.buckets import local
from tsa.optim.scaling import (
    Past,
    Rule,
    adafactor_rule,
    adamw_rule,
    faster,
    floored,
    known_rule,
    lamb_rule,
    lion_rule,
    muon_rule,
    scaled,
)

MOMENTUM_FLOOR = 0.9
"""A momentum is scaled as β^k, but not to under this."""
MEMORIES = 8
"""The floor is lower where an epoch, or for Adam the run so far, would hold the momentum's memory
fewer times than this. A longer memory overfits a small set sooner, and trails in a young run."""
HEAVY_FLOOR = 0.8
"""The same for an Adam that cannot be given Nesterov's form, and so overshoots more."""
SQUARES_FLOOR = 0.95
"""The same for Adam's β2, which should remember for longer than the momentum does."""
EXTRA_RATE = 1 / 8
"""The rate is k to this power above the published rule's, as the damped steps can bear more."""
STRONG_MOMENTUM = 0.8
"""A recipe with less is not counted as damped."""
SPIKE = 1.5
"""SGD's gradient is cut to this multiple of its usual length, the mean over some ten updates."""
ADAPTIVE_SPIKE = 1.2
"""The same for the other optimizers, whose steps do not shrink when most gradients are cut."""

# Means of squared gradients, and sums of mean ones. Both are 1/k of what the recipe would hold.
# bitsandbytes keeps its squares in "state2", and at 8 bits their scale in "absmax2".
_ADAM_SCALED = ("exp_avg_sq", "max_exp_avg_sq", "state2", "absmax2")
_SGD_SCALED = ("momentum_buffer",)


def is_damped(optimizer: optim.Optimizer, rule: Rule | None) -> bool:
    """Whether every group keeps a strong momentum under `accelerated`, or clips its steps."""
    if rule is adafactor_rule:
        return True
    keeps = rule in (lamb_rule, lion_rule, muon_rule) or _can_accelerate(optimizer, rule)
    return keeps and all(_momentum(group) >= STRONG_MOMENTUM for group in optimizer.param_groups)


@contextmanager
def accelerated(
    optimizer: optim.Optimizer,
    rule: Rule,
    k: int,
    rates: Sequence[Any],
    past: Past,
    epoch_steps: int | None = None,
) -> Iterator[None]:
    """As `scaled`, with a rate that rises gradually, and Nesterov's step for SGD and Adam.

    A rule of the user's own is taken as it is.
    Between updates the optimizer's state is on the recipe's scale, so any k can come next.
    The step inside must be made, and the gradients are used up.
    """
    # An adaptive optimizer settles at the edge of stability, which a jump in its rate throws it
    # over. SGD's first step is held back by `cut_spike`.
    share = min(1.0, past.after(k).pace / k)
    if not _can_accelerate(optimizer, rule):
        is_own = rule is not known_rule(optimizer)
        with scaled(optimizer, rule if is_own else partial(_slowed, rule, share), k, rates, past):
            yield
        return
    is_adam, looks_ahead = not isinstance(optimizer, optim.SGD), _can_look_ahead(optimizer)
    # SGD needs its momentum from the start, as nothing else keeps k times the rate stable.
    horizon = min(past.recipe_steps + k if is_adam else math.inf, epoch_steps or math.inf)
    floor = HEAVY_FLOOR if is_adam and not looks_ahead else MOMENTUM_FLOOR
    floor = min(floor, 1 - MEMORIES * k / horizon)

    def faster_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
        settings = {**rule(group, k)}
        if not is_adam:
            return settings | _for_sgd(group, settings, k, floor)
        settings |= _for_adam(group, k, past, share, floor, looks_ahead)
        return settings | ({"weight_decay": 0.0} if _is_coupled(rule, group) else {})

    groups = optimizer.param_groups
    momenta = [floored(g["betas"][0], k, floor) for g in groups if looks_ahead]
    for group in groups:
        if is_adam and _is_coupled(rule, group):
            _add_coupled_decay(group)
    names = _ADAM_SCALED if is_adam else _SGD_SCALED
    _scale(optimizer, names, 1 / k)
    try:
        with scaled(optimizer, faster_rule, k, rates, past):
            yield
    finally:
        _scale(optimizer, names, k)
    # Adam has stepped along d = β² m + (1 − β²) g, which is Nesterov's direction. It is to
    # remember β m + (1 − β) g, which is (d − (1 − β) g) / β and so needs no copy of m.
    for beta, group in zip(momenta, optimizer.param_groups, strict=False):
        if beta and (stepped := [p for p in group["params"] if p.grad is not None]):
            means = [local(optimizer.state[p]["exp_avg"]) for p in stepped]
            sign = 1 if group.get("maximize") else -1
            torch._foreach_add_(means, [local(p.grad) for p in stepped], alpha=sign * (1 - beta))
            torch._foreach_div_(means, beta)


def cut_spike(
    optimizer: optim.Optimizer, gradients: Iterable[Tensor], square: float, k: int, past: Past
) -> Past:
    """Shorten a gradient, whose squared length is `square`, if it is far longer than usual.

    At k times the rate, a spike can feed the next one until the network is dead. And it stays in
    Adam's squares, which then shorten every step for the rest of a short run.

    SGD's step never gets shorter than one of the recipe's own, which is what it is just after
    k = 1: so a measurement of the noise does not shake a recipe at its limit.
    """
    length, usual = math.sqrt(k * square), past.usual_length
    if not isinstance(optimizer, optim.SGD):
        limit = ADAPTIVE_SPIKE * usual or length
    else:
        limit = max(SPIKE * usual, length / k)
    if length > limit:
        torch._foreach_mul_(list(map(local, gradients)), limit / length)
    if not usual:
        return past._replace(usual_length=length)
    return past._replace(usual_length=usual + (min(length, 2 * usual) - usual) / 10)


def _can_accelerate(optimizer: optim.Optimizer, rule: Rule | None) -> bool:
    """Not for an optimizer whose state is unknown to us."""
    packages = {kind.__module__.partition(".")[0] for kind in type(optimizer).__mro__}
    is_known = isinstance(optimizer, optim.Adam | optim.AdamW | optim.SGD) or (
        rule is adamw_rule and not packages.isdisjoint(("timm", "bitsandbytes", "transformers"))
    )
    return is_known and rule is known_rule(optimizer)


def _can_look_ahead(optimizer: optim.Optimizer) -> bool:
    """Whether it is known to step along "exp_avg", which is kept at full precision."""
    names = (kind.__name__ for kind in type(optimizer).__mro__)
    return isinstance(optimizer, optim.Adam | optim.AdamW) or "AdamWLegacy" in names


def _momentum(group: Mapping[str, Any]) -> float:
    """0 for one that torch's SGD cannot give Nesterov's form."""
    if "betas" in group:
        return group.get("momentum", group["betas"][0])
    return group["momentum"] if group["momentum"] < 1 and not group.get("dampening") else 0.0


def _slowed(rule: Rule, share: float, group: Mapping[str, Any], k: int) -> dict[str, Any]:
    """`rule` with only a share of its rate. A decay that it scales still does as much."""
    settings = {**rule(group, k)}
    scaled_ones = {name: settings[name] for name in ("lr", "weight_decay") if name in settings}
    squared = {"corrected_weight_decay": group.get("corrected_weight_decay")}
    return settings | faster(scaled_ones | squared, 1, share)


def _for_sgd(
    group: Mapping[str, Any], settings: Mapping[str, Any], k: int, floor: float
) -> dict[str, Any]:
    if not _momentum(group):
        return {}
    momentum = floored(group["momentum"], k, floor)
    # Where a short epoch takes the momentum away, nothing damps a higher rate.
    extra = k**EXTRA_RATE if floor >= STRONG_MOMENTUM else 1.0
    rate = settings["lr"] * extra * (1 - momentum) / (1 - group["momentum"])
    decay = group["weight_decay"] / extra
    return {"lr": rate, "momentum": momentum, "nesterov": True, "weight_decay": decay}


def _for_adam(
    group: Mapping[str, Any], k: int, past: Past, share: float, floor: float, looks_ahead: bool
) -> dict[str, Any]:
    first, second = group["betas"]
    momentum = floored(first, k, floor)
    squares = floored(second, k, SQUARES_FLOOR)
    # Adam's bias correction takes every update so far to have had this k.
    assumed = squares ** (past.updates + 1)
    unfilled = max(assumed, float(second) ** (past.recipe_steps + k))
    power = 1 / 2 + (EXTRA_RATE if momentum and looks_ahead else 0)
    factor = share * k**power * math.sqrt((1 - unfilled) / (1 - assumed))
    # Some forms of Adam want betas that stay tensors.
    betas = (0 * first + momentum ** (2 if looks_ahead else 1), 0 * second + squares)
    return faster(group, k, factor) | {"betas": betas}


def _scale(optimizer: optim.Optimizer, names: Sequence[str], factor: float) -> None:
    """The state so named, in lists of one kind, as foreach is fast only on those."""
    kinds: dict[Any, list[Tensor]] = defaultdict(list)
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            state = optimizer.state.get(parameter, {}) if parameter.grad is not None else {}
            for tensor in (local(state[name]) for name in names if state.get(name) is not None):
                if tensor.dtype != torch.uint8:
                    kinds[tensor.device, tensor.dtype, tensor.layout].append(tensor)
    for tensors in kinds.values():
        torch._foreach_mul_(tensors, factor)


def _is_coupled(rule: Rule, group: Mapping[str, Any]) -> bool:
    return not (rule is adamw_rule or group.get("decoupled_weight_decay"))


@torch.no_grad()
def _add_coupled_decay(group: Mapping[str, Any]) -> None:
    """As Adam would inside its step, where the gradient that it then uses is out of sight."""
    if decay := group["weight_decay"]:
        for parameter in group["params"]:
            if parameter.grad is not None:
                parameter.grad.add_(parameter, alpha=-decay if group.get("maximize") else decay)
