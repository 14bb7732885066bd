"""How far off the next thing is that a forward pass of several batches must not cross."""

import math
from typing import Any

from tsa.callbacks.trainer_access import TrainerAccess


def batches_until_due(access: TrainerAccess, steps_left: float, ends_ragged: bool) -> float:
    """The most batches for the next pass, of which only the last may have anything due.

    Args:
        steps_left: the recipe steps until the update.
        ends_ragged: whether the epoch's last batch is smaller, and so must be a pass of its own.
    """
    trainer, taken = access.trainer, access.steps_in_epoch()
    if any(c.interval == "step" and c.reduce_on_plateau for c in trainer.lr_scheduler_configs):
        return 1
    steps = [math.inf]
    if trainer.loggers:
        steps.append(_until(access.logged_steps(), trainer.log_every_n_steps))
    for callback in trainer.callbacks:
        steps.append(_until(trainer.global_step, _period(callback)))
    each = trainer.accumulate_grad_batches
    batches = [min(steps) * each - taken % each, trainer.num_training_batches - taken - ends_ragged]
    batches.append(batches_until_update(access, steps_left))
    if trainer.enable_validation:
        counted = access.batches_in_all() if trainer.check_val_every_n_epoch is None else taken
        batches.append(_until(counted, trainer.val_check_batch))
    return max(1, min(batches))


def batches_until_update(access: TrainerAccess, steps_left: float) -> float:
    """The end of an epoch, or of the run, brings the update forward."""
    trainer, taken = access.trainer, access.steps_in_epoch()
    if trainer.max_steps >= 0:
        steps_left = min(steps_left, trainer.max_steps - trainer.global_step)
    each = trainer.accumulate_grad_batches
    return min(steps_left * each - taken % each, trainer.num_training_batches - taken)


def _until(count: int, period: float | None) -> float:
    return period - count % period if period else math.inf


def _period(callback: Any) -> int | None:
    """ModelCheckpoint's, and that of a user's callback which names it likewise."""
    attributes = vars(callback)
    for name in ("_every_n_train_steps", "every_n_train_steps", "every_n_steps"):
        if isinstance(period := attributes.get(name), int):
            return period
    return None
