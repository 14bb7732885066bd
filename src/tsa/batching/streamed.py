"""Batches of any size from an iterable data set."""

from collections import deque
from collections.abc import Iterator, Sized
from itertools import count as count_from
from itertools import islice
from typing import Any

from torch.utils.data import DataLoader

from tsa.batching.chunk_reader import as_is
from tsa.batching.layout import Chunk, Layout
from tsa.batching.order import Cursor
from tsa.batching.samples import STREAM_SAMPLE, Samples
from tsa.batching.seeds import derive_seed, seed_globals, seeded_generator
from tsa.errors import InputError


class StreamedSamples(Samples):
    """Reads single samples through the user's workers, and collates them here.

    What was read ahead is kept, so a new size costs nothing. Going to another cursor, as
    resuming does, reads its pass again from the start. Every process reads the whole stream.
    """

    def __init__(self, loader: DataLoader, seed: int) -> None:
        super().__init__(loader, seed)
        try:
            self.size = len(loader.dataset) if isinstance(loader.dataset, Sized) else None
        except (TypeError, NotImplementedError):
            self.size = None
        self._position: Cursor | None = None
        self._blocks: Iterator[list[Any]] | None = None
        self._waiting: deque[Any] = deque()

    def chunks(self, cursor: Cursor, batch_size: int, layout: Layout) -> Iterator[Chunk]:
        if self._position != cursor:
            self._seek(cursor)
        read = 0
        for piece in layout.pieces(batch_size):
            samples = [self._next_sample() for _ in range(piece.round_stop - read)]
            own = samples[piece.start - read : piece.stop - read]
            read = piece.round_stop
            seed_globals(derive_seed(self.seed, "collate", cursor.samples + piece.start))
            yield Chunk(self.loader.collate_fn(own), piece.counted)

    def after(self, cursor: Cursor, batch_size: int) -> Cursor:
        return self._position or cursor

    def ends_pass(self, cursor: Cursor, batch_size: int) -> bool:
        return self.after(cursor, batch_size).shuffle > cursor.shuffle

    def draw(self, count: int | None, key: str, layout: Layout) -> Iterator[Chunk]:
        stream = (sample for block in self._read_pass(key) for sample in block)
        samples = list(islice(stream, count or STREAM_SAMPLE))
        for piece in layout.pieces(len(samples)):
            yield Chunk(self.loader.collate_fn(samples[piece.start : piece.stop]), piece.counted)

    def close(self) -> None:
        self._position, self._blocks = None, None
        self._waiting.clear()

    def _seek(self, cursor: Cursor) -> None:
        self.close()
        self._position = Cursor(cursor.samples - cursor.offset, cursor.shuffle, 0)
        for _ in range(cursor.offset):
            self._next_sample()
        if self._position != cursor:
            raise InputError(
                f"The iterable data set now ends before sample {cursor.offset} of a pass, where "
                "the checkpoint was taken. Resume with the data that the run had."
            )

    def _next_sample(self) -> Any:
        assert self._position is not None
        samples, shuffle, offset = self._position
        if self._blocks is None:
            if hasattr(self.loader.dataset, "set_epoch"):
                self.loader.dataset.set_epoch(shuffle)
            self._blocks = self._read_pass(shuffle)
            self._waiting.extend(next(self._blocks))
        sample = self._waiting.popleft()
        # Looking ahead tells the step that holds a pass's last sample that it ends the epoch.
        if not self._waiting:
            self._waiting.extend(next(self._blocks, ()))
        if self._waiting:
            self._position = Cursor(samples + 1, shuffle, offset + 1)
        else:
            self.size, self._blocks = offset + 1, None
            self._position = Cursor(samples + 1, shuffle + 1, 0)
        return sample

    def _read_pass(self, key: int | str) -> Iterator[list[Any]]:
        """Lists of samples, in the order in which the user's loader would batch them."""
        seed_globals(derive_seed(self.seed, key))
        blocks = iter(
            DataLoader(
                self.loader.dataset,
                batch_size=self.loader.batch_size,
                collate_fn=as_is,
                generator=seeded_generator(self.seed, key),
                **self.worker_settings(),
            )
        )
        for number in count_from():
            seed_globals(derive_seed(self.seed, key, number))
            if block := next(blocks, None):
                yield block
            elif number:
                return
            else:
                raise InputError(
                    "The iterable data set gave no samples. Each call of its __iter__ must start "
                    "a new pass."
                )
