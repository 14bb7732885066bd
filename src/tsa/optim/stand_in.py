"""Takes the place of an optimizer's `step`, and keeps the user's code out of the real one."""

import signal
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from itertools import islice
from traceback import walk_stack
from types import MethodType
from typing import Any

from torch.optim import Optimizer

from tsa.optim.feedback import gradients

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


class StandIn:
    """From now until `remove`, `optimizer.step(...)` calls `step(...)`.

    Attributes:
        wrapper: the optimizer as the trainer has it, which may be Accelerate's around the user's.
        own_step: the optimizer's own, with its hooks.
    """

    def __init__(self, wrapper: Optimizer, step: Callable[..., Any]) -> None:
        self.wrapper, optimizer = wrapper, innermost(wrapper)
        if earlier := getattr(optimizer.step, "stand_in", None):
            earlier.remove()
        self.optimizer, self.own_step = optimizer, optimizer.step
        self._was_patched = "step" in vars(optimizer)

        def stand_in(optimizer: Any, *args: Any, **kwargs: Any) -> Any:
            # torch's schedulers warn unless they see these two marks.
            optimizer._opt_called = True
            return step(*args, **kwargs)

        vars(stand_in).update(_wrapped_by_lr_sched=True, stand_in=self)
        vars(optimizer)["step"] = MethodType(stand_in, optimizer)
        _renew(wrapper)

    @property
    def has_overflowed(self) -> bool:
        """A loss scaler leaves it to a fused optimizer to skip such a step, and to unscale."""
        return bool(getattr(self.optimizer, "found_inf", None))

    @property
    def loss_scale(self) -> float:
        scale = getattr(self.optimizer, "grad_scale", None)
        return 1.0 if scale is None else float(scale)

    def unscale(self) -> None:
        if (scale := getattr(self.optimizer, "grad_scale", None)) is not None:
            for gradient in gradients(self.optimizer).values():
                gradient.div_(scale)
            vars(self.optimizer)["grad_scale"] = None

    def make_state(self, is_early: bool) -> None:
        """The dummy step. `is_early`: the user's own run would have a state, and not count it."""
        self.own_step()
        for state in self.optimizer.state.values() if is_early else ():
            if "step" in state:
                state["step"] = 0 * state["step"]

    def remove(self) -> None:
        if getattr(self.optimizer.step, "stand_in", None) is self:
            del vars(self.optimizer)["step"]
            if self._was_patched:
                vars(self.optimizer)["step"] = self.own_step
            _renew(self.wrapper)

    def has_hooks(self) -> bool:
        return any(_GLOBAL_HOOKS) or any(getattr(self.optimizer, name, None) for name in _HOOKS)

    def with_hooks(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call `step` as torch calls the optimizer's own: between the user's step hooks."""
        if not self.has_hooks():
            return step(*args, **kwargs)
        hooked = Optimizer.profile_hook_step(lambda _, *args, **kwargs: step(*args, **kwargs))
        return hooked(self.optimizer, *args, **kwargs)

    @contextmanager
    def unobserved(self) -> Iterator[None]:
        """Inside, `own_step` runs no hook and expects no loss scale. Signals wait for the end."""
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


def innermost(optimizer: Any) -> Optimizer:
    """The optimizer inside Accelerate's and Fabric's wrappers."""
    while {cls.__name__ for cls in type(optimizer).__mro__} & _WRAPPERS:
        optimizer = optimizer.optimizer
    return optimizer


def is_dummy_step(optimizer: Optimizer) -> bool:
    """To save an optimizer that has no state yet, torch's distributed checkpoints step it."""
    callers = () if optimizer.state else islice(walk_stack(sys._getframe()), 12)
    return any(frame.f_code.co_name == "_init_optim_state" for frame, _ in callers)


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
