"""An epoch's batches, read ahead of the Trainer, and where they were at a checkpoint."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import torch
from accelerate.data_loader import DataLoaderStateMixin
from accelerate.state import GradientState

from tsa.batching.lookahead import Item, Lookahead
from tsa.batching.seeds import random_state, set_random_state

# Accelerate's loaders collate one batch ahead, and two at their first read. A resumed epoch reads
# this many again, so that a collator that draws random numbers gives that batch as it did.
REREAD = 2


class Feed:
    """
    Attributes:
        iterator: the Trainer's, over `loader` or the rest of it.
        taken: the batches of the step under way.
    """

    def __init__(self, loader: Any, device: torch.device) -> None:
        self.iterator: Iterator[Any] = iter(())
        self.upcoming = Lookahead(self._read)
        self.taken: list[Item] = []
        self.is_restored = False
        self._device = device
        self._tells_end = isinstance(loader, DataLoaderStateMixin)
        self._ended: Any = None
        self._before_read: dict[str, Any] | None = None

    def note_taken(self, items: list[Item]) -> None:
        self.taken = items
        if self._ended is not None:
            self._ended.end_of_dataloader = items[-1].is_last

    def state_dict(self) -> dict[str, Any]:
        # A step that a signal has cut into is made again.
        with ExitStack() as undo:
            for item in reversed(self.taken):
                undo.enter_context(self.upcoming.put_back(item))
            waiting = self.upcoming.state_dict()
        return {"waiting": waiting, "randomness": [self._before_read, random_state(self._device)]}

    def load_state_dict(self, state: dict[str, Any], reread: int) -> None:
        """With `iterator` so many batches before the first that waited."""
        upcoming, count = self.upcoming, reread + len(state["waiting"])
        before_read, now = state["randomness"]
        upcoming.peek(count - 1)
        set_random_state(before_read or now, self._device)
        upcoming.peek(count)
        for _ in range(reread):
            upcoming.take()
        upcoming.load_state_dict(state["waiting"], self._device)
        set_random_state(now, self._device)
        self.is_restored = True

    def _read(self) -> Item:
        self._before_read = random_state(self._device)
        batch, state = next(self.iterator), GradientState()
        # `gather_for_metrics` cuts its result once this flag is set, so it must wait for its step.
        if self._tells_end and state.end_of_dataloader:
            self._ended = state.active_dataloader
        return Item(batch, is_last=self._ended is not None)
