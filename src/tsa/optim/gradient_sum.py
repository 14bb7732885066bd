"""The weighted sum of the gradients that make one update."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from tsa.optim.buckets import gradients_of, local, multiply


class GradientSum:
    """Sum one optimizer's gradients. A weight or a factor may be a tensor, so nothing here waits.

    Attributes:
        gradients: by parameter, in at least 32 bits, since a sum in bfloat16 is off by a fifth
            after a thousand steps.
        weight: the total of the gradients' weights.
        factor: what the weighted sum has been multiplied by. It is chosen at the start so that
            the update usually needs no further pass over the sum.
        summed: the micro-batches whose gradients are in the sum.
        counted: those whose steps have been made. It lags behind after a merged forward pass.
        per_step: the micro-batches that make a step.
        is_local: whether the sum is yet to be averaged over the ranks.
        is_borrowed: whether `gradients` are the parameters' `grad`, and no copy.
    """

    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer = optimizer
        # The last update's memory. On a CPU, new memory costs more than a pass over it.
        self._spare: dict[Tensor, Tensor] = {}
        self._clear()

    def _clear(self) -> None:
        self.gradients: dict[Tensor, Tensor] = {}
        self.weight: Any = 0.0
        self.factor: Any = 1.0
        self.summed = self.counted = 0
        self.per_step = 1
        self.is_local = self.is_borrowed = False
        self._scale: float | None = None
        self._reach: Counter[Tensor] = Counter()
        self._calls: list[dict[str, Any]] = []

    @property
    def is_empty(self) -> bool:
        return not (self.counted or self.summed)

    @property
    def k(self) -> Any:
        """The number of steps in the update; an int if it is whole."""
        count = min(self.summed, self.counted)
        return count / self.per_step if count % self.per_step else count // self.per_step

    def parameters(self) -> list[Tensor]:
        return [p for group in self.optimizer.param_groups for p in group["params"]]

    def begin(self, per_step: int, factor: float) -> None:
        self.per_step, self.factor = per_step, factor

    def borrow(self, micro_batches: int, scale: float) -> None:
        """Take `grad`, which is `scale` times a mean gradient, as the whole sum."""
        self.free_spare()
        self.gradients, self.is_borrowed = gradients_of(self.optimizer), True
        self.summed, self.weight, self.factor = micro_batches, 1.0, scale

    @torch.no_grad()
    def add(self, micro_batches: int, weight: Any, loss_scale: Any, overflow: Any) -> Any:
        """Add `grad`, and return the weight that it got.

        Args:
            loss_scale, overflow: what a loss scaler has left to a fused optimizer, or None.
        """
        if not (gradients := gradients_of(self.optimizer)):
            return weight
        if overflow is not None:
            weight = weight * (overflow == 0).reshape(())
            for gradient in gradients.values():
                gradient.nan_to_num_(0.0, 0.0, 0.0)
        factor = weight * self.factor
        factor = factor if loss_scale is None else factor / loss_scale.reshape(())
        known = [p for p in gradients if p in self.gradients]
        _add([self.gradients[p] for p in known], [gradients[p] for p in known], factor)
        for parameter, gradient in gradients.items() if len(known) < len(gradients) else ():
            if parameter not in self.gradients:
                self.gradients[parameter] = self._first_term(parameter, gradient, factor)
        if micro_batches % self.per_step == 0:
            self._reach.update(dict.fromkeys(gradients, micro_batches))
        self.summed += micro_batches
        self.weight, self._scale = self.weight + weight, None
        return weight

    def count(self, micro_batches: int, is_local: bool, overflow: Tensor | None) -> None:
        """Record a call of `optimizer.step`, with the learning rates that the optimizer has now."""
        self.counted += micro_batches
        self.is_local |= is_local
        # Adding 0 copies a rate that is a tensor, which a scheduler changes in place.
        rates = [0.0 if g.get("lr") is None else g["lr"] + 0 for g in self.optimizer.param_groups]
        overflow = None if overflow is None else overflow.clone()
        self._calls.append({"micro_batches": micro_batches, "rates": rates, "overflow": overflow})

    def overflows(self) -> dict[str, Any]:
        """Return the loss scaler's flags that have not been read yet, by name."""
        flags = {f"overflow {i}": call["overflow"] for i, call in enumerate(self._calls)}
        return {name: flag for name, flag in flags.items() if flag is not None}

    def drop_overflows(self, numbers: dict[str, float]) -> int:
        """Forget the calls whose flags in `numbers` are set, and return how many there were."""
        calls, self._calls = self._calls, []
        for index, call in enumerate(calls):
            if numbers.get(f"overflow {index}"):
                self.counted -= call["micro_batches"]
                self.summed -= call["micro_batches"]
                self._reach -= Counter(dict.fromkeys(self._reach, call["micro_batches"]))
            else:
                self._calls.append(call | {"overflow": None})
        return len(calls) - len(self._calls)

    def mean_rates(self) -> list[Any]:
        """Return each group's mean learning rate. A new group counts as having had its own."""
        means = []
        for index, group in enumerate(self.optimizer.param_groups):
            rates = [call["rates"][index] for call in self._calls if index < len(call["rates"])]
            now = 0.0 if group.get("lr") is None else group["lr"]
            means.append(sum(rates) / len(rates) if rates else now)
        return means

    def rate(self) -> float:
        return max(map(float, self.mean_rates()), default=0.0)

    def rescale(self, scale: float) -> None:
        """Make `gradients` this multiple of the mean gradient."""
        if scale != self._scale:
            weight = self.weight + (self.weight == 0)
            multiply(self.gradients.values(), scale / (self.factor * weight))
            self.factor, self._scale = scale / weight, scale

    def align(self, most: Callable[[Sequence[int]], list[int]]) -> list[Tensor]:
        """Take the largest of the ranks' counts, and return the tensors to average."""
        parameters = self.parameters()
        self.summed, *reach = most(
            [self.summed, *(self._reach[p] or -(p not in self.gradients) for p in parameters)]
        )
        # Each rank's mean has the same weight, as each one's batch has under DDP.
        self.rescale(1.0)
        if not self.gradients:
            self.weight = self.factor = 1.0
        for parameter, count in zip(parameters, reach, strict=True):
            self._reach[parameter] = max(0, count)
            if count >= 0 and parameter not in self.gradients:
                self.gradients[parameter] = torch.zeros_like(parameter, dtype=_dtype(parameter))
        return [self.gradients[p] for p in parameters if p in self.gradients]

    def by_reach(self) -> dict[Any, list[Tensor]]:
        """Group the parameters by the number of steps that gave them a gradient."""
        groups, k = defaultdict(list), self.k
        for parameter in self.parameters():
            # A weight that the user has frozen meanwhile must not move.
            if parameter in self.gradients and (
                parameter.requires_grad or parameter.grad is not None
            ):
                groups[min(k, self._reach[parameter] // self.per_step or k)].append(parameter)
        return groups

    @contextmanager
    def as_gradient(self, parameters: Sequence[Tensor]) -> Iterator[None]:
        """Give these parameters their sums as `grad`, and the others none. This uses them up."""
        users = {p: p.grad for p in self.parameters()}
        try:
            for parameter in users:
                parameter.grad = None
            for parameter in parameters:
                self.gradients[parameter] = self.gradients[parameter].to(parameter.dtype)
                parameter.grad = self.gradients[parameter]
            yield
        finally:
            for parameter, gradient in users.items():
                parameter.grad = gradient

    def finish(self) -> None:
        self._spare = {
            p: total
            for p, total in (() if self.is_borrowed else self.gradients.items())
            if total.is_cpu and type(total) is Tensor and not total.is_sparse
            if total.dtype == _dtype(total)
        }
        self._clear()

    def free_spare(self) -> None:
        self._spare = {}

    def saved_gradients(self) -> dict[int, Tensor]:
        return {i: local(p.grad) for i, p in enumerate(self.parameters()) if p.grad is not None}

    def load_gradients(self, saved: dict[int, Tensor]) -> None:
        parameters = self.parameters()
        for index, gradient in saved.items():
            parameters[index].grad = _like(parameters[index], gradient, parameters[index].dtype)

    def state_dict(self) -> dict[str, Any]:
        """Return this rank's state. Its tensors are not copies."""
        places = [(i, p) for i, p in enumerate(self.parameters()) if p in self.gradients]
        return {name: getattr(self, name) for name in _SAVED} | {
            "calls": list(self._calls),
            "gradients": {i: local(self.gradients[p]) for i, p in places},
            "reach": {i: self._reach[p] for i, p in places},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._clear()
        parameters = self.parameters()
        saved = {name: state[name] for name in _SAVED} | {"_calls": list(state["calls"])}
        vars(self).update(tree_map_only(Tensor, lambda x: x.to(parameters[0].device), saved))
        self._reach = Counter({parameters[i]: count for i, count in state["reach"].items()})
        self.gradients = {
            parameters[i]: _like(parameters[i], saved, _dtype(parameters[i]))
            for i, saved in state["gradients"].items()
        }

    def _first_term(self, parameter: Tensor, gradient: Tensor, factor: Any) -> Tensor:
        spare, gradient = self._spare.pop(parameter, None), gradient.to(_dtype(gradient))
        factor = factor.to(gradient.device) if isinstance(factor, Tensor) else factor
        if spare is None or spare.shape != gradient.shape or gradient.is_sparse:
            total = gradient.clone() if hasattr(gradient, "to_local") else gradient * factor
            if hasattr(total, "to_local"):
                local(total).mul_(factor)
            return total
        return torch.mul(gradient, factor, out=spare)


_SAVED = ("weight", "factor", "summed", "counted", "per_step", "is_local")


def _add(sums: list[Tensor], gradients: list[Tensor], factor: Any) -> None:
    sums, gradients = [*map(local, sums)], [*map(local, gradients)]
    if not isinstance(factor, Tensor):
        return torch._foreach_add_(sums, gradients, alpha=factor) if sums else None
    for total, gradient in zip(sums, gradients, strict=True):
        if gradient.is_sparse:
            total.add_(gradient * factor.to(total.device))
        else:
            total.addcmul_(gradient, factor.to(total.device))


def _dtype(tensor: Tensor) -> torch.dtype:
    return torch.promote_types(tensor.dtype, torch.float32)


def _like(parameter: Tensor, saved: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a copy of what was saved, on the parameter's device and sharded as it is."""
    if saved.is_sparse:
        return saved.to(parameter.device, dtype, copy=True)
    gradient = torch.zeros_like(parameter.detach(), dtype=dtype)
    local(gradient).copy_(saved)
    return gradient
