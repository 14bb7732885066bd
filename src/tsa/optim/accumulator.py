"""Sums the gradients of k steps, and makes one update from their mean."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from tsa.measure.buckets import local
from tsa.optim.acceleration import accelerated
from tsa.optim.scaling import Past, Rule, scaled


class Accumulator:
    """One optimizer's sum. It only reads the parameters' `grad`, which stays the user's.

    Attributes:
        sums: the weighted sum of each parameter's gradients.
        counts: for each parameter, the steps that gave it a gradient.
        k: the steps whose gradients are in the sums. weight: the total of their weights.
        steps: the steps that have been counted. It lags behind k after a merged forward pass.
        rates: for each parameter group, the sum of its learning rates over those.
        is_local: whether the sums are yet to be averaged over the processes.
    """

    def __init__(self, optimizer: Optimizer, rule: Rule | None) -> None:
        self.optimizer, self.rule = optimizer, rule
        self.past = Past()
        self.clear()

    def clear(self) -> None:
        self.sums: dict[Tensor, Tensor] = {}
        self.counts: Counter[Tensor] = Counter()
        self.k = self.steps = 0
        self.weight = 0.0
        self.rates: list[Any] = []
        self.is_local = False

    def parameters(self) -> list[Tensor]:
        return [p for group in self.optimizer.param_groups for p in group["params"]]

    @torch.no_grad()
    def add(self, weight: float = 1.0, steps: int = 1, loss_scale: float = 1.0) -> None:
        """Add the present gradient, which is the mean over so many steps of that weight each."""
        gradients = {p: p.grad for p in self.parameters() if p.grad is not None}
        if not gradients:
            return
        factor = weight * steps / loss_scale
        known = [p for p in gradients if p in self.sums]
        if known:
            sums = [local(self.sums[p]) for p in known]
            torch._foreach_add_(sums, [local(gradients[p]) for p in known], alpha=factor)
        if len(known) < len(gradients):
            self.sums |= {p: g * factor for p, g in gradients.items() if p not in self.sums}
        self.counts.update(dict.fromkeys(gradients, steps))
        self.k += steps
        self.weight += weight * steps

    def count_step(self) -> None:
        """Note a step, at the learning rates that the optimizer has now."""
        rates = [0.0 if g.get("lr") is None else g["lr"] for g in self.optimizer.param_groups]
        # A group that is new counts as having had its rate all along.
        before = self.rates + [rate * self.steps for rate in rates[len(self.rates) :]]
        self.rates = [total + rate for total, rate in zip(before, rates, strict=False)]
        self.steps += 1

    def leave_out_uncounted(self) -> None:
        """Let the mean stand only for the steps that have been made, if more were merged."""
        self.k = min(self.k, self.steps)
        self.counts &= Counter(dict.fromkeys(self.counts, self.k))

    def mean_rates(self) -> list[Any]:
        return [total / self.steps for total in self.rates]

    @contextmanager
    def mean_as_gradient(self) -> Iterator[None]:
        """Inside, `grad` is the mean over the k steps. The sums are used up."""
        own = {p: p.grad for p in self.parameters()}
        # A weight that the user has frozen meanwhile must not move.
        self.sums = {
            p: total
            for p, total in self.sums.items()
            if p in own and (p.requires_grad or p.grad is not None)
        }
        _multiply(self.sums.values(), 1 / (self.weight or 1))
        try:
            for parameter in own:
                parameter.grad = self.sums.get(parameter)
            yield
        finally:
            for parameter, gradient in own.items():
                parameter.grad = gradient

    def update(
        self, step: Callable[[], Any], accelerates: bool, epoch_steps: int | None = None
    ) -> None:
        """Within `mean_as_gradient`, call `step` under the settings for that larger batch.

        A weight that only some of the steps reached is updated for just those steps, so that it
        moves and decays as much as in the user's own run.
        """
        by_count = defaultdict(list)
        for parameter in self.sums:
            by_count[self.counts[parameter] or self.k].append(parameter)
        for k, parameters in sorted(by_count.items()):
            if len(by_count) > 1:
                for parameter, mean in self.sums.items():
                    parameter.grad = mean if (self.counts[parameter] or self.k) == k else None
            _multiply((self.sums[p] for p in parameters), self.k / k)
            if self.rule is None:
                step()
            elif accelerates and k > 1:
                rates = self.mean_rates()
                with accelerated(self.optimizer, self.rule, k, rates, self.past, epoch_steps):
                    step()
            else:
                with scaled(self.optimizer, self.rule, k, self.mean_rates(), self.past):
                    step()

    def state_dict(self) -> dict[str, Any]:
        """This process's own. Its tensors are not copies."""
        places = [(i, p) for i, p in enumerate(self.parameters()) if p in self.sums]
        return {
            "past": list(self.past),
            "k": self.k,
            "steps": self.steps,
            "weight": self.weight,
            "rates": [float(total) for total in self.rates],
            "is_local": self.is_local,
            "gradients": {i: local(self.sums[p]) for i, p in places},
            "counts": {i: self.counts[p] for i, p in places},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.past = Past(*state["past"])
        self.k, self.steps, self.weight = state["k"], state["steps"], state["weight"]
        self.rates, self.is_local = list(state["rates"]), state["is_local"]
        parameters = self.parameters()
        self.counts = Counter({parameters[i]: count for i, count in state["counts"].items()})
        self.sums = {
            parameters[i]: as_gradient_of(parameters[i], saved)
            for i, saved in state["gradients"].items()
        }


def as_gradient_of(parameter: Tensor, saved: Tensor) -> Tensor:
    """A copy of what was saved, on the parameter's device and sharded as it is."""
    if saved.is_sparse:
        return saved.to(parameter.device, copy=True)
    gradient = torch.zeros_like(parameter.detach())
    local(gradient).copy_(saved)
    return gradient


def _multiply(tensors: Iterable[Tensor], factor: float) -> None:
    if factor != 1 and (shards := [local(tensor) for tensor in tensors]):
        torch._foreach_mul_(shards, factor)
