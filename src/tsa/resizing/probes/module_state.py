"""Restore, or detect changes to, the state that a user's `training_step` keeps."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from tsa.optim.buckets import local

_IGNORED_ATTRIBUTES = {*vars(nn.Module()), "trainer", "_trainer"}
# A longer container is assumed to be a data set, and is not searched.
_MAX_ITEMS = 1000
_WATCHED_ENTRIES = 64


@contextmanager
def restore_state(module: nn.Module, others: Sequence[Any]) -> Iterator[None]:
    """Restore attributes, buffers, metrics and a frozen teacher on exit.

    Args:
        others: optimizers and schedulers, whose settings are restored too.
    """
    with ExitStack() as undo:
        for owner in (*module.modules(), *others):
            _save_attributes(owner, undo)
        for buffer in module.buffers():
            _save(buffer, undo, depth=0, all_tensors=True)
        # Frozen weights that outnumber the trained ones are a backbone, and not their average.
        frozen = [p for p in module.parameters() if not p.requires_grad]
        if frozen and 2 * sum(map(torch.numel, frozen)) <= sum(
            map(torch.numel, module.parameters())
        ):
            for weights in frozen:
                undo.callback(weights.copy_, weights.to("cpu", copy=True))
        yield


def _save_attributes(owner: Any, undo: ExitStack) -> None:
    if isinstance(owner, Optimizer):
        _save(owner.param_groups, undo, depth=2)
        return
    _save(vars(owner), undo, depth=0)
    for name, value in vars(owner).items():
        if name in ("_parameters", "_buffers"):
            _save(value, undo, depth=0)
        elif name not in _IGNORED_ATTRIBUTES:
            _save(value, undo, depth=2, all_tensors=_is_metric(owner))
    if isinstance(owner, LRScheduler):
        _save_attributes(owner.optimizer, undo)


def _save(value: Any, undo: ExitStack, depth: int, all_tensors: bool = False) -> None:
    """Save a counter, a scheduler, or a container with its items down to `depth` levels."""
    if isinstance(value, Tensor):
        is_counter = value.numel() == 1
        if (is_counter or all_tensors) and not (value.requires_grad or value.is_inference()):
            undo.callback(value.copy_, value.clone())
    elif isinstance(value, LRScheduler):
        _save_attributes(value, undo)
    elif isinstance(value, list | dict | set | deque):
        undo.callback(_refill, value, dict(value) if isinstance(value, dict) else list(value))
        for item in _items(value) if depth and len(value) <= _MAX_ITEMS else ():
            _save(item, undo, depth - 1)


def _refill(container: Any, content: Any) -> None:
    if list(map(id, _items(container))) != list(map(id, _items(content))):
        container.clear()
        (getattr(container, "update", None) or container.extend)(content)


class MovingState:
    """Detect changes to a module's buffers, untrained weights and plain copies of weights.

    BatchNorm's statistics and metrics are meant to change with each batch, and are left out.
    """

    def __init__(self, module: nn.Module, parameters: Sequence[Tensor]) -> None:
        self._module = module
        self._trained = {p for p in parameters if p.requires_grad}
        self._shapes = {p.shape for p in parameters if not is_lazy(p) and p.numel() > 1}
        self.snapshot = self._take_snapshot()

    def moved(self) -> str | None:
        """Return the name of a tensor that has changed since this object was made."""
        for name, entries in self._take_snapshot().items():
            before = self.snapshot.get(name, entries)
            if before.shape == entries.shape and not torch.equal(before, entries):
                return name
        return None

    def _take_snapshot(self) -> dict[str, Tensor]:
        snapshot = {}
        for name, tensor in self._tensors():
            if tensor not in self._trained and tensor.layout == torch.strided:
                flat = local(tensor.detach()).reshape(-1)
                entries = flat[:: len(flat) // _WATCHED_ENTRIES | 1]
                snapshot[name] = (
                    entries.nan_to_num() if flat.is_floating_point() else entries.clone()
                )
        return snapshot

    def _tensors(self) -> Iterator[tuple[str, Tensor]]:
        for path, child in self._module.named_modules(prefix=type(self._module).__name__):
            if not (_is_metric(child) or isinstance(child, _BatchNorm)):
                registered = (
                    *child.named_parameters(path, False),
                    *child.named_buffers(path, False),
                )
                yield from ((name, x) for name, x in registered if not is_lazy(x))
                plain = _tensors_in(path, vars(child), depth=3)
                yield from ((name, x) for name, x in plain if x.shape in self._shapes)


def _tensors_in(name: str, value: Any, depth: int) -> Iterator[tuple[str, Tensor]]:
    if isinstance(value, Tensor):
        yield name, value
    elif isinstance(value, nn.Module):
        yield from value.named_parameters(name)
    elif depth:
        if isinstance(value, list | tuple):
            value = dict(enumerate(value[:_MAX_ITEMS]))
        for key, item in (
            value if isinstance(value, dict) else getattr(value, "__dict__", {})
        ).items():
            if key not in _IGNORED_ATTRIBUTES:
                yield from _tensors_in(f"{name}.{key}", item, depth - 1)


def _items(container: Any) -> Any:
    return container.values() if isinstance(container, dict) else container


def _is_metric(value: Any) -> bool:
    # By name, because importing torchmetrics takes seconds.
    return any(cls.__module__ == "torchmetrics.metric" for cls in type(value).__mro__)
