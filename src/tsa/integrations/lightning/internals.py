"""Every use of a private name of Lightning. tests/integrations/test_internals.py checks each."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from tsa.integrations.lightning.hooks import (
    BATCH_HOOKS,
    EMPTY_HOOKS_IN,
    GRADIENT_HOOKS,
    defines,
    home_of,
)
from tsa.replacing import replaced

# More steps than any epoch has.
NEVER = 2**62


class EpochPosition(NamedTuple):
    """The epoch of the last step, the steps taken in it, and what is due after that step."""

    epoch: int = 0
    steps: int = 0
    is_over: bool = False
    validation_is_due: bool = False


class TrainerAccess:
    """Access to a Trainer of either Lightning package, during one `fit`.

    Each `wrap_` method takes a function that gets Lightning's method, and then its arguments.
    A wrapper is skipped while `callback` is not among the Trainer's, as in the Tuner's runs.
    """

    def __init__(self, trainer: Trainer, callback: object) -> None:
        # Lightning sets many of its attributes from outside the class, unseen by type checkers.
        self.trainer: Any = trainer
        self.module: Any = trainer.lightning_module
        self._callback = callback
        self._fit_loop: Any = trainer.fit_loop
        self._epoch_loop: Any = trainer.fit_loop.epoch_loop
        self.undo = ExitStack()
        self.reads_substitutes = False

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
        """Wrap the loop, after a checkpoint has been restored and the loader has been made."""
        original = self._fit_loop.run

        def run() -> None:
            self._fit_loop.setup_data()
            if self.is_active():
                wrapper(original)
                return
            if self.reads_substitutes:
                iter(self._fit_loop._data_fetcher)
            original()

        self.replace(self._fit_loop, "run", run)

    def wrap_epoch(self, wrapper: Callable[..., None]) -> None:
        """Wrap an epoch, from after `on_train_epoch_start` to before `on_train_epoch_end`."""
        self.wrap(self._fit_loop, "advance", wrapper)

    def wrap_batch(self, wrapper: Callable[..., None]) -> None:
        """Wrap a batch, from its fetch to its logging. Pass Lightning's method a `OneBatch`."""
        self.wrap(self._epoch_loop, "advance", wrapper)
        # Lightning would inspect training_step's signature anew at every step.
        names = list(self._epoch_loop._build_kwargs({}, None, 0))

        def arguments(_original: Any, _kwargs: Any, *values: Any) -> dict[str, Any]:
            return dict(zip(names, values, strict=False))

        self.wrap(self._epoch_loop, "_build_kwargs", arguments)

    def wrap_optimization(self, wrapper: Callable[..., Any]) -> None:
        """Wrap the forward pass, backward pass and step. The last argument holds the batch."""
        loop = self._epoch_loop
        is_automatic = self.module.automatic_optimization
        self.wrap(
            loop.automatic_optimization if is_automatic else loop.manual_optimization,
            "run",
            wrapper,
        )

    def wrap_validation(self, wrapper: Callable[..., Any]) -> None:
        """Wrap validation, outside its hooks and its inference mode."""
        self.wrap(self._epoch_loop.val_loop, "run", wrapper)

    def before_epoch_hooks(self, action: Callable[[], None]) -> None:
        def start(original: Callable[[], None]) -> None:
            action()
            original()

        self.wrap(self._fit_loop, "on_advance_start", start)

    def before_batch_hooks(self, action: Callable[[Any], None]) -> None:
        """Call `action` with each batch on the device, just before `on_train_batch_start`."""

        def start(original: Callable[..., None], batch: Any, *args: Any) -> None:
            action(batch)
            original(batch, *args)

        self.wrap(self.trainer._logger_connector, "on_batch_start", start)

    def defer_after_backward_hooks(self) -> Callable[[Tensor], Any]:
        """Keep backward passes from calling `on_after_backward`. Return a function that does."""
        plugin = self.trainer.precision_plugin
        call_hooks = partial(plugin.post_backward, module=self.module)
        self.wrap(plugin, "post_backward", lambda _original, loss, _module: loss.detach())
        return call_hooks

    # One forward pass

    def to_device(self, batch: Any) -> Any:
        """Convert a batch as Lightning does between the loader and `training_step`."""
        batch = self.trainer.precision_plugin.convert_input(batch)
        batch = self.module._on_before_batch_transfer(batch, dataloader_idx=0)
        return self.trainer.strategy.batch_to_device(batch, dataloader_idx=0)

    def as_present_batch(self, batch: Any) -> Any:
        """Make `self.log` take its weight from `batch`, which is on the device, and return it."""
        results = self._epoch_loop._results
        results.batch, results.batch_size = batch, None
        return batch

    def forward_aside(self, batch: Any) -> Any:
        """Run `training_step` once more within the present batch. `self.log` works in it."""
        batch = self.as_present_batch(self.to_device(batch))
        arguments = self._epoch_loop._build_kwargs({}, batch, self.steps_in_epoch() - 1)
        hook, self.module._current_fx_name = self.module._current_fx_name, "training_step"
        try:
            return self.trainer.strategy.training_step(*arguments.values())
        finally:
            self.module._current_fx_name = hook

    def begin_micro_batch(self, batch: Any) -> Any:
        """Return a further micro-batch of the present step, on the device."""
        batch = self.to_device(batch)
        self.trainer._logger_connector.on_batch_start(batch)
        return batch

    def call_batch_start_hooks(self, owners: Sequence[Any], batch: Any) -> None:
        """Call `on_train_batch_start` of these callbacks, or the module, once more."""
        hook, self.module._current_fx_name = self.module._current_fx_name, "on_train_batch_start"
        for owner in owners:
            context = () if owner is self.module else (self.trainer, self.module)
            owner.on_train_batch_start(*context, batch, self.steps_in_epoch() - 1)
        self.module._current_fx_name = hook

    def forward_and_backward(self, batch: Any, zero_grad: bool) -> dict[str, Any]:
        """Run Lightning's closure on a batch that is on the device, and return its outputs."""
        index, loop = self.steps_in_epoch() - 1, self._epoch_loop
        arguments = loop._build_kwargs({}, batch, index)
        optimizer = self.trainer.optimizers[0]
        closure = loop.automatic_optimization._make_closure(arguments, optimizer, index)
        if not zero_grad:
            closure._zero_grad_fn = None
        return {} if closure() is None else closure.consume_result().asdict()

    def set_logged_batch_size(self, samples: int) -> None:
        """Set the weight that `self.log` gives to values from the rest of this step."""
        self._epoch_loop._results.batch_size = samples

    def optimizer_step(self, closure: Callable[[], Any]) -> None:
        """Call the module's `optimizer_step`, and count the step."""
        self._epoch_loop.automatic_optimization._optimizer_step(self.steps_in_epoch() - 1, closure)

    def checkpoint_periods(self) -> list[int]:
        savers = self.trainer.checkpoint_callbacks
        return [n for saver in savers if (n := getattr(saver, "_every_n_train_steps", 0))]

    def ddp(self) -> DistributedDataParallel | None:
        model = self.trainer.strategy.model
        model = getattr(model, "_orig_mod", model)
        return model if isinstance(model, DistributedDataParallel) else None

    def step_logs(self) -> Iterator[tuple[str, Tensor, Any]]:
        """Yield the name, the value and the reduction of all that is logged `on_step`."""
        for name, result in self._epoch_loop._results.items():
            if result.meta.on_step and isinstance(result._forward_cache, Tensor):
                yield name, result._forward_cache, result.meta.reduce_fx

    def set_step_log(self, name: str, value: Tensor) -> None:
        self._epoch_loop._results[name]._forward_cache = value

    # The counters

    def steps_in_epoch(self) -> int:
        """Return the number of batches of this epoch that have begun."""
        return self._epoch_loop.batch_progress.current.ready

    def batches_in_all(self) -> int:
        return self._epoch_loop.batch_progress.total.ready

    def batches_to_validation(self) -> float:
        """Return the batches until validation may next run, including the next batch."""
        trainer, period = self.trainer, self.trainer.val_check_batch
        if not trainer.enable_validation or not period or not math.isfinite(period):
            return math.inf
        is_by_epoch = trainer.check_val_every_n_epoch is not None
        return period - (self.steps_in_epoch() if is_by_epoch else self.batches_in_all()) % period

    def logged_steps(self) -> int:
        """Return the number of finished steps, as `log_every_n_steps` counts them."""
        return self._epoch_loop._batches_that_stepped

    def is_accumulating(self) -> bool:
        """Return True if `accumulate_grad_batches` skips the step after the present batch."""
        return self._epoch_loop._should_accumulate()

    def ends_epoch(self) -> bool:
        return self._epoch_loop._num_ready_batches_reached()

    def continue_epoch_at(self, steps: int) -> None:
        self._epoch_loop.batch_progress.current.increment_by(steps - self.steps_in_epoch())

    def skip_batch(self, on_step: Callable[[], None]) -> None:
        """Move every counter and scheduler on by a batch, and call no hook."""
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
    """Update a progress bar, which reads the epoch's length only when the epoch begins."""
    if (bar := getattr(progress, "_train_progress_bar", None)) is not None:
        bar.total = progress.total_train_batches
    elif (task := getattr(progress, "train_progress_bar_id", None)) is not None:
        progress.progress.update(task, total=progress.total_train_batches)


