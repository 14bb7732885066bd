"""The scaling rule for an update on a share s of the user's step. One rule serves all optimizers.

The gradient, the rate and the weight decay are each multiplied by √s. The gradient's noise is then
as large as in a whole step, so the optimizer's state and the clipping threshold fit as they are.
A mean of squares remembers as many samples as it did. A momentum is kept, and so remembers fewer.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import optim

from tsa.optim.acceleration import counted_in_updates
from tsa.optim.buckets import local
from tsa.optim.feedback import gradients
from tsa.optim.scaling import Past, Rule, adafactor_rule, known_rule, lion_rule, scaled


class Clipping(NamedTuple):
    """The trainer's own, of a whole step's gradient."""

    limit: float
    is_by_value: bool = False


def has_share_rule(optimizer: optim.Optimizer, rule: Rule | None) -> bool:
    """Not under a rule of the user's own, or a rate that the optimizer chooses itself."""
    has_rate = not any(group.get("relative_step") for group in optimizer.param_groups)
    return rule is not None and rule is known_rule(optimizer) and has_rate


@contextmanager
def for_share(
    optimizer: optim.Optimizer,
    share: float,
    rates: Sequence[Any],
    past: Past,
    clipping: Clipping | None,
    square: float | None,
) -> Iterator[None]:
    """Inside, the optimizer and its mean gradient, of that squared length, are ready to step."""
    root, kind = math.sqrt(share), known_rule(optimizer)
    factor, tensors = root, [local(each) for each in gradients(optimizer).values()]
    if clipping and not clipping.is_by_value and square:
        factor = min(root, clipping.limit / math.sqrt(square))
    torch._foreach_mul_(tensors, factor)
    for tensor in tensors if clipping and clipping.is_by_value else ():
        tensor.clamp_(-clipping.limit, clipping.limit)  # type: ignore[union-attr]

    def rule(group: Mapping[str, Any], _: Any) -> dict[str, Any]:
        settings = {"lr": group["lr"] * root}
        # timm can decay by the square of the rate.
        if "weight_decay" in group and not group.get("corrected_weight_decay"):
            settings["weight_decay"] = group["weight_decay"] * root
        if "betas" in group and kind is not lion_rule:
            settings["betas"] = (group["betas"][0], group["betas"][1] ** share)
        return settings | ({"alpha": group["alpha"] ** share} if "alpha" in group else {})

    # Adafactor's memory follows its count of updates by itself.
    counting = (
        nullcontext() if kind is adafactor_rule else counted_in_updates(optimizer, share, past)
    )
    with counting, scaled(optimizer, rule, share, rates, past):
        yield
