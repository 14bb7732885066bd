"""Puts Lightning's private loops back to where a checkpoint was saved."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch

from tsa.callbacks.trainer_access import EpochPosition, TrainerAccess


class _Unfinished(NamedTuple):
    """Which of the things that follow a step had not yet happened when a checkpoint was saved."""

    validation: bool
    monitors: bool
    plateaus: bool


class ResumeAccess:
    def __init__(self, access: TrainerAccess) -> None:
        self._access = access
        self.trainer, self.module = access.trainer, access.module
        self._fit_loop = access.trainer.fit_loop
        self._epoch_loop = access.trainer.fit_loop.epoch_loop

    def logged_values(self) -> dict[str, float]:
        metrics = self.trainer.callback_metrics
        return {name: float(value) for name, value in metrics.items() if value.numel() == 1}

    def resume_at(
        self,
        position: EpochPosition,
        counts: Sequence[int],
        logged_values: dict[str, float],
        prepare: Callable[[], None],
        is_between_passes: bool = False,
    ) -> None:
        """Set the loops' counters from `position`, in place of Lightning's own restart logic.

        That logic assumes epochs of one length. It also counts an epoch that `max_steps` cut
        short as finished, and skips whatever was due after the step of a checkpoint.

        Args:
            counts: `batches_in_all` and `logged_steps`.
            prepare: called after `on_train_start`, before what was due is caught up.
        """
        epochs, batches = self._fit_loop.epoch_progress, self._epoch_loop.batch_progress
        unfinished = _Unfinished(
            validation=batches.total.completed < batches.total.processed and not is_between_passes,
            monitors=epochs.total.processed <= position.epoch and not is_between_passes,
            plateaus=epochs.total.completed <= position.epoch,
        )
        for loop in (self._fit_loop, self._epoch_loop, self._epoch_loop.val_loop):
            loop.on_iteration_done()
        epochs.reset()
        epochs.increment_by(position.epoch + (position.is_over and not unfinished.plateaus))
        batches.reset()
        batches.total.increment_by(counts[0])
        self._epoch_loop._batches_that_stepped = counts[1]

        def start_and_catch_up(start: Callable[[], None]) -> None:
            start()
            prepare()
            if unfinished.plateaus:
                self._catch_up(position, unfinished, logged_values)

        self._access.wrap(self._fit_loop, "on_run_start", start_and_catch_up)

    def _catch_up(
        self, position: EpochPosition, unfinished: _Unfinished, logged_values: dict[str, float]
    ) -> None:
        trainer, loop = self.trainer, self._epoch_loop
        trainer.callback_metrics.update({k: torch.tensor(v) for k, v in logged_values.items()})
        epochs = self._fit_loop.epoch_progress
        self._access.continue_epoch_at(position.steps)
        loop.batch_progress.is_last_batch = position.is_over
        has_stepped = not self._access.is_accumulating()
        loop._batches_that_stepped -= has_stepped
        if unfinished.validation and loop._should_check_val_fx(self._fit_loop._data_fetcher):
            trainer.validating = True
            loop.val_loop.run()
            trainer.training = True
        if unfinished.monitors:
            self._step_plateau_schedulers("step")
        if position.is_over:
            epochs.increment_ready()
            epochs.increment_started()
            epochs.increment_processed()
            if unfinished.monitors:
                self._end_epoch()
            self._step_plateau_schedulers("epoch")
            epochs.increment_completed()
        loop._batches_that_stepped += has_stepped
        loop.batch_progress.reset_on_run()

    def _end_epoch(self) -> None:
        """The module's own hook would find none of what it gathered in the epoch.

        Under manual optimization it is called all the same, as it is what steps the schedulers.
        """
        trainer = self.trainer
        if not self.module.automatic_optimization and trainer.lr_scheduler_configs:
            with _failure_as_warning("on_train_epoch_end, for the epoch of the checkpoint,"):
                self.module._current_fx_name = "on_train_epoch_end"
                self.module.on_train_epoch_end()
            self.module._current_fx_name = None
        for callback in trainer.early_stopping_callbacks + trainer.checkpoint_callbacks:
            if getattr(callback, "monitor", None) in trainer.callback_metrics:
                callback.on_train_epoch_end(trainer, self.module)

    def _step_plateau_schedulers(self, interval: str) -> None:
        plateaus = [c for c in self.trainer.lr_scheduler_configs if c.reduce_on_plateau]
        if all(config.monitor in self.trainer.callback_metrics for config in plateaus):
            self._epoch_loop.update_lr_schedulers(interval, update_plateau_schedulers=True)


@contextmanager
def _failure_as_warning(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        warnings.warn(f"{what} failed on resuming with {error!r}.", stacklevel=3)
