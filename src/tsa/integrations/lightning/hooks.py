"""Find the Lightning hooks that the user's code defines."""

from typing import Any

from pytorch_lightning import Trainer
from torch import Tensor

from tsa.batches import columns
from tsa.integrations.user_code import user_hook

BATCH_HOOKS = ("on_train_batch_start", "on_train_batch_end")
GRADIENT_HOOKS = (
    "on_before_zero_grad",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
)
PACKAGES = ("pytorch_lightning.", "lightning.pytorch.")
# How the names of the modules end whose hooks do nothing.
EMPTY_HOOKS_IN = ("core.hooks", "callbacks.callback", "pytorch_lightning.", "lightning.callback")
_AT_BOUNDARY = (
    *("backward", "on_after_backward", "on_before_optimizer_step", "optimizer_step"),
    *("configure_gradient_clipping", "clip_gradients", "on_train_batch_end"),
    *("on_before_zero_grad", "optimizer_zero_grad"),
)


def step_boundary_hook(trainer: Trainer) -> str | None:
    """Return the name of user code that runs around the optimizer's step, if there is any."""
    plugins = (trainer.strategy, trainer.precision_plugin)
    owners = (trainer.lightning_module, *callbacks_of(trainer), *plugins)
    return user_hook(owners, _AT_BOUNDARY, (*PACKAGES, "lightning.fabric.", "lightning_fabric."))


def defines(instance: object, hook: str) -> bool:
    """Return True if a module or a DataModule has a `hook` other than Lightning's default."""
    return not home_of(instance, hook).startswith(PACKAGES)


def home_of(instance: object, hook: str) -> str:
    """Return the Python module that defines the hook, or Lightning's if there is none."""
    method: Any = getattr(instance, hook, None)
    return PACKAGES[0] if method is None else getattr(method, "__module__", None) or ""


def callbacks_of(trainer: Trainer) -> list[Any]:
    # Lightning sets the attribute from outside the class, so type checkers do not see it.
    return list(vars(trainer)["callbacks"])


class BatchEdits:
    """Detect whether the user's `on_train_batch_start` hooks edit a batch.

    Attributes:
        owners: the callbacks, and the module, that have such a hook.
    """

    def __init__(self, trainer: Trainer) -> None:
        owners = (*callbacks_of(trainer), trainer.lightning_module)
        self.owners = [o for o in owners if user_hook([o], ["on_train_batch_start"], PACKAGES)]
        self._before: list[Any] = []

    def record(self, batch: Any) -> None:
        """Record the batch before the hooks."""
        self._before = self._versions(batch)

    def is_edited(self, batch: Any) -> bool:
        before, self._before = self._before, []
        return before != self._versions(batch)

    def _versions(self, batch: Any) -> list[Any]:
        return [_version(column) for column in columns(batch).values()] if self.owners else []


def _version(column: Any) -> Any:
    if isinstance(column, Tensor):
        # Holding the tensor keeps its id from being reused.
        return id(column), column._version, column
    if isinstance(column, list | tuple):
        return tuple(column)
    # An edit of any other object cannot be seen, so it is assumed.
    return column if isinstance(column, str | int | float | None) else object()
