"""Refuses, or warns of, the Trainer settings that a changing batch size would break."""

import inspect
import warnings
from typing import Any

import torch
from torch import nn

from tsa.errors import InputError

_STRATEGIES = {"SingleDeviceStrategy", "DDPStrategy"}
_UNSUPPORTED_CALLBACKS = {
    "GradientAccumulationScheduler": "the schedule sets the batch size. Use Milestones instead",
    "BatchSizeFinder": "run the Tuner on a Trainer without TSABatchCallback",
    "LearningRateFinder": "run the Tuner on a Trainer without TSABatchCallback",
}


def check_trainer(trainer: Any, module: Any) -> None:
    """Raise an InputError for the first setting that cannot be supported."""
    strategies = _class_names(trainer.strategy)
    refusals = [
        (
            not module.automatic_optimization,
            "manual optimization: it must weigh each micro-batch's loss before the backward "
            "pass. Use automatic optimization",
        ),
        (
            "dataloader_iter" in inspect.signature(module.training_step).parameters,
            "a training_step that takes dataloader_iter. Let it take a batch",
        ),
        (
            trainer.accumulate_grad_batches != 1,
            "accumulate_grad_batches above 1: the schedule's size is the whole batch of a step. "
            "Leave it at 1, and give the callback micro_batch to bound memory",
        ),
        (
            trainer.overfit_batches > 0,
            "overfit_batches, which assumes one batch size. Train on a Subset instead",
        ),
        (
            isinstance(trainer.limit_train_batches, float) and 0 < trainer.limit_train_batches < 1,
            "a fractional limit_train_batches, as an epoch has no fixed number of batches. Give "
            "a number of batches, or train on a Subset",
        ),
        (
            trainer.reload_dataloaders_every_n_epochs > 0,
            "reload_dataloaders_every_n_epochs: its cursor belongs to one data set. Change the "
            "data set in place between epochs instead",
        ),
        (
            not strategies & _STRATEGIES
            or "DeepSpeedStrategy" in strategies
            or "XLA" in str(strategies),
            f"{type(trainer.strategy).__name__}. Use one device, or DDP",
        ),
    ]
    refusals += [
        (name in _class_names(callback), f"{name}: {advice}")
        for callback in trainer.callbacks
        for name, advice in _UNSUPPORTED_CALLBACKS.items()
    ]
    for applies, reason in refusals:
        if applies:
            raise InputError(f"TSABatchCallback cannot work with {reason}.")


def check_learning_rate_schedulers(trainer: Any, sets_step_size: bool) -> None:
    configs = trainer.lr_scheduler_configs
    if configs and sets_step_size:
        raise InputError(
            "Both the batch schedule (set_step_size=True) and the module's learning-rate "
            "scheduler would set the learning rate. Drop one of them."
        )
    if trainer.max_steps == -1 and any(config.interval == "step" for config in configs):
        warnings.warn(
            "A learning-rate scheduler counts steps, but an epoch has fewer steps as the batch "
            "grows, so it may not get to its end. Set max_steps, or let it step by epoch.",
            stacklevel=2,
        )


def is_plain_sgd(optimizer: torch.optim.Optimizer) -> bool:
    """Whether a step is x ← x − α g, with one α, as the schedules' step sizes assume."""
    groups = optimizer.param_groups
    return (
        isinstance(optimizer, torch.optim.SGD)
        and not any(group["momentum"] for group in groups)
        and len({float(group["lr"]) for group in groups}) == 1
    )


def warn_of_split_batches(module: nn.Module, has_batch_norm: bool, micro_batch: int) -> None:
    """Called when a batch is first split. Summed losses are seen only as attributes."""
    if has_batch_norm:
        warnings.warn(
            f"BatchNorm sees each micro-batch (at most {micro_batch} samples on one process) and "
            "not the whole batch, so the steps depend on micro_batch and on the processes.",
            stacklevel=2,
        )
    for name, part in module.named_modules():
        reduction = getattr(part, "reduction", None)
        weighted = isinstance(part, nn.CrossEntropyLoss | nn.NLLLoss) and part.weight is not None
        if reduction == "sum" or (reduction == "mean" and weighted):
            kind = "a sum" if reduction == "sum" else "a mean weighted by class"
            warnings.warn(
                f"The loss {name!r} is {kind}, but micro-batches give the whole batch's gradient "
                "only for a plain mean over samples.",
                stacklevel=2,
            )


def _class_names(instance: object) -> set[str]:
    # By name, as each of Lightning's two packages has its own copy of every class.
    return {cls.__name__ for cls in type(instance).__mro__}
