"""Batches of any size from a map-style data set."""

from collections.abc import Iterable, Iterator
from typing import Any

from torch.utils.data import DataLoader

from tsa.resizing.chunk_reader import ChunkReader, Request, as_is
from tsa.resizing.layout import Chunk, Layout
from tsa.resizing.order import Cursor, EndlessOrder, Order
from tsa.resizing.samples import STREAM_SAMPLE, Samples
from tsa.seeds import seeded_generator


class IndexedSamples(Samples):
    """Reads through a DataLoader that is rebuilt at the cursor whenever the size changes.

    Workers read ahead on the guess that the size will stay. When it does not, what they read is
    dropped. They are kept alive across rebuilds, because starting them takes about 0.1 s.
    """

    def __init__(self, loader: DataLoader, seed: int, sampler: Any) -> None:
        super().__init__(loader, seed)
        endless = getattr(loader.dataset, "endless", False)
        self.order = EndlessOrder(seed) if endless else Order(sampler, seed)
        self.size = self.order.size
        self.reader = ChunkReader(loader.dataset, loader.collate_fn, seed, loader.worker_init_fn)
        self._needs_loader = loader.num_workers > 0 or loader.pin_memory
        self._requests = _Requests()
        self._rebuilt: DataLoader | None = None
        self._loaded: Iterator[Any] = iter(())
        self._expected: tuple[Cursor, int, Layout] | None = None

    def chunks(self, cursor: Cursor, batch_size: int, layout: Layout) -> Iterator[Chunk]:
        if self._expected != (cursor, batch_size, layout):
            self._rebuild(cursor, batch_size, layout)
        self._expected = None
        for piece in layout.pieces(batch_size):
            batch = next(self._loaded)
            if piece.round_stop == batch_size:
                self._expected = (self.after(cursor, batch_size), batch_size, layout)
            yield Chunk(batch, piece.counted)

    def after(self, cursor: Cursor, batch_size: int) -> Cursor:
        return self.order.after(cursor, batch_size)

    def ends_pass(self, cursor: Cursor, batch_size: int) -> bool:
        return self.size is not None and cursor.offset + batch_size >= self.size

    def draw(self, count: int | None, key: str, layout: Layout) -> Iterator[Chunk]:
        indices = self.order.draw(count or self.size or STREAM_SAMPLE, key)
        pieces = list(layout.pieces(len(indices)))
        requests = [Request(indices[p.start : p.stop].numpy(), key, p.start) for p in pieces]
        # A data set that opens its files in the workers must not be read in the main process.
        batches: Iterable[Any] = (
            self._loader(requests, persistent=False)
            if self.loader.num_workers
            else map(self.reader.__getitem__, requests)
        )
        for batch, piece in zip(batches, pieces, strict=True):
            yield Chunk(batch, piece.counted)

    def start_epoch(self) -> None:
        if self.order.refresh():
            self.size, self._expected = self.order.size, None
        # New workers see what was changed in the data set between epochs, as the user's would.
        if self.loader.num_workers and not self.loader.persistent_workers:
            self.close()

    def close(self) -> None:
        # Workers stop when the last reference to their iterator goes.
        self._rebuilt, self._loaded, self._expected = None, iter(()), None

    def _rebuild(self, cursor: Cursor, batch_size: int, layout: Layout) -> None:
        requests = _requests_from(self.order, cursor, batch_size, layout)
        if not self._needs_loader:
            self._loaded = map(self.reader.__getitem__, requests)
            return
        # A tensor would travel to a worker through a shared-memory file of its own.
        self._requests.upcoming = (r._replace(indices=r.indices.numpy()) for r in requests)
        if self._rebuilt is None:
            self._rebuilt = self._loader(self._requests, persistent=self.loader.num_workers > 0)
        self._loaded = iter(self._rebuilt)

    def _loader(self, requests: Iterable[Request], persistent: bool) -> DataLoader:
        return DataLoader(
            self.reader,
            batch_size=None,
            sampler=requests,
            collate_fn=as_is,
            pin_memory=self.loader.pin_memory,
            persistent_workers=persistent,
            generator=seeded_generator(self.seed, "workers"),
            **{**self.worker_settings(), "worker_init_fn": ChunkReader.start_worker},
        )


class _Requests:
    """A sampler whose content can be swapped between two iterations of one DataLoader."""

    upcoming: Iterator[Request]

    def __iter__(self) -> Iterator[Request]:
        return self.upcoming


def _requests_from(
    order: Order | EndlessOrder, cursor: Cursor, batch_size: int, layout: Layout
) -> Iterator[Request]:
    """This process's chunks of batch after batch of one size, without end."""
    while True:
        for piece in layout.pieces(batch_size):
            indices = order.take(cursor, batch_size, piece.start, piece.stop)
            yield Request(indices, "train", cursor.samples + piece.start)
        cursor = order.after(cursor, batch_size)
