"""Lightning's private loops and clocks. Only the `_access` files reach into its private parts."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

from torch import Tensor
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
    """A Trainer of either package, for the length of one `fit`.

    Each `wrap_` method takes a function that is given Lightning's own, and then its arguments.
    A wrapper is passed over while `callback` is not among the Trainer's, as in the Tuner's runs.
    """

    def __init__(self, trainer: Any, callback: Any) -> None:
        self.trainer = trainer
        self.module = trainer.lightning_module
        self._callback = callback
        self._fit_loop = trainer.fit_loop
        self._epoch_loop = trainer.fit_loop.epoch_loop
        self.undo = ExitStack()
        self.reads_stand_ins = False

    def is_active(self) -> bool:
        return self._callback in self.trainer.callbacks

    def release(self) -> None:
        """Leave the Trainer as it was."""
        self.undo.close()

    def replace(self, owner: Any, name: str, function: Callable[..., Any]) -> None:
        if name in vars(owner):
            self.undo.callback(setattr, owner, name, getattr(owner, name))
        else:
            self.undo.callback(delattr, owner, name)
        setattr(owner, name, function)

    def wrap(self, owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
        original = getattr(owner, name)

        def wrapped(*args: Any, **kwargs: Any) -> Any:
            if self.is_active():
                return wrapper(original, *args, **kwargs)
            return original(*args, **kwargs)

        self.replace(owner, name, wrapped)

    # The loops

    def wrap_fit_loop(self, wrapper: Callable[[Callable[[], None]], None]) -> None:
        """It runs once a checkpoint has been restored and the loader has been made."""
        original = self._fit_loop.run

        def run() -> None:
            self._fit_loop.setup_data()
            if self.is_active():
                wrapper(original)
                return
            if self.reads_stand_ins:
                iter(self._fit_loop._data_fetcher)
            original()

        self.replace(self._fit_loop, "run", run)

    def wrap_epoch(self, wrapper: Callable[..., None]) -> None:
        """From after `on_train_epoch_start` to before `on_train_epoch_end`."""
        self.wrap(self._fit_loop, "advance", wrapper)

    def wrap_batch(self, wrapper: Callable[..., None]) -> None:
        """From the fetch to the logging. Lightning's own takes a `OneBatch`."""
        self.wrap(self._epoch_loop, "advance", wrapper)
        # Lightning would inspect training_step's signature anew at every step.
        names = list(self._epoch_loop._build_kwargs({}, None, 0))

        def arguments(_original: Any, _kwargs: Any, *values: Any) -> dict[str, Any]:
            return dict(zip(names, values, strict=False))

        self.wrap(self._epoch_loop, "_build_kwargs", arguments)

    def wrap_optimization(self, wrapper: Callable[..., Any]) -> None:
        """A batch's forward pass, backward pass and step. The last argument holds the batch."""
        loop = self._epoch_loop
        is_automatic = self.module.automatic_optimization
        self.wrap(
            loop.automatic_optimization if is_automatic else loop.manual_optimization,
            "run",
            wrapper,
        )

    def accumulate_while(
        self, more_will_come: Callable[[], bool], some_have_come: Callable[[], bool]
    ) -> None:
        """Let the caller say, in place of the batch's index, which passes begin and end a step."""
        loop = self._epoch_loop
        self.wrap(loop, "_should_accumulate", lambda _: more_will_come())
        self.wrap(loop, "_num_ready_batches_reached", lambda own: not more_will_come() and own())
        self.wrap(
            loop.automatic_optimization,
            "_make_zero_grad_fn",
            lambda own, *args: None if some_have_come() else own(*args),
        )
        for saver in self.trainer.checkpoint_callbacks:
            if saver.on_train_batch_end is not None:
                self.wrap(
                    saver, "on_train_batch_end", lambda own, *args: more_will_come() or own(*args)
                )

    def before_epoch_hooks(self, action: Callable[[], None]) -> None:
        def start(original: Callable[[], None]) -> None:
            action()
            original()

        self.wrap(self._fit_loop, "on_advance_start", start)

    # One pass

    def to_device(self, batch: Any) -> Any:
        """What Lightning does to a batch between the loader and `training_step`."""
        batch = self.trainer.precision_plugin.convert_input(batch)
        batch = self.module._on_before_batch_transfer(batch, dataloader_idx=0)
        return self.trainer.strategy.batch_to_device(batch, dataloader_idx=0)

    def forward_aside(self, batch: Any) -> Any:
        """Run `training_step` once more within the present batch. `self.log` works in it."""
        batch, results = self.to_device(batch), self._epoch_loop._results
        results.batch, results.batch_size = batch, None
        arguments = self._epoch_loop._build_kwargs({}, batch, self.steps_in_epoch() - 1)
        hook, self.module._current_fx_name = self.module._current_fx_name, "training_step"
        try:
            return self.trainer.strategy.training_step(*arguments.values())
        finally:
            self.module._current_fx_name = hook

    def ddp(self) -> DistributedDataParallel | None:
        model = self.trainer.strategy.model
        model = getattr(model, "_orig_mod", model)
        return model if isinstance(model, DistributedDataParallel) else None

    def skips_backward(self) -> bool:
        """Whether this is StochasticWeightAveraging's epoch that refreshes BatchNorm."""
        return self._fit_loop._skip_backward

    def step_logs(self) -> Iterator[tuple[str, Tensor, Any]]:
        """The name, the value and the reduction of all that is logged `on_step`."""
        for name, result in self._epoch_loop._results.items():
            if result.meta.on_step and isinstance(result._forward_cache, Tensor):
                yield name, result._forward_cache, result.meta.reduce_fx

    def set_step_log(self, name: str, value: Tensor) -> None:
        self._epoch_loop._results[name]._forward_cache = value

    # The clocks

    def steps_in_epoch(self) -> int:
        """The batches of this epoch that have begun."""
        return self._epoch_loop.batch_progress.current.ready

    def batches_in_all(self) -> int:
        return self._epoch_loop.batch_progress.total.ready

    def logged_steps(self) -> int:
        """The finished steps, as `log_every_n_steps` counts them."""
        return self._epoch_loop._batches_that_stepped

    def is_accumulating(self) -> bool:
        """Whether `accumulate_grad_batches` lets the present batch pass with no step."""
        return self._epoch_loop._should_accumulate()

    def ends_epoch(self) -> bool:
        return self._epoch_loop._num_ready_batches_reached()

    def continue_epoch_at(self, steps: int) -> None:
        self._epoch_loop.batch_progress.current.increment_by(steps - self.steps_in_epoch())

    def mark(self) -> tuple[int, int]:
        """The counts of finished batches, for `rewind`."""
        batches = self._epoch_loop.batch_progress
        return batches.current.ready, batches.total.ready

    def rewind(self, mark: tuple[int, int]) -> None:
        """Let the next pass have the same index as the last."""
        batches = self._epoch_loop.batch_progress
        for tracker, count in zip((batches.current, batches.total), mark, strict=True):
            tracker.reset()
            tracker.increment_by(count)

    def pass_over_batch(self, on_step: Callable[[], None]) -> None:
        """Move every clock on by a batch whose samples the next pass holds."""
        loop = self._epoch_loop
        loop.batch_progress.increment_by(1)
        if loop._should_accumulate():
            return
        on_step()
        steps = loop.automatic_optimization.optim_progress.optimizer.step
        steps.increment_ready()
        steps.increment_completed()
        loop.update_lr_schedulers("step", update_plateau_schedulers=False)
        loop._batches_that_stepped += 1

    def set_epoch_length(self, steps: float) -> None:
        if steps != self._fit_loop.max_batches:
            self._fit_loop.max_batches = steps
            if math.isfinite(steps):
                _update_total(self.trainer.progress_bar_callback)

    def announce_step(self, position: EpochPosition) -> None:
        """Tell Lightning whether the update under way ends the epoch, and validation follows."""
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


def _update_total(progress: Any) -> None:
    """Both of Lightning's bars read the epoch's length only when it begins."""
    if (bar := getattr(progress, "_train_progress_bar", None)) is not None:
        bar.total = progress.total_train_batches
    elif (task := getattr(progress, "train_progress_bar_id", None)) is not None:
        progress.progress.update(task, total=progress.total_train_batches)


class OneBatch:
    """What Lightning's loop takes for its fetcher. It fetches only if the loop asks."""

    def __init__(self, fetch: Callable[[], tuple[Any, bool]]) -> None:
        self._fetch = fetch
        self.done = False

    def __next__(self) -> tuple[Any, int, int]:
        batch, self.done = self._fetch()
        return batch, 0, 0