class EarlySteps:
    """Make Lightning's own optimizer step at a batch that `accumulate_grad_batches` lets pass.

    Args:
        after_backward: called at every optimizer step, before the gradient is unscaled or clipped.
            It returns whether the update is smaller than a step.
    """

    def __init__(self, access: TrainerAccess, after_backward: Callable[[], bool]) -> None:
        self._access, self._after_backward = access, after_backward
        self._loop = access.trainer.fit_loop.epoch_loop.automatic_optimization
        self._is_used = False
        access.wrap(self._loop, "_optimizer_step", self._step)
        access.wrap(self._loop, "_make_zero_grad_fn", self._zero_grad_fn)

    def run(self, optimizer: Any, index: int, arguments: Any) -> dict[str, Any]:
        """Run a batch's forward pass, backward pass and step, and return its outputs."""
        closure = self._loop._make_closure(arguments, optimizer, index)
        self.step(closure)
        result = closure.consume_result()
        return {} if result.loss is None else result.asdict()

    def step(self, closure: Callable[[], Any]) -> None:
        """Call the module's `optimizer_step`, without counting it in `global_step`."""
        with replaced(self._access.trainer.fit_loop, _should_accumulate=lambda: True):
            self._loop._optimizer_step(self._access.steps_in_epoch() - 1, closure)
        self._is_used = True

    def _step(self, original: Callable[..., Any], index: int, closure: Callable[[], Any]) -> None:
        def run() -> Any:
            loss, trainer = closure(), self._access.trainer
            is_small = self._after_backward()
            # Under a loss scaler Lightning drops the gradient where the last batch had no loss.
            is_dropped = loss is None and getattr(trainer.precision_plugin, "scaler", None)
            if (
                is_dropped
                and is_small
                and any(p.grad is not None for p in trainer.model.parameters())
            ):
                return torch.zeros(())
            return loss

        original(index, run)

    def _zero_grad_fn(self, original: Callable[..., Any], index: int, optimizer: Any) -> Any:
        """Clear a used gradient when Lightning does: after the next forward pass."""
        is_used, self._is_used = self._is_used, False
        first = index - index % self._access.trainer.accumulate_grad_batches
        return original(first if is_used else index, optimizer)


