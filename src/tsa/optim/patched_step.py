"""Replaces an optimizer's `step`, and keeps the user's code out of the real one."""

import signal
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from types import MethodType
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from tsa.optim.buckets import gradients_of, local, multiply

_HOOKS = ("_optimizer_step_pre_hooks", "_optimizer_step_post_hooks")
_WRAPPERS = {"AcceleratedOptimizer", "_FabricOptimizer"}
_GLOBAL_HOOKS = [
    getattr(import_module("torch.optim.optimizer"), f"_global_optimizer_{when}_hooks")
    for when in ("pre", "post")
]
_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGALRM")
    if hasattr(signal, name)
]


class PatchedStep:
    """Make `optimizer.step(...)` call `step(...)`, until `remove`.

    Attributes:
        wrapper: the optimizer as the trainer has it, which may be Accelerate's around the user's.
        user_step: the optimizer's original `step`, with its hooks.
    """

    def __init__(self, wrapper: Optimizer, step: Callable[..., Any]) -> None:
        self.wrapper, optimizer = wrapper, innermost(wrapper)
        if earlier := getattr(optimizer.step, "patch", None):
            earlier.remove()
        self.optimizer, self.user_step = optimizer, optimizer.step
        self._was_patched = "step" in vars(optimizer)

        @torch._disable_dynamo
        def patched(optimizer: Any, *args: Any, **kwargs: Any) -> Any:
            # torch's schedulers warn unless they see these two marks.
            optimizer._opt_called = True
            return step(*args, **kwargs)

        vars(patched).update(_wrapped_by_lr_sched=True, patch=self)
        vars(optimizer)["step"] = MethodType(patched, optimizer)
        _renew(wrapper)

    @property
    def overflow(self) -> Tensor | None:
        """The flag by which a loss scaler tells a fused optimizer to skip this step."""
        return getattr(self.optimizer, "found_inf", None)

    @property
    def loss_scale(self) -> Tensor | None:
        """The scale that a loss scaler has left in the gradient, for a fused optimizer."""
        return getattr(self.optimizer, "grad_scale", None)

    def unscale(self) -> None:
        if (scale := self.loss_scale) is not None:
            multiply(gradients_of(self.optimizer).values(), 1 / scale.reshape(()))
            vars(self.optimizer)["grad_scale"] = None

    def make_state(self, is_early: bool) -> None:
        """Make a dummy step. One that `is_early` has no match in the user's run to count."""
        self.user_step()
        for state in self.optimizer.state.values() if is_early else ():
            if "step" in state:
                state["step"] = 0 * state["step"]

    def remove(self) -> None:
        if getattr(self.optimizer.step, "patch", None) is self:
            del vars(self.optimizer)["step"]
            if self._was_patched:
                vars(self.optimizer)["step"] = self.user_step
            _renew(self.wrapper)

    def with_hooks(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call `step` between the user's step hooks, as torch calls the original."""
        if not step_hooks(self.optimizer):
            return step(*args, **kwargs)
        hooked = Optimizer.profile_hook_step(lambda _, *args, **kwargs: step(*args, **kwargs))
        return hooked(self.optimizer, *args, **kwargs)

    @contextmanager
    def unobserved(self) -> Iterator[None]:
        """Let `user_step` run no hook and expect no loss scale. Signals wait for the end."""
        attributes = vars(self.optimizer)
        with ExitStack() as undo:
            undo.enter_context(_signals_deferred())
            for name in attributes.keys() & {*_HOOKS, "grad_scale", "found_inf"}:
                undo.callback(attributes.__setitem__, name, attributes[name])
                attributes[name] = OrderedDict() if name in _HOOKS else None
            for hooks in filter(None, _GLOBAL_HOOKS):
                undo.callback(hooks.update, hooks.copy())
                hooks.clear()
            yield


def step_hooks(optimizer: Optimizer) -> list[Any]:
    registries = (*_GLOBAL_HOOKS, *(getattr(optimizer, name, {}) for name in _HOOKS))
    return [hook for registry in registries for hook in registry.values()]


def innermost(optimizer: Any) -> Optimizer:
    """Return the optimizer inside Accelerate's and Fabric's wrappers."""
    while {cls.__name__ for cls in type(optimizer).__mro__} & _WRAPPERS:
        optimizer = optimizer.optimizer
    return optimizer


def is_dummy_step(optimizer: Optimizer) -> bool:
    """Return True for a step at the rate 0 on zero gradients, in an optimizer with no state.

    That is how torch's distributed checkpoints give such an optimizer a state to save.
    """
    if optimizer.state or any(group.get("lr") != 0 for group in optimizer.param_groups):
        return False
    gradients = [local(gradient) for gradient in gradients_of(optimizer).values()]
    return bool(gradients) and not any(each.is_sparse or each.any() for each in gradients)


def _renew(optimizer: Any) -> None:
    """Under a loss scaler, Accelerate's wrapper keeps the `step` that it found when it was made."""
    if type(optimizer).__name__ == "AcceleratedOptimizer":
        _renew(optimizer.optimizer)
        optimizer.__init__(optimizer.optimizer, device_placement=False, scaler=optimizer.scaler)


@contextmanager
def _signals_deferred() -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    handlers: dict[int, Any] = {n: signal.getsignal(n) for n in _SIGNALS} if is_main else {}
    handlers = {number: handler for number, handler in handlers.items() if callable(handler)}
    received: list[Any] = []
    for number in handlers:
        signal.signal(number, lambda *arguments: received.append(arguments))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number, frame in received:
            handlers[number](number, frame)
