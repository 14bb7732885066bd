"""Runs the user's step outside training, and undoes what it counts, gathers or moves."""

from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from tsa.resizing.probes.measured_model import MeasuredModel

_MODULE_INTERNALS = frozenset(vars(nn.Module()))
# A longer container is taken for a data set, and is not searched.
_MOST_ITEMS = 1000


@contextmanager
def rehearsal(measured: MeasuredModel) -> Iterator[None]:
    """As `measured.undisturbed`, and attributes, schedulers and a teacher are put back too."""
    with ExitStack() as undo:
        for owner in (*measured.module.modules(), *measured.owners):
            _keep_attributes(owner, undo)
        _keep_teacher(measured.module, undo)
        with measured.undisturbed():
            yield


def schedulers_of(measured: MeasuredModel) -> list[LRScheduler]:
    """Those that the step could move by hand."""
    values = [*vars(measured.module).values(), *measured.owners]
    return [value for value in values if isinstance(value, LRScheduler)]


def _keep_attributes(owner: Any, undo: ExitStack) -> None:
    if isinstance(owner, Optimizer):
        for group in owner.param_groups:
            _keep(group, undo, depth=1)
        return
    attributes = vars(owner)
    undo.callback(_put_back, attributes, dict(attributes))
    for name, value in attributes.items():
        if name not in _MODULE_INTERNALS:
            _keep(value, undo, depth=3)
    if isinstance(owner, LRScheduler):
        _keep_attributes(owner.optimizer, undo)


def _keep_teacher(module: nn.Module, undo: ExitStack) -> None:
    """Frozen weights that are no more than the trained ones may be an average of those."""
    frozen = [p for p in module.parameters() if not p.requires_grad]
    if 2 * sum(p.numel() for p in frozen) <= sum(p.numel() for p in module.parameters()):
        for weights in frozen:
            undo.callback(weights.copy_, weights.to("cpu", copy=True))


def _keep(value: Any, undo: ExitStack, depth: int) -> None:
    if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
        if not value.is_inference():
            undo.callback(value.copy_, value.clone())
    elif isinstance(value, LRScheduler) and depth:
        _keep_attributes(value, undo)
    elif depth and isinstance(value, list | dict | set | deque):
        undo.callback(_put_back, value, dict(value) if isinstance(value, dict) else list(value))
        items = value.values() if isinstance(value, dict) else value
        for item in items if len(value) <= _MOST_ITEMS else ():
            _keep(item, undo, depth - 1)


def _put_back(container: Any, content: Any) -> None:
    now = container.values() if isinstance(container, dict) else container
    before = content.values() if isinstance(content, dict) else content
    if len(container) != len(content) or any(a is not b for a, b in zip(now, before, strict=True)):
        container.clear()
        (getattr(container, "update", None) or container.extend)(content)