class OneBatch:
    """A substitute for Lightning's fetcher, which fetches only if the loop asks."""

    def __init__(self, fetch: Callable[[], tuple[Any, bool]]) -> None:
        self._fetch = fetch
        self.done = False

    def __next__(self) -> tuple[Any, int, int]:
        batch, self.done = self._fetch()
        return batch, 0, 0


class LoaderAccess:
    def __init__(self, access: TrainerAccess) -> None:
        self._access = access
        self._fit_loop = access.trainer.fit_loop

    def watch_train_loader(self, watcher: Callable[[Any], None]) -> None:
        """Pass `watcher` the user's loader, before Lightning adds a DistributedSampler."""
        original = self._fit_loop._data_source.dataloader

        def load() -> Any:
            watcher(loader := original())
            return loader

        self._access.replace(self._fit_loop._data_source, "dataloader", load)

    def tap_iteration(
        self, choose: Callable[[], Sequence[Any]], restores_states: Callable[[], bool]
    ) -> None:
        """Make Lightning iterate what `choose` returns for each epoch, in place of `loaders`.

        `trainer.train_dataloader` stays the user's.
        """
        access, load_states = self._access, self._fit_loop._load_combined_loader_states

        def tap() -> None:
            combined = self._fit_loop._combined_loader
            base = getattr(combined, "untapped_class", type(combined))

            def iterate(combined: Any) -> Any:
                loaders = combined._flattened
                if access.is_active():
                    combined._flattened = list(choose())
                pairs = zip(combined._flattened, loaders, strict=True)
                access.reads_substitutes = any(read is not loader for read, loader in pairs)
                try:
                    return base.__iter__(combined)
                finally:
                    combined._flattened = loaders

            members = {"__iter__": iterate, "untapped_class": base}
            combined.__class__ = type(base.__name__, (base,), members)
            tapped[:] = [combined]
            if restores_states():
                self._fit_loop._combined_loader_states_to_load = []
            load_states()

        def untap() -> None:
            for combined in tapped:
                combined.__class__ = combined.untapped_class

        tapped: list[Any] = []
        self._access.undo.callback(untap)
        self._access.replace(self._fit_loop, "_load_combined_loader_states", tap)

    @property
    def loaders(self) -> Sequence[Any]:
        return self._fit_loop._combined_loader.flattened

    @property
    def is_ahead(self) -> bool:
        """Whether Lightning has fetched ahead, as it does from a loader with no length."""
        return bool(self._fit_loop._data_fetcher.batches)

    def restart(self) -> None:
        iter(self._fit_loop._data_fetcher)

    def read(self) -> tuple[Any, bool]:
        """Return the next batch, and whether it is the epoch's last."""
        fetcher = self._fit_loop._data_fetcher
        return next(fetcher)[0], fetcher.done

    def iterators(self) -> Sequence[Iterator[Any]]:
        return self._fit_loop._combined_loader._iterator.iterators

    def count_as_read(self, batches: int) -> None:
        fetcher = self._fit_loop._data_fetcher
        fetcher.fetched += batches
        fetcher.done = fetcher.done or (
            fetcher.length is not None and fetcher.fetched >= fetcher.length
        )

    def loader_epoch(self) -> int:
        """Return the epoch in which the loader was last requested."""
        return int(max(0, self._fit_loop._last_train_dl_reload_epoch))

    def reload_as_of(self, epoch: int) -> None:
        """Request the loader of that epoch again, if the Trainer reloads its loaders."""
        if not self._access.trainer.reload_dataloaders_every_n_epochs:
            return
        epochs = self._fit_loop.epoch_progress.current
        now = epochs.completed, epochs.processed
        epochs.completed = epochs.processed = epoch
        self._fit_loop._combined_loader = None
        self._fit_loop.setup_data()
        epochs.completed, epochs.processed = now


