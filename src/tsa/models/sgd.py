"""x ← x − α g, and nothing else."""

from collections.abc import Callable
from typing import Any

import torch


class PlainSGD(torch.optim.SGD):
    """torch's SGD with no options, and without its profiling and compiler wrappers.

    Those take as long as the forward pass of a logistic regression.
    """

    def __init__(self, parameters: Any) -> None:
        # The schedule replaces this step size.
        super().__init__(parameters, lr=0.01)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        parameter.add_(parameter.grad, alpha=-group["lr"])
        return loss

    # torch wraps every optimizer's step that does not bear this mark.
    step.hooked = True  # type: ignore[attr-defined]

    def zero_grad(self, set_to_none: bool = True) -> None:
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.grad = None
