"""From the gradients of a padded pass to a plan: which mask each linear layer may skip by."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from tsa.unpadding.masks import IGNORED_LABEL, Mask
from tsa.unpadding.packed import Positions
from tsa.unpadding.prices import Work, seconds

# A mask that finds this share of the best one's padding has a say too.
_NEARLY = 0.8


@dataclass(slots=True)
class Call:
    """One call of a module in a forward pass.

    Attributes:
        key: the module's name, and which of its calls this is.
        number: autograd's count of nodes at that time.
        positions: those that it computed, if it was unpadded.
        shape: of its input, without the features.
        reached: for each row of its output, whether a gradient reached it.
        feeds_layer: whether its output went straight into another linear layer, as LoRA's A's does.
    """

    key: str
    number: int
    positions: Positions | None = None
    shape: tuple[int, ...] = ()
    work: Work = field(default_factory=Work)
    reached: Tensor | None = None
    feeds_layer: bool = False

    @property
    def rows(self) -> int:
        return math.prod(self.shape)

    def fits(self, padding: np.ndarray) -> bool:
        is_table = len(self.shape) == 2 and min(self.shape) > 1
        return padding.shape == self.shape if is_table else padding.size == self.rows

    def note_gradient(self, gradient: Tensor | None) -> None:
        if gradient is not None:
            # This is ten times as fast as `any`.
            flat = gradient.detach().reshape(self.rows, -1)
            largest = flat.amax(1).maximum(-flat.amin(1))
            # An overflow under a loss scaler proves nothing, like a gradient of zero.
            reached = (largest > 0) & largest.amax().isfinite()
            self.reached = reached if self.reached is None else self.reached | reached


@dataclass
class Plan:
    """
    Attributes:
        masks: by the key of a call. A position is skipped only if all of them call it padding.
        work: that of the calls which have those masks.
        coverage: their share of all the linear layers' work.
        reader: the last layer whose padding the loss reads.
        is_undecided: whether a layer's gradient was zero everywhere, which proves nothing.
    """

    masks: dict[str, tuple[Mask, ...]] = field(default_factory=dict)
    work: dict[tuple[Mask, ...], Work] = field(default_factory=dict)
    coverage: float = 1.0
    reader: str | None = None
    is_undecided: bool = False

    def state_dict(self) -> dict[str, Any]:
        groups = [
            [[list(m) for m in masks], list(work), [k for k, v in self.masks.items() if v == masks]]
            for masks, work in self.work.items()
        ]
        return {"groups": groups, "coverage": self.coverage}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Plan":
        plan = cls(coverage=state["coverage"])
        for saved, work, keys in state["groups"]:
            masks = tuple(Mask(*each) for each in saved)
            plan.work[masks] = Work(*work)
            plan.masks |= dict.fromkeys(keys, masks)
        return plan


Evidence = tuple[Call, np.ndarray | None, Mapping[Mask, np.ndarray]]
"""A call, the rows that a gradient reached, and the padding by each mask of its pass."""


def plan_from(evidence: Iterable[Evidence], device: str, has_target: bool) -> Plan:
    """The calls may be from several passes, and a layer must then be safe in all of them."""
    plan, calls, refused = Plan(), {}, set()
    for call, reached, paddings in evidence:
        calls[call.key] = call
        fitting = {mask: each.ravel() for mask, each in paddings.items() if call.fits(each)}
        if reached is None or not fitting:
            continue
        if not reached.any():
            plan.is_undecided |= not call.feeds_layer
        elif safe := {m: int(p.sum()) for m, p in fitting.items() if not reached[p].any()}:
            earlier = plan.masks.get(call.key, ())
            plan.masks[call.key] = tuple(dict.fromkeys((*earlier, *_chosen(safe, has_target))))
        else:
            refused.add(call.key)
            if any(mask.is_likely(padding) for mask, padding in fitting.items()):
                plan.reader = call.key.partition("#")[0]
    # One layer that needs its padding speaks for all that have as many rows.
    sizes = {calls[key].rows for key in refused}
    plan.masks = {key: masks for key, masks in plan.masks.items() if calls[key].rows not in sizes}
    costs = {key: seconds(call.work, call.rows, device) for key, call in calls.items()}
    groups = defaultdict(list)
    for key, masks in plan.masks.items():
        groups[masks].append(calls[key])
    plan.work = {masks: total_work(group) for masks, group in groups.items()}
    plan.coverage = sum(costs[key] for key in plan.masks) / (sum(costs.values()) or 1)
    return plan


def total_work(calls: Iterable[Call]) -> Work:
    return Work(*map(sum, zip(*(call.work for call in calls), strict=True)))


def _chosen(safe: Mapping[Mask, int], has_target: bool) -> list[Mask]:
    """Of the masks whose padding got no gradient, with the size of that padding.

    Only the outermost call's count, so that a pass waits for the device once. Labels lead only
    where nothing else does: the last layer's gradient is zero at real positions that have none.
    """
    safe = {mask: size for mask, size in safe.items() if mask.call == next(iter(safe)).call}
    leading = [size for mask, size in safe.items() if has_target or mask.fill != IGNORED_LABEL]
    best = max(leading or safe.values())
    return [mask for mask, size in safe.items() if size >= _NEARLY * best]
