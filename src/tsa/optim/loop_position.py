"""Where a user's own loop is, as far as its batches and its steps tell."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch

from tsa.batching.loader_facts import stated_batch_size, stated_length
from tsa.batching.lookahead import Item, Lookahead, gives_fresh_batches
from tsa.batching.rows import row_count

# Accelerate's loaders set this as their last batch is read, and it ends a step of its own.
_AT_END = "end_of_dataloader"


class LoopPosition:
    """
    Attributes:
        upcoming: the batches of the latest epoch.
        length: their number, if the loader states it. yielded: those that the loop has had.
        batches_per_step: over 1 where the loop accumulates gradients itself.
        unstepped: the batches since the last step.
        samples: those of the step under way, on this process.
        saved: the batches that waited when the loaded state was saved, until they are in place.
    """

    def __init__(self) -> None:
        self.upcoming: Lookahead | None = None
        self.length: int | None = None
        self.is_iterating = False
        self.yielded = self.unstepped = self.samples = self.loader_size = 0
        self.batches_per_step = 1
        self.saved: list[dict[str, Any]] | None = None
        self._last_count = self._step_start = self._saved_at = 0
        self._counts_rows = False
        self._iterator: Iterator[Any] | None = None

    @property
    def steps_left(self) -> float:
        """In the epoch, with the step under way."""
        if self.length is None or not self.is_iterating:
            return math.inf
        return math.ceil((self.length - self._step_start) / self.batches_per_step)

    @property
    def is_first_step(self) -> bool:
        """Until it ends, nothing tells how many batches a step has."""
        return not self._last_count

    def begin_epoch(self, loader: Iterable[Any]) -> Lookahead:
        iterator, length = iter(loader), stated_length(loader)
        self.is_iterating = True
        if iterator is self._iterator and self.upcoming is not None:
            return self.upcoming
        self._iterator = iterator
        self.upcoming = Lookahead(
            lambda: Item(next(iterator), is_last=getattr(loader, _AT_END, False) is True),
            gives_fresh_batches(loader),
        )
        if self.saved is not None and length in (None, (self.length or 0) - self._saved_at):
            # The loader holds the rest of the epoch in which the state was saved.
            self.yielded = self._saved_at
            return self.upcoming
        if length != self.length:
            self.saved = None
        self.length, self.yielded = length, 0
        rows = row_count(first[0].batch) if (first := self.upcoming.peek(1)) else None
        self.loader_size = stated_batch_size([loader]) or rows or 0
        self._counts_rows = rows == self.loader_size
        return self.upcoming

    def is_skipping(self, device: torch.device) -> bool:
        """Whether a resumed loop is still passing over the batches that it had before."""
        if self.saved is not None and self.upcoming and self.yielded >= self._saved_at:
            self.upcoming.load_state_dict(self.saved, device)
            self.saved = None
        return self.saved is not None

    def begins_step(self) -> bool:
        """Before a batch. A step that the loop left out is over, too."""
        if self.unstepped and (self.is_first_step or self.unstepped % self.batches_per_step):
            return False
        self._step_start = self.yielded
        return True

    def note_batch(self, item: Item, loader: Any) -> None:
        self.yielded += 1
        if hasattr(loader, _AT_END):
            setattr(loader, _AT_END, item.is_last)
        if self.saved is None:
            rows = row_count(item.batch) if self._counts_rows else None
            self.samples = self.samples * bool(self.unstepped) + (rows or self.loader_size)
            self.unstepped += 1

    def note_step(self) -> None:
        if self.is_iterating and self.saved is not None:
            # The loop has begun the epoch anew.
            self.saved, self._step_start = None, self.yielded - 1
        if not (count := self.unstepped):
            return
        # One longer or shorter step, as at an epoch's end, is no change of habit.
        if self._last_count in (0, count):
            self.batches_per_step = count
        self._step_start = self.yielded - min(count, self.batches_per_step)
        self._last_count, self.unstepped = count, 0

    def end_epoch(self) -> None:
        self.upcoming = self._iterator = None

    def state_dict(self) -> dict[str, Any]:
        waiting = self.saved
        if waiting is None and self.upcoming is not None and self.yielded != self.length:
            waiting = self.upcoming.state_dict()
        yielded = self.yielded if self.saved is None else self._saved_at
        sizes = [self.loader_size, self._counts_rows, self.batches_per_step, self._last_count]
        return {"place": [self.length, yielded], "sizes": sizes, "waiting": waiting}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        (self.length, self._saved_at), self.saved = state["place"], state["waiting"]
        self.loader_size, self._counts_rows, self.batches_per_step, self._last_count = state[
            "sizes"
        ]
        self.unstepped = 0
        if self.is_iterating:
            # A loop that goes back to a state in the midst of an epoch keeps its batches.
            self.saved = None
        else:
            self.end_epoch()
