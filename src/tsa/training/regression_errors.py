"""A regression's errors in the target's own units, whatever loss it was trained by."""

from collections.abc import Iterable, Sized
from contextlib import suppress
from typing import Any

import torch

from tsa.training.problem import Problem


def regression_errors(problem: Problem, split: str, device: torch.device) -> dict[str, float]:
    """The "rmse" and "mae" of the module's `forward` on a split. Empty if it is no regression."""
    source, module = problem.source, problem.module
    if problem.has_own_datamodule:
        # Its train loader may be endless.
        regresses = getattr(module, "regresses", False) and split != "train"
    else:
        is_finite = isinstance(getattr(source, "train_set", None), Sized)
        regresses = is_finite and source.num_classes is None
    if not regresses:
        return {}
    # A user's module need have no forward that takes the inputs and gives the targets.
    with suppress(*([Exception] if problem.has_own_module or problem.has_own_datamodule else [])):
        batches = getattr(problem.datamodule, f"{split}_dataloader")()
        errors = _errors(module.to(device).eval(), batches) * getattr(source, "target_scale", 1.0)
        return {"rmse": float(errors.square().mean().sqrt()), "mae": float(errors.abs().mean())}
    return {}


@torch.no_grad()
def _errors(module: Any, batches: Iterable[Any]) -> torch.Tensor:
    weights, errors = next(module.parameters()), []
    for inputs, targets in batches:
        outputs = module(inputs.to(weights if inputs.is_floating_point() else weights.device))
        errors.append(outputs.cpu().double().reshape(targets.shape) - targets)
    return torch.cat(errors)
