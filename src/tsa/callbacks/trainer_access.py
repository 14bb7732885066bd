"""Every reach into Lightning's private parts, so that a new release needs changes here alone."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch.nn.parallel import DistributedDataParallel

# More steps than any epoch has.
NEVER = 2**62


class EpochPosition(NamedTuple):
    """The epoch of the last step, the steps taken in it, and what that step was due to trigger."""

    epoch: int = 0
    steps: int = 0
    is_over: bool = False
    validation_is_due: bool = False


class TrainerAccess:
    """A Trainer of either package, for the length of one `fit`."""

    def __init__(self, trainer: Any) -> None:
        self.trainer = trainer
        self.module = trainer.lightning_module
        self._fit_loop = trainer.fit_loop
        self._epoch_loop = trainer.fit_loop.epoch_loop
        self._undo = ExitStack()

    def wrap_train_loader(self, wrapper: Callable[[Any], Any]) -> None:
        """Swap the train loader before Lightning gives it a DistributedSampler."""
        self._wrap(self._fit_loop._data_source, "dataloader", lambda load: wrapper(load()))

    def wrap_fit_loop(self, wrapper: Callable[[Callable[[], None]], None]) -> None:
        """`wrapper` is given the loop to run, once a checkpoint has been restored."""

        def run(original: Callable[[], None]) -> None:
            self._fit_loop.setup_data()
            wrapper(original)

        self._wrap(self._fit_loop, "run", run)

    def wrap_step(self, training_step: Callable[..., Any], backward: Callable[..., Any]) -> None:
        """Each is given the strategy's own method, and then that method's arguments."""
        self._wrap(self.trainer.strategy, "training_step", training_step)
        self._wrap(self.trainer.strategy, "backward", backward)
        # Lightning would inspect training_step's signature anew at every step.
        names = list(self._epoch_loop._build_kwargs({}, None, 0))

        def arguments(_original: Any, _kwargs: Any, *values: Any) -> dict[str, Any]:
            return dict(zip(names, values, strict=False))

        self._wrap(self._epoch_loop, "_build_kwargs", arguments)

    def release(self) -> None:
        """Leave the Trainer as it was."""
        self._undo.close()

    def to_device(self, batch: Any) -> Any:
        """What Lightning does to a batch between the loader and `training_step`."""
        batch = self.trainer.precision_plugin.convert_input(batch)
        batch = self.module._on_before_batch_transfer(batch, dataloader_idx=0)
        return self.trainer.strategy.batch_to_device(batch, dataloader_idx=0)

    def run_chunk(self, training_step: Callable[..., Any], batch: Any, *rest: Any) -> Any:
        """Run `training_step` so that `self.log` works in it, weighted by this chunk's size."""
        results = self._epoch_loop._results
        results.batch, results.batch_size = batch, None
        hook, self.module._current_fx_name = self.module._current_fx_name, "training_step"
        try:
            return training_step(batch, *rest)
        finally:
            self.module._current_fx_name = hook

    def gradient_sync(self, wanted: bool) -> AbstractContextManager[Any]:
        """DDP decides in the forward pass whether the backward pass will average gradients."""
        model = self.trainer.strategy.model
        held_back = not wanted and isinstance(model, DistributedDataParallel)
        return model.no_sync() if held_back else nullcontext()

    def steps_in_epoch(self) -> int:
        """The steps of this epoch that have begun."""
        return self._epoch_loop.batch_progress.current.ready

    def continue_epoch_at(self, steps: int) -> None:
        self._epoch_loop.batch_progress.current.increment_by(steps - self.steps_in_epoch())

    def announce_epoch_length(self, steps: float) -> None:
        """Tell Lightning, during a fetch, how many steps the epoch will have at this size."""
        # The fetcher would end the epoch at the length that it read when the epoch began.
        fetcher = self._fit_loop._data_fetcher
        fetcher.length = fetcher.fetched + min(steps, NEVER) - self.steps_in_epoch()
        if steps != self._fit_loop.max_batches:
            self._fit_loop.max_batches = steps
            if math.isfinite(steps):
                _update_total(self.trainer.progress_bar_callback)

    def announce_step(self, position: EpochPosition) -> None:
        """Tell Lightning whether the step under way ends the epoch, and validation follows."""
        self._epoch_loop.batch_progress.is_last_batch = position.is_over
        if not position.is_over and self._fit_loop.max_batches <= position.steps:
            self._fit_loop.max_batches = position.steps + 1
        trainer, interval = self.trainer, self.trainer.val_check_interval
        if getattr(trainer, "_val_check_time_interval", None) is not None:
            return
        if isinstance(interval, float):
            trainer.val_check_batch = 1 if position.validation_is_due else NEVER
        elif trainer.check_val_every_n_epoch is not None:
            # Epochs that have grown shorter than the interval would never be validated.
            is_short = position.is_over and position.steps < interval
            trainer.val_check_batch = 1 if is_short else interval

    def logged_values(self) -> dict[str, float]:
        metrics = self.trainer.callback_metrics
        return {name: float(value) for name, value in metrics.items() if value.numel() == 1}

    def resume_at(self, position: EpochPosition, logged_values: dict[str, float]) -> None:
        """Set the loops' counters from `position`, in place of Lightning's own restart logic.

        That logic assumes epochs of one length. It also counts an epoch that `max_steps` cut
        short as finished, and skips whatever was due after the step of a checkpoint.
        """
        epochs, batches = self._fit_loop.epoch_progress, self._epoch_loop.batch_progress
        unfinished = _Unfinished(
            validation=batches.total.completed < batches.total.processed,
            monitors=epochs.total.processed <= position.epoch,
            plateaus=epochs.total.completed <= position.epoch,
        )
        for loop in (self._fit_loop, self._epoch_loop, self._epoch_loop.val_loop):
            loop.on_iteration_done()
        epochs.reset()
        epochs.increment_by(position.epoch + (position.is_over and not unfinished.plateaus))
        batches.reset()
        batches.total.increment_by(self.trainer.global_step)
        self._epoch_loop._batches_that_stepped = self.trainer.global_step

        def start_and_catch_up(start: Callable[[], None]) -> None:
            start()
            self._catch_up(position, unfinished, logged_values)

        if unfinished.plateaus:
            self._wrap(self._fit_loop, "on_run_start", start_and_catch_up)

    def _catch_up(
        self, position: EpochPosition, unfinished: "_Unfinished", logged_values: dict[str, float]
    ) -> None:
        trainer, loop = self.trainer, self._epoch_loop
        trainer.callback_metrics.update({k: torch.tensor(v) for k, v in logged_values.items()})
        epochs = self._fit_loop.epoch_progress
        self.continue_epoch_at(position.steps)
        self.announce_step(position)
        loop._batches_that_stepped -= 1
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
            # The module's own on_train_epoch_end would find none of what it gathered in the epoch.
            for callback in trainer.early_stopping_callbacks + trainer.checkpoint_callbacks:
                monitor = getattr(callback, "monitor", None)
                if unfinished.monitors and monitor in trainer.callback_metrics:
                    callback.on_train_epoch_end(trainer, self.module)
            self._step_plateau_schedulers("epoch")
            epochs.increment_completed()
        loop._batches_that_stepped += 1
        loop.batch_progress.reset_on_run()

    def _step_plateau_schedulers(self, interval: str) -> None:
        plateaus = [c for c in self.trainer.lr_scheduler_configs if c.reduce_on_plateau]
        if all(config.monitor in self.trainer.callback_metrics for config in plateaus):
            self._epoch_loop.update_lr_schedulers(interval, update_plateau_schedulers=True)

    def _wrap(self, owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
        if name in vars(owner):
            self._undo.callback(setattr, owner, name, getattr(owner, name))
        else:
            self._undo.callback(delattr, owner, name)
        setattr(owner, name, partial(wrapper, getattr(owner, name)))


def _update_total(progress: Any) -> None:
    """Both of Lightning's bars read the epoch's length only when it begins."""
    if (bar := getattr(progress, "_train_progress_bar", None)) is not None:
        bar.total = progress.total_train_batches
    elif (task := getattr(progress, "train_progress_bar_id", None)) is not None:
        progress.progress.update(task, total=progress.total_train_batches)


class _Unfinished(NamedTuple):
    """Which of the things that follow a step had not yet happened when a checkpoint was saved."""

    validation: bool
    monitors: bool
    plateaus: bool


class StandInLoader:
    """What Lightning iterates over in place of the user's loader. It never ends by itself.

    It has a length because Lightning fetches ahead from a loader with none, which would delay a
    new size by a step.
    """

    def __init__(self, loader: Any, length: int, next_batch: Callable[[], Any]) -> None:
        self.batch_size, self.collate_fn = loader.batch_size, loader.collate_fn
        # Lightning warns of an iterable data set behind a loader with a length.
        if length != NEVER:
            self.dataset = loader.dataset
        self._length = length
        self._next_batch = next_batch

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        while True:
            yield self._next_batch()
