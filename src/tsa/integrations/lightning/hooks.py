"""Which of Lightning's hooks the user's code has filled."""

from typing import Any

from pytorch_lightning import Trainer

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
    """Whether a module or a DataModule has a `hook` other than Lightning's default."""
    return not home_of(instance, hook).startswith(PACKAGES)


def home_of(instance: object, hook: str) -> str:
    """The Python module in which the hook was written; Lightning's own if there is none."""
    method: Any = getattr(instance, hook, None)
    return PACKAGES[0] if method is None else getattr(method, "__module__", None) or ""


def class_names(instance: object) -> set[str]:
    # By name, as each of Lightning's two packages has its own copy of every class.
    return {cls.__name__ for cls in type(instance).__mro__}


def callbacks_of(trainer: Trainer) -> list[Any]:
    """Lightning sets the attribute from outside the class, so type checkers do not see it."""
    return list(vars(trainer)["callbacks"])
