"""Where a user's own loop is, as far as its batches and its steps tell."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from tsa.batches import row_count, stated_batch_size, stated_length


class LoopPosition:
    """Follow the batches that the loop has fetched, and the steps that it has made.

    Attributes:
        length: the epoch's batches, if that is stated. yielded: those that the loop has had.
        batches_per_step: over 1 where the loop accumulates gradients itself.
        unstepped: the batches since the last step.
        samples: those of the step under way, on this process.
        is_ahead: whether the loop fetches a batch before it has made the last one's step.
        is_resuming: whether the loop has yet to reach the batch at which its state was saved.
    """

    def __init__(self) -> None:
        self.length: int | None = None
        self.is_iterating = self.is_resuming = self.is_ahead = False
        self.yielded = self.unstepped = self.samples = self.loader_size = 0
        self.batches_per_step = 1
        self._last_count = self._step_start = self._saved_at = 0
        # The batches of the epoch's first step, until the second one has ended.
        self._first_count: int | None = None
        # As the first epoch has shown. Later, a step that is left out would look the same.
        self._fetches_ahead: bool | None = None
        self._counts_rows = self._has_ended = False
        self._iterator: Iterator[Any] | None = None

    @property
    def steps_left(self) -> float:
        """The steps left in the epoch, including the one under way."""
        if self._has_ended:
            return 1
        if self.length is None or not self.is_iterating:
            return math.inf
        return math.ceil((self.length - self._step_start + self.is_ahead) / self.batches_per_step)

    @property
    def is_first_step(self) -> bool:
        """Whether no step has ended yet, so that nothing tells how many batches one has."""
        return not self._last_count

    def begin_epoch(self, loader: Iterable[Any]) -> Iterator[Any]:
        iterator, length = iter(loader), stated_length(loader)
        self.is_iterating, self._has_ended = True, False
        if iterator is self._iterator:
            return iterator
        # A batch that was fetched just before a `break` belongs to no step.
        self._iterator, self._first_count, self.unstepped = iterator, None, 0
        if self.is_resuming and length in (None, (self.length or 0) - self._saved_at):
            # The loader holds the rest of the epoch in which the state was saved.
            self.yielded = self._saved_at
        else:
            self.is_resuming &= length == self.length
            self.length, self.yielded = length, 0
        return iterator

    def record_batch(self, batch: Any, loader: Any) -> None:
        if not self.yielded:
            rows = row_count(batch)
            self.loader_size = stated_batch_size([loader]) or rows or 0
            self._counts_rows = rows == self.loader_size
        self.is_resuming &= self.yielded < self._saved_at
        is_within = self.is_first_step or self.unstepped % self.batches_per_step
        # A step that the loop left out is over, too.
        if not (self.is_resuming or (self.unstepped and is_within)):
            self._step_start = self.yielded
        self.yielded += 1
        if not self.is_resuming:
            rows = row_count(batch) if self._counts_rows else None
            self.samples = self.samples * bool(self.unstepped) + (rows or self.loader_size)
            self.unstepped += 1

    def record_step(self) -> None:
        if self.is_iterating and self.is_resuming:
            # The loop has begun the epoch anew.
            self.is_resuming, self._step_start = False, self.yielded - 1
        if not (count := self.unstepped):
            return
        may_be_ahead = self._fetches_ahead is not False
        if self._first_count is None:
            self._first_count, self.is_ahead = count, may_be_ahead and count > self.batches_per_step
        elif self._first_count:
            self.is_ahead = may_be_ahead and self._first_count == count + 1
            self.batches_per_step = count if self.is_ahead else self.batches_per_step
            self._first_count, self._fetches_ahead = 0, self._fetches_ahead or self.is_ahead
        # One longer or shorter step, as at an epoch's end, is no change of habit.
        if self._last_count in (0, count):
            self.batches_per_step = count
        self._step_start = self.yielded - min(count, self.batches_per_step)
        self._last_count, self.unstepped = count, 0

    def record_end(self) -> None:
        """Make the step under way the epoch's last, since some process's loader has ended."""
        self._has_ended = True

    def is_reading(self, iterator: Any) -> bool:
        return iterator is not None and iterator is self._iterator

    def leave(self) -> None:
        self.is_iterating = False

    def end_epoch(self) -> None:
        self._iterator, self.unstepped = None, 0
        self.is_iterating = self.is_resuming = self._has_ended = False

    def state_dict(self) -> dict[str, Any]:
        is_open = self.is_resuming or (self._iterator is not None and self.yielded != self.length)
        yielded = self._saved_at if self.is_resuming else self.yielded
        sizes = [self.loader_size, self._counts_rows, self.batches_per_step, self._last_count]
        return {"place": [self.length, yielded, is_open], "sizes": sizes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        (self.length, self._saved_at, is_open), sizes = state["place"], state["sizes"]
        self.loader_size, self._counts_rows, self.batches_per_step, self._last_count = sizes
        self.unstepped = 0
        # A loop that goes back to a state in the midst of an epoch keeps its batches.
        if not self.is_iterating:
            self._iterator, self.is_resuming = None, is_open
