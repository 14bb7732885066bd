"""Cuts a step of several micro-batches into updates, while `grad` goes on summing the whole step.

An update's gradient is what `grad` has gained since the last one. So the step ends as it did, and
we hold one copy of the gradient.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from tsa.optim.buckets import local, shard_count
from tsa.optim.feedback import gradients
from tsa.optim.shares import Clipping
from tsa.ranks import Ranks


class StepParts:
    """
    Args:
        may_be_edited: whether the user has code that runs between the backward pass and the step.

    Attributes:
        size: the micro-batches that an update is to have; 0 for the whole step.
        is_edited: whether that code changes the gradient. None until a step has shown it.
    """

    def __init__(self, ranks: Ranks, clipping: Clipping | None, may_be_edited: bool) -> None:
        self._ranks, self._clipping, self._is_watched = ranks, clipping, may_be_edited
        self.is_edited: bool | None = None if may_be_edited else False
        self.size = 0
        self._place, self._count, self._is_last = 1, 1, True
        self._done = 0
        self._used: dict[Tensor, Tensor] = {}
        self._norms: dict[Tensor, Tensor] | None = None

    @property
    def is_cut(self) -> bool:
        """Whether the step under way has had an update."""
        return self._done > 0

    @property
    def share(self) -> float:
        """That of the micro-batches since the last update."""
        return (self._place - self._done) / self._count

    @property
    def is_last(self) -> bool:
        return self._is_last

    @property
    def is_due(self) -> bool:
        """Whether an update follows this micro-batch, before the step ends."""
        return 0 < self.size <= self._place - self._done and not self._is_last

    @property
    def is_halfway(self) -> bool:
        size = min(self.size or self._count, self._count - self._done)
        return self._place - self._done == size // 2 and not self._is_last

    @property
    def used(self) -> dict[Tensor, Tensor]:
        """`grad` as it was at the last update."""
        return self._used

    def plan(self, size: int) -> None:
        self.size = size if self.is_edited is False else 0

    def note_place(self, place: int, count: int, is_last: bool) -> None:
        self._place, self._count, self._is_last = place, count, is_last

    def unused(self, optimizer: Optimizer, loss_scale: float) -> dict[Tensor, Tensor]:
        """The mean gradient of the micro-batches since the last update, in the memory of `used`."""
        found, used, factor = gradients(optimizer), self._used, 1 / (self.share * loss_scale)
        self._used = {}
        if known := [p for p in found if p in used and not found[p].is_sparse]:
            tensors = [local(used[p]) for p in known]
            torch._foreach_sub_(tensors, [local(found[p]) for p in known])
            torch._foreach_mul_(tensors, -factor)
        means = {p: used[p] for p in known}
        others = ((p, g - used[p] if p in used else g) for p, g in found.items() if p not in means)
        return means | {p: gradient * factor for p, gradient in others}

    def note_update(self, optimizer: Optimizer, memory: dict[Tensor, Tensor]) -> None:
        """`memory` is that of the update's gradient, which is used up."""
        self._done = self._place
        for parameter, gradient in gradients(optimizer).items():
            is_free = parameter in memory and not gradient.is_sparse
            own = memory[parameter].copy_(gradient) if is_free else gradient.clone()
            self._used[parameter] = own

    def end_step(self) -> None:
        self._done, self._used, self._norms = 0, {}, None

    def watch(self, optimizer: Optimizer) -> None:
        """After a step's last backward pass."""
        if self._is_watched and not self.is_edited and self._norms is None:
            self._norms = _norms(optimizer)

    def check(self, optimizer: Optimizer, scale: Callable[[], float]) -> None:
        """At the step. Only unscaling and the trainer's clipping by norm may have come between."""
        if (before := self._norms) is None:
            return
        self._norms, after, loss_scale = None, _norms(optimizer), scale()
        own = torch.stack([*before.values()]) if before else torch.zeros(1)
        now = torch.stack([after.get(p, 0 * x) for p, x in before.items()]) if before else own
        lengths = map(math.sqrt, self._ranks.mean_numbers([own.square().sum(), now.square().sum()]))
        was, is_now = lengths
        # An overflow, or a gradient of zero, shows nothing.
        if not 0 < was < math.inf:
            return
        tolerance = 1e-2 if any(p.element_size() < 4 for p in before) else 1e-4
        clipped = min(was / loss_scale, self._clipping.limit if self._clipping else math.inf)
        is_scaled = any(math.isclose(is_now, x * clipped, rel_tol=1e-2) for x in (1, loss_scale))
        is_even = torch.allclose(now, own * (is_now / was), rtol=tolerance, atol=0)
        self.is_edited = not self._ranks.all(is_scaled and is_even and len(after) == len(before))

    def state_dict(self, is_within_step: bool, parameters: list[Tensor]) -> dict[str, Any]:
        used = {i: local(self._used[p]) for i, p in enumerate(parameters) if p in self._used}
        step = [self._done, used] if is_within_step else [0, {}]
        return {"size": self.size, "is_edited": self.is_edited, "step": step}

    def load_state_dict(self, state: dict[str, Any], used: dict[Tensor, Tensor]) -> None:
        self.size, self._done, self._used = state["size"], state["step"][0], used
        self.is_edited = state["is_edited"] if self._is_watched else False


def _norms(optimizer: Optimizer) -> dict[Tensor, Tensor]:
    """For sharded weights, the processes' mean of their squares is that of the whole."""
    found = {
        p: g.coalesce().values() if g.is_sparse else local(g)
        for p, g in gradients(optimizer).items()
    }
    norms = torch._foreach_norm([*found.values()]) if found else ()
    return {
        p: norm.to(norms[0].device, torch.float32) * math.sqrt(shard_count(p))
        for p, norm in zip(found, norms, strict=True)
    }
