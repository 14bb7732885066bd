"""Batches that have been read from a loader, and wait for their steps."""

import copy
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

from tsa.batches import mapped


@dataclass
class Item:
    """A batch that has been read.

    Attributes:
        loader_states: those of loaders that have one, just after this batch.
        randomness: the random state from which it was read.
        is_merged: whether an earlier forward pass has held it.
    """

    batch: Any
    is_last: bool = False
    loader_states: list[Any] | None = None
    randomness: dict[str, Any] | None = None
    is_merged: bool = False
    is_copy: bool = False


class Lookahead:
    """A queue of the next batches.

    Args:
        read: returns the next batch, or raises StopIteration.
        is_fresh: whether each batch is known to have memory of its own. If not, one that waits is
            copied, as a loader may write the next into the same buffer.
    """

    def __init__(self, read: Callable[[], Item], is_fresh: bool = False) -> None:
        self.waiting: deque[Item] = deque()
        self._read, self._is_fresh = read, is_fresh
        self._has_ended = False

    def peek(self, count: int) -> list[Item]:
        """Return up to `count` of the next batches; none at the end."""
        waiting = self.waiting
        while len(waiting) < count and not (self._has_ended or (waiting and waiting[-1].is_last)):
            if waiting and not (self._is_fresh or waiting[-1].is_copy):
                waiting[-1].batch, waiting[-1].is_copy = mapped(_copied, waiting[-1].batch), True
            try:
                waiting.append(self._read())
            except StopIteration:
                self._has_ended = True
        return [waiting[i] for i in range(min(count, len(waiting)))]


def gives_fresh_batches(loader: Any) -> bool:
    is_plain = type(loader) is DataLoader and loader.batch_sampler is not None
    return is_plain and (loader.collate_fn is default_collate or loader.num_workers > 0)


def _copied(column: Any) -> Any:
    if not isinstance(column, Tensor):
        return copy.deepcopy(column)
    is_pinned = torch.cuda.is_initialized() and column.is_pinned()
    return column.clone().pin_memory() if is_pinned else column.clone()
