"""What one optimizer has gathered toward its next update."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from tsa.batching.ranks import Ranks
from tsa.measure.packs import local
from tsa.stepping.carry_over import Past


class Accumulation:
    """Gradients add up in the parameters' own `grad`, and are held aside while user code runs.

    So no `zero_grad` between two passes can lose them, and no second copy is needed.

    Attributes:
        steps: the steps of the recipe so far; 1 for an update that keeps no recipe.
        share: the weight of the passes so far, in such steps.
        loss: the sum of their weighted losses.
        rates: for each parameter group, the sum of its learning rates over the steps.
        part: `share` and the gradient's squared length, about halfway through.
        is_local: whether the gradient is yet to be averaged over the processes.
    """

    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        self.optimizer = optimizer
        self.past = Past()
        self.clear()

    def clear(self) -> None:
        self.steps = 0
        self.share = 0.0
        self.loss: Tensor | None = None
        self.rates: list[Any] = []
        self.part: tuple[float, Tensor] | None = None
        self.held: dict[Tensor, Tensor] = {}
        self.is_local = False
        self.is_read = False

    def parameters(self) -> list[Tensor]:
        return [p for group in self.optimizer.param_groups for p in group["params"]]

    def gradients(self) -> dict[Tensor, Tensor]:
        """The sum so far, wherever it is."""
        return self.held or {p: p.grad for p in self.parameters() if p.grad is not None}

    def add_pass(self, loss: Tensor | None, share: float) -> None:
        self.share += share
        if loss is not None:
            loss = loss.detach()
            loss = loss if loss.element_size() >= 4 else loss.float()
            self.loss = loss if self.loss is None else self.loss + loss

    def add_steps(self, count: int = 1) -> None:
        """Count steps of the recipe, at the learning rates that the optimizer has now."""
        rates = [
            0.0 if group.get("lr") is None else group["lr"] for group in self.optimizer.param_groups
        ]
        # A group that is new counts as having had its rate all along.
        before = self.rates + [rate * self.steps for rate in rates[len(self.rates) :]]
        self.rates = [total + rate * count for total, rate in zip(before, rates, strict=False)]
        self.steps += count

    def mean_rates(self) -> list[Any]:
        return [total / self.steps for total in self.rates]

    def hold(self) -> None:
        """Move what the parameters have in `grad` to the sum that is held aside."""
        self._add({p: p.grad for p in self.parameters() if p.grad is not None})
        self.drop_unheld()

    def hold_copy(self, scale: Tensor | None) -> None:
        """The same, but `grad` stays, for manual optimization. `scale` is a loss scaler's."""
        self._add(
            {
                p: p.grad / scale
                if scale is not None
                else p.grad
                if p in self.held
                else p.grad.clone()
                for p in self.parameters()
                if p.grad is not None
            }
        )

    def drop_unheld(self) -> None:
        for parameter in self.parameters():
            parameter.grad = None

    def release(self) -> None:
        """Put the held sum into `grad`, for the next backward pass to add to."""
        for parameter, gradient in self.held.items():
            parameter.grad = gradient
        self.held = {}

    def average(self, ranks: Ranks, scale: Tensor | None = None) -> None:
        """Leave the mean over the steps and the processes in `grad`, times `scale`."""
        self.release()
        if self.is_local and ranks.count > 1:
            parameters = self.parameters()
            users = ranks.sum_numbers(*(p.grad is not None for p in parameters))
            for parameter, count in zip(parameters, users, strict=True):
                if count and parameter.grad is None:
                    parameter.grad = torch.zeros_like(parameter)
            ranks.average(list(self.gradients().values()))
        for gradients in _by_kind(self.gradients().values()):
            if self.steps > 1:
                torch._foreach_div_(gradients, self.steps)
            if scale is not None:
                torch._foreach_mul_(gradients, scale)

    def state(self) -> dict[str, Any]:
        """This process's own. Its gradients are not copies."""
        gradients = self.gradients() if self.share else {}
        places = enumerate(self.parameters())
        return {
            "past": list(self.past),
            "steps": self.steps,
            "share": self.share,
            "loss": self.loss,
            "rates": [float(total) for total in self.rates],
            "part": self.part,
            "is_local": self.is_local,
            "gradients": {i: local(gradients[p]) for i, p in places if p in gradients},
        }

    def load(self, state: dict[str, Any], device: torch.device) -> None:
        self.past = Past(*state["past"])
        self.steps, self.share, self.rates = state["steps"], state["share"], list(state["rates"])
        self.is_local = state["is_local"]
        self.loss = None if state["loss"] is None else state["loss"].to(device)
        self.part = state["part"] and (state["part"][0], state["part"][1].to(device))
        parameters = self.parameters()
        for index, saved in state["gradients"].items():
            parameter = parameters[index]
            if saved.is_sparse:
                self.held[parameter] = saved.to(parameter.device, copy=True)
            else:
                self.held[parameter] = torch.zeros_like(parameter.detach())
                local(self.held[parameter]).copy_(saved)

    def _add(self, gradients: dict[Tensor, Tensor]) -> None:
        known = [p for p in gradients if p in self.held]
        if known:
            torch._foreach_add_(
                [local(self.held[p]) for p in known], [local(gradients[p]) for p in known]
            )
        self.held = gradients | self.held


def _by_kind(tensors: Iterable[Tensor]) -> list[list[Tensor]]:
    """foreach is fast only on lists of one device and dtype."""
    kinds: dict[Any, list[Tensor]] = defaultdict(list)
    for tensor in map(local, tensors):
        kinds[tensor.device, tensor.dtype, tensor.layout].append(tensor)
    return list(kinds.values())
