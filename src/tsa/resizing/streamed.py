"""Read batches of any size from an iterable data set."""

import copy
from collections import deque
from collections.abc import Iterator
from itertools import cycle, islice
from typing import Any

import torch
from torch.utils.data import DataLoader
from torch.utils.data._utils.pin_memory import pin_memory

from tsa.batches import stated_length
from tsa.errors import InputError
from tsa.resizing.layout import Chunk, Layout
from tsa.resizing.order import Cursor
from tsa.resizing.samples import STREAM_SAMPLE, Samples
from tsa.seeds import derive_seed, seed_globals


class StreamedSamples(Samples):
    """Read single samples through the user's workers, and collate them here.

    What was read ahead is kept, so a new size costs nothing. Going to another cursor, as
    resuming does, reads its epoch again from the start. Every rank reads the whole stream.
    An epoch ends where the stream does, or at the length that it states.
    """

    def __init__(self, loader: DataLoader, seed: int) -> None:
        super().__init__(loader, seed)
        self.size = stated_length(loader.dataset)
        self._position: Cursor | None = None
        self._blocks: Iterator[list[Any]] | None = None
        self._waiting: deque[Any] = deque()
        self._latest: list[Any] = []

    def chunks(self, cursor: Cursor, batch_size: int, layout: Layout) -> Iterator[Chunk]:
        self.go_to(cursor)
        read = 0
        for piece in layout.pieces(batch_size):
            samples = self._take(piece.round_stop - read, may_end=read > 0)
            seed_globals(derive_seed(self.seed, "collate", cursor.samples + piece.start))
            batch = self.loader.collate_fn(samples[piece.start - read : piece.stop - read])
            is_pinned = self.loader.pin_memory and torch.cuda.is_available()
            read = piece.round_stop
            yield Chunk(pin_memory(batch) if is_pinned else batch, piece.counted)

    def after(self, cursor: Cursor, batch_size: int) -> Cursor:
        return self._position or cursor

    def ends_pass(self, cursor: Cursor, batch_size: int) -> bool:
        return self.after(cursor, batch_size).shuffle > cursor.shuffle

    def draw(self, count: int | None, key: str, layout: Layout) -> Iterator[Chunk]:
        stream = (sample for block in self._read_pass(key) for sample in block)
        return self._collated(list(islice(stream, count or STREAM_SAMPLE)), layout)

    def glimpse(self, count: int | None, key: str, layout: Layout) -> Iterator[Chunk]:
        if self._position is None:
            return self.draw(count, key, layout)
        count = count or STREAM_SAMPLE
        self._read_ahead(count)
        return self._collated(copy.deepcopy(list(islice(self._waiting, count))), layout)

    def close(self) -> None:
        self._position, self._blocks = None, None
        self._waiting.clear()

    def go_to(self, cursor: Cursor) -> None:
        if self._position == cursor:
            return
        self.close()
        self._position = Cursor(cursor.samples - cursor.offset, cursor.shuffle, 0)
        for _ in range(cursor.offset):
            self._next_sample()
        if self._position != cursor:
            raise InputError(
                f"The iterable data set now ends before sample {cursor.offset} of an epoch, where "
                "the checkpoint was taken. Resume with the data that the run had."
            )

    def _take(self, count: int, may_end: bool) -> list[Any]:
        """Return the next samples. A stream that can be read only once is padded with repeats."""
        samples: list[Any] = []
        while len(samples) < count:
            try:
                samples.append(self._next_sample())
            except EmptyStream:
                if not (samples or may_end):
                    raise
                self._blocks = None
                repeats = cycle(self._latest + samples)
                samples += [copy.deepcopy(x) for x in islice(repeats, count - len(samples))]
        self._latest = samples
        return samples

    def _collated(self, samples: list[Any], layout: Layout) -> Iterator[Chunk]:
        for piece in layout.pieces(len(samples)):
            yield Chunk(self.loader.collate_fn(samples[piece.start : piece.stop]), piece.counted)

    def _read_ahead(self, count: int) -> None:
        assert self._position is not None
        if self._blocks is None:
            if hasattr(self.loader.dataset, "set_epoch"):
                self.loader.dataset.set_epoch(self._position.shuffle)
            self._blocks = self._read_pass(self._position.shuffle)
        while len(self._waiting) < count and (block := next(self._blocks, None)):
            self._waiting.extend(block)

    def _next_sample(self) -> Any:
        assert self._position is not None
        samples, shuffle, offset = self._position
        # Looking ahead tells the step that holds an epoch's last sample that it ends the epoch.
        self._read_ahead(2)
        sample = self._waiting.popleft()
        if self._waiting:
            self._position = Cursor(samples + 1, shuffle, offset + 1)
        else:
            self.size, self._blocks = offset + 1, None
            self._position = Cursor(samples + 1, shuffle + 1, 0)
        return sample

    def _read_pass(self, key: int | str) -> Iterator[list[Any]]:
        """Yield lists of samples, in the order in which the user's loader would batch them."""
        seed_globals(derive_seed(self.seed, key))
        blocks = iter(self.new_loader(self.loader.dataset, key, batch_size=self.loader.batch_size))
        left, number = stated_length(self.loader.dataset), 0
        seed_globals(derive_seed(self.seed, key, number))
        while block := next(blocks, None):
            yield block[:left]
            if left is not None and (left := left - len(block)) <= 0:
                return
            number += 1
            seed_globals(derive_seed(self.seed, key, number))
        if not number:
            raise EmptyStream(
                "The iterable data set gave no samples. For a further epoch, each call of its "
                "__iter__ must start a new one. A stream that can be read only once needs "
                "max_epochs=1, or keep_recipe=True."
            )


class EmptyStream(InputError):
    """A new epoch over a stream was empty."""
