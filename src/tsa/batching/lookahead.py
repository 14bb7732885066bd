"""Batches that have been read from a loader, and wait for their steps."""

import copy
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

from tsa.batching.rows import columns, with_columns
from tsa.batching.seeds import kept_random_state


@dataclass
class Item:
    """
    Attributes:
        loader_states: those of loaders that have one, just after this batch.
        weight: of its gradient in the update, where the user's own batches have 1.
        role: "dealt" once it is regrouped, and "merged" once an earlier forward pass has held it.
    """

    batch: Any
    is_last: bool = False
    loader_states: list[Any] | None = None
    weight: float = 1.0
    role: Literal["own", "dealt", "merged"] = "own"
    is_copy: bool = False


class Lookahead:
    """
    Args:
        read: gives the next batch, or raises StopIteration.
        is_fresh: whether each batch is known to have memory of its own. If not, one that waits is
            copied, as a loader may write the next into the same buffer.
    """

    def __init__(self, read: Callable[[], Item], is_fresh: bool = False) -> None:
        self.waiting: deque[Item] = deque()
        self._read, self._is_fresh = read, is_fresh
        self._has_ended = False

    def peek(self, count: int) -> list[Item]:
        """Up to `count` of the next batches; none at the end."""
        waiting = self.waiting
        while len(waiting) < count and not (self._has_ended or (waiting and waiting[-1].is_last)):
            if waiting and not (self._is_fresh or waiting[-1].is_copy):
                waiting[-1].batch, waiting[-1].is_copy = _copied(waiting[-1].batch), True
            try:
                waiting.append(self._read())
            except StopIteration:
                self._has_ended = True
        return [waiting[i] for i in range(min(count, len(waiting)))]

    def take(self) -> Item | None:
        return self.waiting.popleft() if self.waiting or self.peek(1) else None

    @contextmanager
    def put_back(self, item: Item | None) -> Iterator[None]:
        """Inside, a batch that has been taken is the next one again."""
        self.waiting.extendleft([item] if item else [])
        try:
            yield
        finally:
            if item:
                self.waiting.popleft()

    def state_dict(self) -> list[dict[str, Any]]:
        """The waiting batches. Reading them again would not regroup them, or augment them alike."""
        return [
            {"columns": _plain(columns(item.batch)), "weight": item.weight, "role": item.role}
            for item in self.waiting
        ]

    def load_state_dict(self, state: list[dict[str, Any]], device: torch.device) -> None:
        """With the loader at the first of those batches. It gives their containers."""
        with kept_random_state(device):
            items = self.peek(len(state))
        for item, saved in zip(items, state, strict=False):
            item.weight, item.role = saved["weight"], saved["role"]
            if saved["columns"] is not None:
                pairs = zip(saved["columns"], columns(item.batch), strict=True)
                item.batch = with_columns(item.batch, [_like(*pair) for pair in pairs])


def gives_fresh_batches(loader: Any) -> bool:
    is_plain = type(loader) is DataLoader and loader.batch_sampler is not None
    return is_plain and (loader.collate_fn is default_collate or loader.num_workers > 0)


def _copied(batch: Any) -> Any:
    def copied(column: Any) -> Any:
        if not isinstance(column, Tensor):
            return copy.deepcopy(column)
        is_pinned = torch.cuda.is_initialized() and column.is_pinned()
        return column.clone().pin_memory() if is_pinned else column.clone()

    return with_columns(batch, [copied(column) for column in columns(batch)])


def _plain(found: list[Any]) -> list[Any] | None:
    """In values that `weights_only=True` opens, if there are such."""
    kinds = Tensor | list | tuple | int | float | str | None
    plain = [column.tolist() if isinstance(column, np.ndarray) else column for column in found]
    is_object = any(isinstance(c, np.ndarray) and c.dtype.kind not in "biufU" for c in found)
    return plain if not is_object and all(isinstance(c, kinds) for c in plain) else None


def _like(saved: Any, column: Any) -> Any:
    if isinstance(column, np.ndarray):
        return np.array(saved, dtype=None if column.dtype.kind == "U" else column.dtype)
    return saved.to(column.device, copy=True) if isinstance(column, Tensor) else saved
