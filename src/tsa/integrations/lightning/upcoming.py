"""Samples to measure with, beside a loader whose own batches are trained on."""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from torch.utils.data import IterableDataset

from tsa.batches import row_count
from tsa.errors import InputError
from tsa.integrations.lightning.lookahead import Lookahead
from tsa.ranks import Ranks
from tsa.resizing.adopt import loader_seed, plain_loader, samples_of
from tsa.resizing.layout import Chunk, Layout
from tsa.resizing.samples import STREAM_SAMPLE, Draws


def draws_of(
    loader: Any, seed: int | None, ranks: Ranks, upcoming: Callable[[], Lookahead]
) -> Draws:
    """Return random samples if the data set has indices, and else the batches that come next."""
    dataset = getattr(loader, "dataset", None)
    if not isinstance(dataset, IterableDataset) or getattr(dataset, "endless", False):
        with suppress(InputError):
            plain_loader(loader)
            seeds = ranks.gather(loader_seed(loader) if seed is None else seed)
            return samples_of(loader, seeds[0])
    return UpcomingBatches(loader, seed or 0, upcoming)


class UpcomingBatches(Draws):
    """The batches that training is about to take. Looking at them uses none of them up."""

    def __init__(self, loader: Any, seed: int, upcoming: Callable[[], Lookahead]) -> None:
        super().__init__(loader, seed)
        self.size = None
        self._upcoming = upcoming
        self._latest: list[Any] = []

    def draw(self, count: int | None, key: str, layout: Layout) -> Iterator[Chunk]:
        upcoming = self._upcoming()
        if first := upcoming.peek(1):
            rows = row_count(first[0].batch) or 1
            wanted = -(-(count or STREAM_SAMPLE) // (rows * layout.processes))
            self._latest = [item.batch for item in upcoming.peek(wanted)]
        # After an epoch's last batch there are none to come, and the last ones serve again.
        for batch in self._latest:
            yield Chunk(copy.deepcopy(batch), row_count(batch) or 1)
