"""Notices state that user code moves once a forward pass, such as a teacher or a weight average."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from tsa.optim.buckets import local
from tsa.resizing.probes.measured_model import is_metric

_ENTRIES_OF_EACH_TENSOR = 64


class MovingState:
    """Watches the buffers and the untrained weights of some owners, and their copies of weights.

    BatchNorm's statistics and metrics are meant to move with each batch, and are left out.
    """

    def __init__(self, owners: Mapping[str, Any], trained: list[Tensor]) -> None:
        self._owners = owners
        self._trained = {id(p) for p in trained if p.requires_grad}
        self._shapes = {p.shape for p in trained if _is_array(p)}
        self._before = self._snapshot()

    def __bool__(self) -> bool:
        """Whether there is anything to watch."""
        return bool(self._before)

    def moved(self) -> str | None:
        """The name of a tensor that has changed since the last call."""
        before, now = self._before, self._snapshot()
        self._before = now
        for name, entries in now.items():
            old = before.get(name)
            if old is not None and old.shape == entries.shape and not torch.equal(old, entries):
                return name
        return None

    def _snapshot(self) -> dict[str, Tensor]:
        found = {}
        seen = set(self._trained)
        for owner_name, owner in self._owners.items():
            for name, tensor in self._tensors(owner_name, owner, seen, depth=3):
                if tensor.layout == torch.strided:
                    flat = local(tensor.detach()).reshape(-1)
                    entries = flat[:: len(flat) // _ENTRIES_OF_EACH_TENSOR | 1]
                    found[name] = (
                        entries.nan_to_num() if flat.is_floating_point() else entries.clone()
                    )
        return found

    def _tensors(
        self, name: str, value: Any, seen: set[int], depth: int
    ) -> Iterator[tuple[str, Tensor]]:
        if (
            id(value) in seen
            or is_metric(value)
            or isinstance(value, nn.modules.batchnorm._BatchNorm)
        ):
            return
        seen.add(id(value))
        if isinstance(value, Tensor):
            if _is_array(value) and value.shape in self._shapes:
                yield name, value
            return
        if isinstance(value, nn.Module):
            for key, tensor in (*value._parameters.items(), *value._buffers.items()):
                if (
                    tensor is not None
                    and id(tensor) not in seen
                    and not nn.parameter.is_lazy(tensor)
                ):
                    seen.add(id(tensor))
                    yield f"{name}.{key}", tensor
            for key, child in value.named_children():
                yield from self._tensors(f"{name}.{key}", child, seen, depth)
        if isinstance(value, dict | list | tuple):
            items = list(value.items() if isinstance(value, dict) else enumerate(value[:1000]))
        else:
            attributes = getattr(value, "__dict__", {}).items()
            items = [(k, v) for k, v in attributes if k not in ("_trainer", "trainer")]
        for place, item in items if depth else ():
            yield from self._tensors(f"{name}.{place}", item, seen, depth - 1)


def _is_array(tensor: Tensor) -> bool:
    return not nn.parameter.is_lazy(tensor) and tensor.numel() > 1
