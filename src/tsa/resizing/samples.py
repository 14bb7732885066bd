"""The interfaces through which training and the probes read the user's data."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from torch.utils.data import DataLoader

from tsa.resizing.layout import Chunk, Layout
from tsa.resizing.order import Cursor
from tsa.seeds import seeded_generator

STREAM_SAMPLE = 4096
_WORKER_SETTINGS = "num_workers timeout worker_init_fn multiprocessing_context prefetch_factor"


class Draws(ABC):
    """Samples to measure with, apart from training.

    Attributes:
        size: the samples in one epoch, if that is known.
    """

    size: int | None

    def __init__(self, loader: DataLoader, seed: int) -> None:
        self.loader = loader
        self.seed = seed

    @abstractmethod
    def draw(self, count: int | None, key: str, layout: Layout) -> Iterator[Chunk]:
        """Yield this rank's chunks of up to `count` samples that `key` picks.

        None asks for the whole set; a stream gives `STREAM_SAMPLE` samples instead.
        """

    def glimpse(self, count: int | None, key: str, layout: Layout) -> Iterator[Chunk]:
        """Yield any `count` samples, without using up those of a stream."""
        return self.draw(count, key, layout)

    def close(self) -> None:
        """Stop any workers."""
        return


class Samples(Draws):
    """The samples behind a user's DataLoader, in batches of any size from any cursor."""

    @abstractmethod
    def chunks(self, cursor: Cursor, batch_size: int, layout: Layout) -> Iterator[Chunk]:
        """Yield this rank's chunks of the batch at `cursor`."""

    @abstractmethod
    def after(self, cursor: Cursor, batch_size: int) -> Cursor:
        """Return where the next batch starts. For a stream, read the chunks first."""

    @abstractmethod
    def ends_pass(self, cursor: Cursor, batch_size: int) -> bool:
        """Return True if the batch holds the last sample of an epoch, as far as is known."""

    def go_to(self, cursor: Cursor) -> None:
        """Move to `cursor`, so that `glimpse` looks ahead from there."""
        return

    def start_epoch(self) -> None:
        """Pick up what the user's hooks have changed before an epoch."""
        return

    def new_loader(self, dataset: Any, key: int | str, **options: Any) -> DataLoader:
        """Return a loader that has the user's worker settings, and does not collate."""
        options = {name: getattr(self.loader, name) for name in _WORKER_SETTINGS.split()} | options
        generator = seeded_generator(self.seed, key)
        return DataLoader(dataset, collate_fn=_identity, generator=generator, **options)


def _identity(value: Any) -> Any:
    # Workers cannot be sent a lambda.
    return value
