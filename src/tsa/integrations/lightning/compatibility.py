"""Refuse, or warn of, the Trainer settings that a changing batch size would break."""

import inspect
import warnings

from pytorch_lightning import LightningModule, Trainer

from tsa.errors import InputError
from tsa.integrations.user_code import has_class
from tsa.resizing.engine import is_plain_sgd
from tsa.schedules import Schedule


def check_trainer(trainer: Trainer, module: LightningModule) -> None:
    """Raise an InputError for the first setting that needs `keep_recipe`."""
    if reason := obstacle_to_growth(trainer, module):
        raise InputError(f"TSABatchCallback cannot work with {reason}.")
    # Lightning sets these from outside the class, so type checkers do not see them.
    options = vars(trainer)
    refusals = [
        (
            not module.automatic_optimization,
            "manual optimization: it must weigh each micro-batch's loss before the backward "
            "pass. Use automatic optimization",
        ),
        (
            trainer.accumulate_grad_batches != 1,
            "accumulate_grad_batches above 1: the schedule's size is the whole batch of a step. "
            "Leave it at 1 and give the callback micro_batch to bound memory",
        ),
        (
            options["overfit_batches"] > 0,
            "overfit_batches, which assumes one batch size. Train on a Subset",
        ),
        (
            isinstance(trainer.limit_train_batches, float) and 0 < trainer.limit_train_batches < 1,
            "a fractional limit_train_batches, as an epoch has no fixed number of batches. Give "
            "a number of batches",
        ),
        (
            options["reload_dataloaders_every_n_epochs"] > 0,
            "reload_dataloaders_every_n_epochs: its cursor belongs to one data set. Change the "
            "data set in place between epochs",
        ),
        (
            has_class([trainer.strategy], {"ModelParallelStrategy"}),
            "ModelParallelStrategy. Use one device or DDP",
        ),
        (
            has_class(options["callbacks"], {"GradientAccumulationScheduler"}),
            "GradientAccumulationScheduler: the schedule sets the batch size. Use Milestones",
        ),
        (
            has_class(options["callbacks"], {"BatchSizeFinder", "LearningRateFinder"}),
            "BatchSizeFinder or LearningRateFinder: run the Tuner without TSABatchCallback",
        ),
    ]
    for applies, reason in refusals:
        if applies:
            raise InputError(
                f"Without keep_recipe, TSABatchCallback cannot work with {reason}, or set "
                "keep_recipe=True."
            )


def obstacle_to_growth(trainer: Trainer, module: LightningModule) -> str | None:
    """Return what keeps the callback from making updates in either mode, if anything."""
    if "dataloader_iter" in inspect.signature(module.training_step).parameters:
        return "a training_step that takes dataloader_iter. Let it take a batch"
    known = {"SingleDeviceStrategy", "DDPStrategy", "ModelParallelStrategy"}
    excluded = {"DeepSpeedStrategy", "XLAStrategy", "SingleDeviceXLAStrategy"}
    if not has_class([trainer.strategy], known) or has_class([trainer.strategy], excluded):
        name = type(trainer.strategy).__name__
        return f"{name}. Use one device, DDP, or ModelParallelStrategy with keep_recipe=True"
    return None


def owns_step_size(trainer: Trainer, schedule: Schedule, wish: bool | str) -> bool:
    """Return True if the schedule sets the learning rate, given the user's `set_step_size`."""
    is_plain = is_plain_sgd(trainer.optimizers[0])
    is_given = schedule.step_size is not None
    owns = bool(wish)
    if wish == "auto":
        owns = is_given or (is_plain and not trainer.lr_scheduler_configs)
    elif wish and schedule.tunes_step_size and not (is_plain or is_given):
        warnings.warn(
            f"{type(schedule).__name__} can find a step size for plain SGD only, so it leaves "
            "this optimizer's learning rate alone.",
            stacklevel=2,
        )
        owns = False
    elif not wish and is_given:
        warnings.warn(
            "The schedule's step_size has no effect unless TSABatchCallback is given "
            "set_step_size=True.",
            stacklevel=2,
        )
    configs = trainer.lr_scheduler_configs
    if configs and owns:
        raise InputError(
            "Both the batch schedule (set_step_size=True) and the module's learning-rate "
            "scheduler would set the learning rate. Drop one of them."
        )
    ends_by_epochs = trainer.max_steps == -1 or (trainer.max_epochs or -1) > 0
    counting = [c for c in configs if c.interval == "step" and not c.reduce_on_plateau]
    if ends_by_epochs and counting:
        warnings.warn(
            f"The scheduler {type(counting[0].scheduler).__name__} counts steps, but an epoch has "
            "fewer steps as the batch grows, so it may not get to its end. Use "
            "TSABatchCallback(keep_recipe=True), or end the run by max_steps alone.",
            stacklevel=2,
        )
    return owns