class Unread:
    """An empty substitute for a loader, so that beginning an epoch reads nothing."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __len__(self) -> int:
        return len(self._loader)

    def __iter__(self) -> Iterator[Any]:
        return iter(())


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
        """Set the loops' counters from `position`, in place of Lightning's restart logic.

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
        """Run the epoch's end for early stopping and checkpoints.

        The module's hook has lost what it gathered in the epoch, so it is called only under manual
        optimization, where it steps the schedulers.
        """
        trainer = self.trainer
        if not self.module.automatic_optimization and trainer.lr_scheduler_configs:
            self.module._current_fx_name = "on_train_epoch_end"
            try:
                self.module.on_train_epoch_end()
            except Exception as error:
                warnings.warn(f"on_train_epoch_end failed on resuming: {error!r}", stacklevel=2)
            self.module._current_fx_name = None
        for callback in trainer.early_stopping_callbacks + trainer.checkpoint_callbacks:
            if getattr(callback, "monitor", None) in trainer.callback_metrics:
                callback.on_train_epoch_end(trainer, self.module)

    def _step_plateau_schedulers(self, interval: str) -> None:
        plateaus = [c for c in self.trainer.lr_scheduler_configs if c.reduce_on_plateau]
        if all(config.monitor in self.trainer.callback_metrics for config in plateaus):
            self._epoch_loop.update_lr_schedulers(interval, update_plateau_schedulers=True)


