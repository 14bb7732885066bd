"""What training and measuring ask of the user's data, whatever kind it is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader
from torch.utils.data._utils.pin_memory import pin_memory

from tsa.resizing.layout import Chunk, Layout
from tsa.resizing.order import Cursor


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
        """This process's chunks of up to `count` samples that `key` picks.

        None asks for the whole set; a stream gives `STREAM_SAMPLE` samples instead.
        """

    def glimpse(self, count: int | None, key: str, layout: Layout) -> Iterator[Chunk]:
        """As `draw`, where any samples will do. It takes none from a stream that is read once."""
        return self.draw(count, key, layout)

    def close(self) -> None:
        """Stop any workers."""
        return


class Samples(Draws):
    """The samples behind a user's DataLoader, in batches of any size from any cursor."""

    @abstractmethod
    def chunks(self, cursor: Cursor, batch_size: int, layout: Layout) -> Iterator[Chunk]:
        """This process's chunks of the batch at `cursor`."""

    @abstractmethod
    def after(self, cursor: Cursor, batch_size: int) -> Cursor:
        """Where the next batch starts. For a stream it is known once the chunks were read."""

    @abstractmethod
    def ends_pass(self, cursor: Cursor, batch_size: int) -> bool:
        """Whether the batch holds the last sample of an epoch, as far as is known."""

    def go_to(self, cursor: Cursor) -> None:
        """Called before the first batch, and before any `glimpse`."""
        return

    def start_epoch(self) -> None:
        """Called before the first batch of each epoch, after the user's hooks."""
        return

    def worker_settings(self) -> dict[str, Any]:
        """The arguments that carry over from the user's loader to each rebuilt one."""
        names = (
            "num_workers",
            "timeout",
            "worker_init_fn",
            "multiprocessing_context",
            "prefetch_factor",
        )
        return {name: getattr(self.loader, name) for name in names}


STREAM_SAMPLE = 4096


def pinned(batch: Any, loader: Any) -> Any:
    """A batch that was collated outside its loader, in pinned memory if the loader's would be."""
    is_wanted = getattr(loader, "pin_memory", False) and torch.cuda.is_available()
    return pin_memory(batch) if is_wanted else batch
