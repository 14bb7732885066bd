"""Read batches of any size from a map-style data set."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch.utils.data import (
    DataLoader,
    Dataset,
    Subset,
    TensorDataset,
    default_collate,
    get_worker_info,
)

from tsa.resizing.layout import Chunk, Layout
from tsa.resizing.order import Cursor, EndlessOrder, Order
from tsa.resizing.samples import STREAM_SAMPLE, Samples
from tsa.seeds import derive_seed, seed_globals


class Request(NamedTuple):
    """The indices of one chunk. Its samples are seeded by `key` and their numbers from `first`."""

    indices: Any
    key: str
    first: int


class ChunkReader(Dataset):
    """A data set whose items are whole chunks of the user's data set.

    Each sample has a separate seed, so its augmentation does not depend on the worker, the rank,
    the micro-batch or a restart.
    """

    def __init__(self, loader: DataLoader, seed: int) -> None:
        dataset: Any = loader.dataset
        self.dataset, self.collate, self.seed = dataset, loader.collate_fn, seed
        self.worker_init = loader.worker_init_fn
        self.gathers = self.collate is default_collate and (
            type(dataset) is TensorDataset
            or (callable(getattr(dataset, "gather", None)) and not torch.is_tensor(dataset))
        )
        inner = dataset
        while isinstance(inner, Subset):
            inner = inner.dataset
        self.loads_many = callable(getattr(inner, "__getitems__", None))

    def __getitem__(self, request: Request) -> Any:
        if self.gathers:
            indices = torch.as_tensor(request.indices)
            if type(self.dataset) is TensorDataset:
                return [t.index_select(0, indices.to(t.device)) for t in self.dataset.tensors]
            return self.dataset.gather(indices)
        if self.loads_many:
            seed_globals(derive_seed(self.seed, request.key, request.first))
            return self.collate(self.dataset.__getitems__(request.indices.tolist()))
        samples = []
        for number, index in enumerate(request.indices.tolist(), request.first):
            seed_globals(derive_seed(self.seed, request.key, number))
            samples.append(self.dataset[index])
        return self.collate(samples)

    @staticmethod
    def start_worker(worker_id: int) -> None:
        """Put the user's data set in the worker's info, and call the user's `worker_init_fn`."""
        info: Any = get_worker_info()
        reader = info.dataset
        object.__setattr__(info, "dataset", reader.dataset)
        if reader.worker_init is not None:
            reader.worker_init(worker_id)


class IndexedSamples(Samples):
    """Read through a DataLoader that is rebuilt at the cursor whenever the size changes.

    Workers read ahead on the guess that the size will stay. When it does not, what they read is
    dropped. They are kept alive across rebuilds, because starting them takes about 0.1 s.
    """

    def __init__(self, loader: DataLoader, seed: int, sampler: Any) -> None:
        super().__init__(loader, seed)
        endless = getattr(loader.dataset, "endless", False)
        self.order = EndlessOrder(seed) if endless else Order(sampler, seed)
        self.size = self.order.size
        self.reader = ChunkReader(loader, seed)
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
        requests = self._requests_from(cursor, batch_size, layout)
        if not (self.loader.num_workers or self.loader.pin_memory):
            self._loaded = map(self.reader.__getitem__, requests)
            return
        # A tensor would travel to a worker through a shared-memory file of its own.
        self._requests.upcoming = (r._replace(indices=r.indices.numpy()) for r in requests)
        if self._rebuilt is None:
            self._rebuilt = self._loader(self._requests, persistent=self.loader.num_workers > 0)
        self._loaded = iter(self._rebuilt)

    def _requests_from(self, cursor: Cursor, batch_size: int, layout: Layout) -> Iterator[Request]:
        """Yield this rank's chunks of all the batches from `cursor` on."""
        while True:
            for piece in layout.pieces(batch_size):
                indices = self.order.take(cursor, batch_size, piece.start, piece.stop)
                yield Request(indices, "train", cursor.samples + piece.start)
            cursor = self.order.after(cursor, batch_size)

    def _loader(self, requests: Iterable[Request], persistent: bool) -> DataLoader:
        return self.new_loader(
            self.reader,
            "workers",
            batch_size=None,
            sampler=requests,
            pin_memory=self.loader.pin_memory,
            persistent_workers=persistent,
            worker_init_fn=ChunkReader.start_worker,
        )


class _Requests:
    """A sampler whose content can be swapped between two iterations of one DataLoader."""

    upcoming: Iterator[Request]

    def __iter__(self) -> Iterator[Request]:
        return self.upcoming