# What tsa-train needs of its Trainer


def logged_results(trainer: Trainer) -> Any:
    """Return what `self.log` has gathered in the loop that is running, by name."""
    return trainer._results


def training_results(trainer: Trainer) -> Any:
    return trainer.fit_loop.epoch_loop._results


def skips_backward(trainer: Trainer) -> bool:
    """Return True in StochasticWeightAveraging's epoch that refreshes BatchNorm."""
    return bool(trainer.fit_loop._skip_backward)


def keep_lightning_from_signals(trainer: Trainer) -> None:
    """Disable Lightning's signal handlers, which save nothing and can hang under DDP."""
    vars(trainer._signal_connector)["register_signal_handlers"] = lambda: None


def skip_idle_work(trainer: Any) -> None:
    """Take Lightning's idle work out of each step, in a Trainer that tsa-train made.

    Lightning skips a hook that is None, and calls any other inside a profiler's context.
    """
    if type(trainer.profiler).__name__ != "PassThroughProfiler":
        return
    for owner in (trainer.lightning_module, *trainer.callbacks):
        for name in (*BATCH_HOOKS, *GRADIENT_HOOKS):
            if not defines(owner, name) and home_of(owner, name).endswith(EMPTY_HOOKS_IN):
                setattr(owner, name, None)
    no_context = nullcontext()
    trainer.profiler.profile = lambda action_name: no_context
    module = trainer.lightning_module
    if not trainer.gradient_clip_val and not defines(module, "configure_gradient_clipping"):
        module.configure_gradient_clipping = None
    _shorten_transfer(trainer)
    _skip_empty_metrics(trainer)
    loop = trainer.fit_loop.epoch_loop
    is_due = loop._should_check_val_epoch
    loop._should_check_val_epoch = lambda: trainer.limit_val_batches != 0 and is_due()


def _skip_empty_metrics(trainer: Any) -> None:
    """Gather the logged values after a batch only if there are any."""
    connector = trainer._logger_connector
    gather = connector.on_batch_end

    def on_batch_end() -> None:
        if results := trainer._results:
            gather()
        else:
            results.batch = results.batch_size = None

    connector.on_batch_end = on_batch_end


def _shorten_transfer(trainer: Any) -> None:
    """Look up the transfer hooks once, and not for each batch."""
    selector, strategy = trainer._data_connector._datahook_selector, trainer.strategy
    selector.get_instance = cache(selector.get_instance)
    if any(
        defines(selector.get_instance(hook), hook)
        for hook in ("transfer_batch_to_device", "on_after_batch_transfer")
    ):
        return

    def batch_to_device(batch: Any, device: Any = None, dataloader_idx: int = 0) -> Any:
        device = device or strategy.root_device
        is_there = type(batch) in (list, tuple) and all(
            type(part) is Tensor and part.device == device for part in batch
        )
        return batch if is_there else move_data_to_device(batch, device)

    strategy.batch_to_device = batch_to_device
