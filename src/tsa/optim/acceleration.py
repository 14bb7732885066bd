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

from tsa.optim.buckets import local
from tsa.optim.feedback import gradients
from tsa.optim.scaling import (
    Past,
    Rule,
    adamw_rule,
    faster,
    floored,
    known_rule,
    lamb_rule,
    lion_rule,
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

# Means of squared gradients, of which an update's are 1/k of the recipe's. bitsandbytes keeps its
# own in "state2", and at 8 bits their scale in "absmax2".
_SQUARES = ("exp_avg_sq", "state2", "absmax2")


def is_damped(optimizer: optim.Optimizer, rule: Rule | None) -> bool:
    """Whether every group keeps a strong momentum under `accelerated`, and bears longer steps."""
    keeps = rule in (lamb_rule, lion_rule) or _can_accelerate(optimizer, rule)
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
    Between updates the optimizer's state is on the recipe's scale, so any k can come next, and so
    can the plain optimizer. That goes for Adam's count of steps too.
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

    groups = optimizer.param_groups
    # For each group: what its squares are multiplied by before the step, and after it.
    scales = [(1 / k, float(k))] * len(groups)
    are_alike = past.trained > 0 and all(p in optimizer.state for p in gradients(optimizer))
    if is_adam and are_alike and not any(group.get("amsgrad") for group in groups):
        # One pass over them does, if every weight's bias correction is the same.
        scales = [(1.0, k - (k - 1) * floored(g["betas"][1], k, SQUARES_FLOOR)) for g in groups]
    scale_of = {id(group["params"]): scale for group, scale in zip(groups, scales, strict=True)}

    def faster_rule(group: Mapping[str, Any], k: int) -> dict[str, Any]:
        settings = {**rule(group, k)}
        if not is_adam:
            return settings | _for_sgd(group, settings, k, floor)
        settings |= _for_adam(
            group, k, past, share, floor, looks_ahead, scale_of[id(group["params"])]
        )
        return settings | ({"weight_decay": 0.0} if _is_coupled(rule, group) else {})

    momenta = [floored(g["betas"][0], k, floor) for g in groups if looks_ahead]
    names = (*_SQUARES, "max_exp_avg_sq") if is_adam else ("momentum_buffer",)
    for group, (before, _) in zip(groups, scales, strict=True):
        if is_adam and _is_coupled(rule, group):
            _add_coupled_decay(group)
        _scale(_states(optimizer, group), names, before)
    try:
        with counted_in_updates(optimizer, k, past), scaled(optimizer, faster_rule, k, rates, past):
            yield
    finally:
        for group, (_, after) in zip(groups, scales, strict=True):
            _scale(_states(optimizer, group), names, after)
    # Adam has stepped along d = β² m + (1 − β²) g, which is Nesterov's direction. It is to
    # remember β m + (1 − β) g, which is (d − (1 − β) g) / β and so needs no copy of m.
    for beta, group in zip(momenta, optimizer.param_groups, strict=False):
        if beta and (stepped := [p for p in group["params"] if p.grad is not None]):
            means = [local(optimizer.state[p]["exp_avg"]) for p in stepped]
            steps = [local(p.grad) for p in stepped]
            if group.get("maximize"):
                torch._foreach_neg_(steps)
            torch._foreach_lerp_(means, steps, 1 - 1 / beta)


@contextmanager
def counted_in_updates(optimizer: optim.Optimizer, k: float, past: Past) -> Iterator[None]:
    """Inside, the optimizer's `step` counts updates of k steps, as its bias correction needs."""

    def states() -> list[dict[str, Any]]:
        return [state for group in optimizer.param_groups for state in _states(optimizer, group)]

    before, after = past.recipe_steps, past.after(k).recipe_steps
    # A count that must stay a whole number lags behind the run's by as much as it did.
    lags = {id(x): math.ceil(before) - x["step"] for x in states() if type(x.get("step")) is int}
    _scale(states(), ("step",), 1 / k)
    for state in states():
        if id(state) in lags:
            state["step"] = max(0, round((before - lags[id(state)]) / k))
    try:
        yield
    finally:
        if (counts := _scale(states(), ("step",), k)) and k > 1:
            torch._foreach_round_(counts)
        for state in states():
            if type(state.get("step")) is int:
                state["step"] = math.ceil(after) - lags.get(id(state), int(before))


def count_recipe_steps(optimizer: optim.Optimizer, rule: Rule | None, past: Past) -> None:
    """For a state from format 3 or earlier, in which Adam's step counted the updates."""
    for state in optimizer.state.values() if _can_accelerate(optimizer, rule) else ():
        if "step" in state:
            steps = round(float(state["step"]) * past.recipe_steps / max(1, past.updates))
            state["step"] = 0 * state["step"] + steps


def count_skipped_steps(optimizer: optim.Optimizer, rule: Rule, steps: int) -> None:
    """Where the optimizer's `step` counts the recipe's steps."""
    for group in optimizer.param_groups if _can_accelerate(optimizer, rule) else ():
        for state in _states(optimizer, group):
            if "step" in state:
                state["step"] += steps


def cut_spike(
    optimizer: optim.Optimizer, tensors: Iterable[Tensor], square: float, k: int, past: Past
) -> Past:
    """Shorten a gradient, whose squared length is `square`, if it is far longer than usual.

    At k times the rate, a spike can feed the next one until the network is dead. And it stays in
    Adam's squares, which then shorten every step for the rest of a short run.

    SGD's step never gets shorter than one of the recipe's own, which is what it is just after
    k = 1: so a jump in k does not shake a recipe at its limit.
    """
    length, usual = math.sqrt(k * square), past.usual_length
    if not isinstance(optimizer, optim.SGD):
        limit = ADAPTIVE_SPIKE * usual or length
    else:
        limit = max(SPIKE * usual, length / k)
    if length > limit:
        torch._foreach_mul_(list(map(local, tensors)), limit / length)
    if not usual:
        return past._replace(usual_length=length)
    return past._replace(usual_length=usual + (min(length, 2 * usual) - usual) / 10)


def _can_accelerate(optimizer: optim.Optimizer, rule: Rule | None) -> bool:
    """Not for an optimizer whose state is unknown to us."""
    packages = {kind.__module__.partition(".")[0] for kind in type(optimizer).__mro__}
    is_known = isinstance(optimizer, optim.Adam | optim.AdamW | optim.SGD) or (
        rule is adamw_rule and not packages.isdisjoint(("timm", "bitsandbytes", "transformers"))
    )
    # Scaling a paged state would pull it to the host.
    return is_known and rule is known_rule(optimizer) and not getattr(optimizer, "is_paged", False)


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
    group: Mapping[str, Any],
    k: int,
    past: Past,
    share: float,
    floor: float,
    looks_ahead: bool,
    scales: tuple[float, float],
) -> dict[str, Any]:
    (first, second), (before, after) = group["betas"], scales
    momentum, squares = floored(first, k, floor), floored(second, k, SQUARES_FLOOR)
    # Between the two scalings, this β2 gives squares · v + (1 − squares) · k g².
    own = squares / (before * after)
    # Adam's bias correction takes every update so far to have had this k.
    updates = past.recipe_steps / k + 1
    least = min(float(second), SQUARES_FLOOR) ** (past.updates + 1)
    unfilled = max(least, float(second) ** (past.recipe_steps + k))
    correction = math.sqrt(k / after * (1 - unfilled) / (1 - own**updates))
    power = 1 / 2 + (EXTRA_RATE if momentum and looks_ahead else 0)
    # Some forms of Adam want betas that stay tensors.
    betas = (0 * first + momentum ** (2 if looks_ahead else 1), 0 * second + own)
    eps = {"eps": group["eps"] * correction / math.sqrt(k)} if "eps" in group else {}
    return faster(group, k, share * k**power * correction) | {"betas": betas} | eps


