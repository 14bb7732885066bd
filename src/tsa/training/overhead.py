"""Takes Lightning's idle work out of each step, in the Trainer that tsa-train made."""

from contextlib import nullcontext
from functools import cache
from typing import Any

from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor

from tsa.training.lightning_packages import defines

_STEP_HOOKS = (
    "on_train_batch_start",
    "on_before_zero_grad",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
    "on_train_batch_end",
)
_TRANSFER_HOOKS = ("transfer_batch_to_device", "on_after_batch_transfer")
_EMPTY_HOOKS_IN = tuple(
    f"{package}.{module}"
    for package in ("pytorch_lightning", "lightning.pytorch")
    for module in ("core.hooks", "callbacks.callback")
)
_NO_CONTEXT = nullcontext()


def skip_idle_work(trainer: Any) -> None:
    """Lightning passes over a hook that is None, and else calls it inside a profiler's context."""
    if type(trainer.profiler).__name__ != "PassThroughProfiler":
        return
    for owner in (trainer.lightning_module, *trainer.callbacks):
        for name in _STEP_HOOKS:
            if getattr(getattr(owner, name), "__module__", "").endswith(_EMPTY_HOOKS_IN):
                setattr(owner, name, None)
    trainer.profiler.profile = lambda action_name: _NO_CONTEXT
    module = trainer.lightning_module
    if not trainer.gradient_clip_val and not defines(module, "configure_gradient_clipping"):
        module.configure_gradient_clipping = None
    _shorten_transfer(trainer)
    _skip_empty_metrics(trainer)
    loop = trainer.fit_loop.epoch_loop
    is_due = loop._should_check_val_epoch
    loop._should_check_val_epoch = lambda: trainer.limit_val_batches != 0 and is_due()


def _skip_empty_metrics(trainer: Any) -> None:
    """Lightning gathers the logged values after each batch, also where there are none."""
    connector = trainer._logger_connector
    gather = connector.on_batch_end

    def on_batch_end() -> None:
        if results := trainer._results:
            gather()
        else:
            results.batch = results.batch_size = None

    connector.on_batch_end = on_batch_end


def _shorten_transfer(trainer: Any) -> None:
    """For each batch, Lightning works out anew whose three transfer hooks to call."""
    selector, strategy = trainer._data_connector._datahook_selector, trainer.strategy
    selector.get_instance = cache(selector.get_instance)
    if any(defines(selector.get_instance(hook), hook) for hook in _TRANSFER_HOOKS):
        return

    def batch_to_device(batch: Any, device: Any = None, dataloader_idx: int = 0) -> Any:
        device = device or strategy.root_device
        is_there = type(batch) in (list, tuple) and all(
            type(part) is Tensor and part.device == device for part in batch
        )
        return batch if is_there else move_data_to_device(batch, device)

    strategy.batch_to_device = batch_to_device
