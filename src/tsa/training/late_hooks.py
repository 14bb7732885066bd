"""Moments after a module's own hooks, which Lightning offers no callback."""

from collections.abc import Callable
from typing import Any

from tsa.batching.seeds import kept_random_state
from tsa.integrations.lightning.callback import TSABatchCallback


def after_all_hooks(trainer: Any, hook: str, action: Callable[[], None]) -> None:
    """Once. The strategy's hook comes after those of the callbacks and the module."""

    def run() -> None:
        delattr(trainer.strategy, hook)
        getattr(trainer.strategy, hook)()
        action()

    setattr(trainer.strategy, hook, run)


def when_ready_to_measure(
    trainer: Any, batch: TSABatchCallback, is_resumed: bool, action: Callable[[], None]
) -> None:
    """Measuring runs `training_step`, which may rely on any hook that comes before it."""

    def before_any_epoch() -> None:
        # A resumed run may validate, or be found over, before an epoch starts.
        with batch.subject.muted(), kept_random_state(trainer.strategy.root_device):
            trainer.lightning_module.on_train_epoch_start()
        action()

    if is_resumed:
        after_all_hooks(trainer, "on_train_start", before_any_epoch)
    else:
        batch.before_start(action)
