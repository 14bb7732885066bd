"""Samples to measure with, where a loader can only be read in its own order."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

from tsa.batching.batch_feed import BatchFeed
from tsa.batching.layout import Chunk, Layout
from tsa.batching.rows import row_count
from tsa.batching.samples import STREAM_SAMPLE, Draws


class UpcomingBatches(Draws):
    """The batches that training is about to take. Looking at them uses none of them up."""

    def __init__(
        self, loader: Any, seed: int, feed: BatchFeed, collated: Callable[[Any], Any]
    ) -> None:
        super().__init__(loader, seed)
        self.size = None
        self._feed = feed
        self._collated = collated
        self._latest: list[Any] = []

    def draw(self, count: int | None, key: str, layout: Layout) -> Iterator[Chunk]:
        if first := self._feed.peek(1):
            rows = row_count(self._collated(first[0].batch)) or 1
            wanted = -(-(count or STREAM_SAMPLE) // (rows * layout.processes))
            self._latest = [item.batch for item in self._feed.peek(wanted)]
        # After an epoch's last batch there are none to come, and the last ones serve again.
        for item in self._latest:
            batch = self._collated(copy.deepcopy(item))
            yield Chunk(batch, row_count(batch) or 1)