def _states(optimizer: optim.Optimizer, group: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [
        optimizer.state[p] for p in group["params"] if p.grad is not None and p in optimizer.state
    ]


def _scale(
    states: Sequence[Mapping[str, Any]], names: Sequence[str], factor: float
) -> list[Tensor]:
    """The tensors so named, in lists of one kind, as foreach is fast only on those."""
    kinds: dict[Any, list[Tensor]] = defaultdict(list)
    for found in (state.get(name) for state in states for name in names if factor != 1):
        if isinstance(found, Tensor) and found.dtype != torch.uint8:
            kinds[found.device, found.dtype, found.layout].append(local(found))
    for tensors in kinds.values():
        torch._foreach_mul_(tensors, factor)
    return [tensor for tensors in kinds.values() for tensor in tensors]


def _is_coupled(rule: Rule, group: Mapping[str, Any]) -> bool:
    return not (rule is adamw_rule or group.get("decoupled_weight_decay"))


@torch.no_grad()
def _add_coupled_decay(group: Mapping[str, Any]) -> None:
    """As Adam would inside its step, where the gradient that it then uses is out of sight."""
    if decay := group["weight_decay"]:
        for parameter in group["params"]:
            if parameter.grad is not None:
                parameter.grad.add_(parameter, alpha=-decay if group.get("maximize") else decay)
