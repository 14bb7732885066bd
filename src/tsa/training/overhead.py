"""Takes Lightning's idle work out of each step, in the Trainer that tsa-train made."""

from contextlib import nullcontext
from typing import Any

_STEP_HOOKS = (
    "on_train_batch_start",
    "on_before_zero_grad",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
    "on_train_batch_end",
)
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
