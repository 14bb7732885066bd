"""Finds code that judges a run's progress. It would take the wait for an update for a plateau."""

import dis
import inspect
from collections.abc import Iterable
from types import FunctionType

from torch.optim.lr_scheduler import ReduceLROnPlateau

_VALIDATION_HOOKS = {"on_validation_end", "on_validation_epoch_end", "on_evaluate"}
_STOPS = {
    ("STORE_ATTR", "should_stop"),
    ("STORE_ATTR", "should_training_stop"),
    ("LOAD_ATTR", "should_prune"),
    ("LOAD_METHOD", "should_prune"),
}
# Lightning's own module judges nothing, and its timer stops by the clock.
_NO_JUDGES = ("core.module", "callbacks.timer")


def judge_progress(values: Iterable[object]) -> bool:
    """Whether any is a plateau scheduler, or has a validation hook and code that stops the run."""
    return any(isinstance(x, ReduceLROnPlateau) or _stops_after_validation(x) for x in values)


def _stops_after_validation(value: object) -> bool:
    members = (
        vars(each).items()
        for each in type(value).__mro__
        if not each.__module__.endswith(_NO_JUDGES)
    )
    methods = [(name, x) for each in members for name, x in each if isinstance(x, FunctionType)]
    # A base class's empty hook names nothing.
    hooks = [inspect.unwrap(x) for name, x in methods if name in _VALIDATION_HOOKS]
    return any(hook.__code__.co_names for hook in hooks) and any(
        (step.opname, step.argval) in _STOPS
        for _, method in methods
        for step in dis.get_instructions(inspect.unwrap(method))
        if isinstance(step.argval, str)
    )
