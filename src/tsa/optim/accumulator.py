"""Sums the gradients of k steps, and makes one update from their mean."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from tsa.optim.acceleration import (
    accelerated,
    count_recipe_steps,
    count_skipped_steps,
    cut_spike,
    is_damped,
)
from tsa.optim.buckets import local
from tsa.optim.gradient_split import squared_length
from tsa.optim.scaling import Past, Rule, adafactor_rule, known_rule, scaled
from tsa.optim.shares import Clipping, for_share, has_share_rule
from tsa.schedules import Recipe


class Accumulator:
    """One optimizer's sum. It only reads the parameters' `grad`, which stays the user's.

    Attributes:
        sums: the weighted sum of each parameter's gradients, in 32 bits at least. It is divided by
            the planned k from the start, which saves a pass over it at the update.
        k: the steps whose gradients are in the sums. weight: the total of their weights.
        steps: the steps that have been counted. It lags behind k after a merged forward pass.
        is_local: whether the sums are yet to be averaged over the processes.
    """

    def __init__(self, optimizer: Optimizer, rule: Rule | None) -> None:
        self.optimizer, self.rule = optimizer, rule or known_rule(optimizer)
        # The last update's sums. On a CPU, new memory costs more than a pass over it.
        self._spare: dict[Tensor, Tensor] = {}
        self.restart()

    @property
    def is_empty(self) -> bool:
        return not (self.steps or self.k)

    @property
    def earlier_steps(self) -> float:
        """Those of the finished updates."""
        return self._past.recipe_steps

    @property
    def is_damped(self) -> bool:
        return is_damped(self.optimizer, self.rule)

    @property
    def has_share_rule(self) -> bool:
        return has_share_rule(self.optimizer, self.rule)

    @property
    def needs_own_step(self) -> bool:
        """Adafactor's scheduler reads the state that a first update makes."""
        return self.rule is adafactor_rule and not any(self.optimizer.state.values())

    def restart(self, steps: int = 0) -> None:
        """From the state that the optimizer has, after that many steps or as many as it says."""
        counted = {int(s["step"]) for s in self.optimizer.state.values() if "step" in s}
        steps, trained = max(counted, default=steps), len(self.optimizer.state)
        self._past = Past(steps, steps, trained=-1 if len(counted) > 1 else trained)
        self.clear()

    def clear(self) -> None:
        self.sums: dict[Tensor, Tensor] = {}
        self.k = self.steps = 0
        self.weight, self.is_local = 0.0, False
        self._divisor = 1
        # For each parameter, the steps that gave it a gradient.
        self._counts: Counter[Tensor] = Counter()
        # For each parameter group, the sum of its learning rates.
        self._rates: list[Any] = []

    def free_spare(self) -> None:
        self._spare = {}

    def parameters(self) -> list[Tensor]:
        return [p for group in self.optimizer.param_groups for p in group["params"]]

    @torch.no_grad()
    def add(self, planned: int, weight: float, steps: int, loss_scale: float) -> None:
        """Add the present gradient, which is the mean over so many steps of that weight each."""
        gradients = {p: p.grad for p in self.parameters() if p.grad is not None}
        if not gradients:
            return
        self._divisor = planned if self.is_empty else self._divisor
        factor = weight * steps / (loss_scale * self._divisor)
        if known := [p for p in gradients if p in self.sums]:
            sums = [local(self.sums[p]) for p in known]
            torch._foreach_add_(sums, [local(gradients[p]) for p in known], alpha=factor)
        for parameter, gradient in gradients.items() if len(known) < len(gradients) else ():
            if parameter not in self.sums:
                spare = self._spare.pop(parameter, None)
                spare = spare if spare is not None and spare.shape == gradient.shape else None
                gradient = gradient.to(_sum_dtype(gradient))
                is_reused = spare is not None and not gradient.is_sparse
                total = torch.mul(gradient, factor, out=spare) if is_reused else gradient * factor
                self.sums[parameter] = total
        self._counts.update(dict.fromkeys(gradients, steps))
        self.k += steps
        self.weight += weight * steps

    def count_step(self, planned: int, is_local: bool) -> None:
        """Note a step, at the learning rates that the optimizer has now."""
        self._divisor = planned if self.is_empty else self._divisor
        self.is_local |= is_local
        rates = [0.0 if g.get("lr") is None else g["lr"] for g in self.optimizer.param_groups]
        # A group that is new counts as having had its rate all along.
        before = self._rates + [rate * self.steps for rate in rates[len(self._rates) :]]
        self._rates = [total + rate for total, rate in zip(before, rates, strict=False)]
        self.steps += 1

    def leave_out_uncounted(self) -> None:
        """Let the mean stand only for the steps that have been made, if more were merged."""
        self.k = min(self.k, self.steps)
        self._counts &= Counter(dict.fromkeys(self._counts, self.k))

    def take(self, means: dict[Tensor, Tensor]) -> None:
        """In place of a sum: the mean gradient of a part of a step."""
        self.clear()
        self.sums, self.k, self.weight = means, 1, 1.0

    def part(self) -> tuple[dict[Tensor, Tensor], float, float]:
        """The sums so far, their weight, and the factor that they have."""
        return self.sums, self.weight, 1 / self._divisor

    def squared_length(self, device: torch.device) -> Tensor:
        return squared_length(self.sums, device)

    def highest_rate(self) -> float:
        rates = self._mean_rates() or [g.get("lr") or 0.0 for g in self.optimizer.param_groups]
        return max(map(float, rates), default=0.0)

    def aligned(self, most: Callable[[Sequence[int]], list[int]]) -> tuple[list[Tensor], float]:
        """Take the processes' counts. Gives the sums, and their factor in the processes' mean."""
        parameters = self.parameters()
        k, *counts = most([self.k, *(self._counts[p] for p in parameters)])
        # Each process's mean has the same weight, as each one's batch has under DDP.
        factor, self.k, self.weight = k / (self.weight or 1), k, k
        for parameter, count in zip(parameters, counts, strict=True):
            self._counts[parameter] = count
            if count and parameter not in self.sums:
                self.sums[parameter] = torch.zeros_like(parameter, dtype=_sum_dtype(parameter))
        return [self.sums[p] for p in parameters if p in self.sums], factor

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
        _multiply(self.sums.values(), self._divisor / (self.weight or 1))
        for parameter, total in self.sums.items():
            self.sums[parameter] = total.to(parameter.dtype)
        try:
            for parameter in own:
                parameter.grad = self.sums.get(parameter)
            yield
        finally:
            for parameter, gradient in own.items():
                parameter.grad = gradient

    def update(self, step: Callable[[], Any], square: float | None, recipe: Recipe | None) -> None:
        """Within `mean_as_gradient`, call `step` under the settings for that larger batch.

        A weight that only some of the steps reached is updated for just those steps, so that it
        moves and decays as much as in the user's own run.

        Args:
            square: the gradient's squared length, if the update is to be `accelerated`.
        """
        is_one_step = False
        if square is not None and math.isfinite(square):
            is_one_step, past = self._follows_own_step(recipe), self._past
            if is_one_step:
                self._past = past._replace(usual_length=math.sqrt(self.k * square))
            else:
                self._past = cut_spike(self.optimizer, self.sums.values(), square, self.k, past)
        rates, epoch_steps = self._mean_rates(), recipe.epoch_steps if recipe else None
        by_count = defaultdict(list)
        for parameter in self.sums:
            by_count[self._counts[parameter] or self.k].append(parameter)
        for k, parameters in sorted(by_count.items()):
            if len(by_count) > 1:
                for parameter, mean in self.sums.items():
                    parameter.grad = mean if (self._counts[parameter] or self.k) == k else None
            _multiply((self.sums[p] for p in parameters), self.k / k)
            if self.rule is None:
                step()
            elif is_one_step:
                step()
                count_skipped_steps(self.optimizer, self.rule, k - 1)
            elif square is not None and k > 1:
                with accelerated(self.optimizer, self.rule, k, rates, self._past, epoch_steps):
                    step()
            else:
                with scaled(self.optimizer, self.rule, k, rates, self._past):
                    step()

    def update_for_share(
        self, step: Callable[[], Any], k: float, square: float | None, clipping: Clipping | None
    ) -> None:
        """As `update`, where the sum is of micro-batches, and is one step or the share k of one."""
        if k == 1:
            step()
            return
        with for_share(self.optimizer, k, self._mean_rates(), self._past, clipping, square):
            step()

    def count_as(self, k: int) -> None:
        """The mean is that of k steps, each of which has reached every weight."""
        self.k, self._counts = k, Counter()

    def finish(self, k: float) -> None:
        """After an update of k steps, ours or the optimizer's own."""
        self._past = self._past.after(k, len(self.optimizer.state))
        self._spare = {
            p: total
            for p, total in self.sums.items()
            if total.is_cpu and type(total) is Tensor and not total.is_sparse
            if total.dtype == _sum_dtype(total)
        }
        self.clear()

    def saved_gradients(self) -> dict[int, Tensor]:
        return {i: local(p.grad) for i, p in enumerate(self.parameters()) if p.grad is not None}

    def as_gradients(self, saved: dict[int, Tensor]) -> dict[Tensor, Tensor]:
        every = self.parameters()
        return {every[i]: _like(every[i], x, every[i].dtype) for i, x in saved.items()}

    def state_dict(self) -> dict[str, Any]:
        """This process's own. Its tensors are not copies."""
        places = [(i, p) for i, p in enumerate(self.parameters()) if p in self.sums]
        return {
            "past": list(self._past),
            "k": self.k,
            "steps": self.steps,
            "weight": self.weight,
            "divisor": self._divisor,
            "rates": [float(total) for total in self._rates],
            "is_local": self.is_local,
            "gradients": {i: local(self.sums[p]) for i, p in places},
            "counts": {i: self._counts[p] for i, p in places},
        }

    def load_state_dict(self, state: dict[str, Any], accelerates: bool) -> None:
        self._past, self._divisor = Past(*state["past"]), state.get("divisor", 1)
        if accelerates and state.get("counts_updates"):
            count_recipe_steps(self.optimizer, self.rule, self._past)
        self.k, self.steps, self.weight = state["k"], state["steps"], state["weight"]
        self._rates, self.is_local = list(state["rates"]), state["is_local"]
        parameters = self.parameters()
        self._counts = Counter({parameters[i]: count for i, count in state["counts"].items()})
        self.sums = {
            parameters[i]: _like(parameters[i], saved, _sum_dtype(parameters[i]))
            for i, saved in state["gradients"].items()
        }

    def _follows_own_step(self, recipe: Recipe | None) -> bool:
        """Whether these are two steps after one alone, as when the noise is measured.

        They make one step of the recipe's. Any other would upset a run at the edge of stability.
        """
        is_next = self.k == 2 and self._past.updates > 0 and not self._past.usual_length
        is_whole = recipe is not None and recipe.micro_batches == 1
        return is_next and is_whole and self.rule is known_rule(self.optimizer)

    def _mean_rates(self) -> list[Any]:
        return [total / self.steps for total in self._rates]


def _sum_dtype(tensor: Tensor) -> torch.dtype:
    """A sum in bfloat16 is off by a fifth after a thousand steps."""
    return torch.promote_types(tensor.dtype, torch.float32)


def _like(parameter: Tensor, saved: Tensor, dtype: torch.dtype) -> Tensor:
    """A copy of what was saved, on the parameter's device and sharded as it is."""
    if saved.is_sparse:
        return saved.to(parameter.device, dtype, copy=True)
    gradient = torch.zeros_like(parameter.detach(), dtype=dtype)
    local(gradient).copy_(saved)
    return gradient


def _multiply(tensors: Iterable[Tensor], factor: float) -> None:
    if factor != 1 and (shards := [local(tensor) for tensor in tensors]):
        torch._foreach_mul_(shards, factor)
