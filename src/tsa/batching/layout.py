"""How one batch is cut into micro-batches and shared among processes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple


class Piece(NamedTuple):
    """The samples of a batch, from `start` up to `stop`, that one process takes in one round.

    Attributes:
        counted: how many of them count. It is 0 for a stand-in: DDP needs a forward and a
            backward pass from every process, so one with no share runs a sample of weight zero.
        round_stop: where the pieces of all processes in this round end.
    """

    start: int
    stop: int
    counted: int
    round_stop: int


class Chunk(NamedTuple):
    """A loaded piece."""

    batch: Any
    counted: int


@dataclass(frozen=True)
class Layout:
    """Cuts a batch into pieces of nearly one size, and deals them out in rounds.

    Even pieces spare BatchNorm a last one with a single sample. Every process gets the same
    number of them, so collective calls inside a model stay in step.

    >>> [piece[:3] for piece in Layout(micro_batch=4).pieces(9)]
    [(0, 3, 3), (3, 6, 3), (6, 9, 3)]
    """

    micro_batch: int
    rank: int = 0
    processes: int = 1

    def rounds(self, batch_size: int) -> int:
        return -(-batch_size // (self.micro_batch * self.processes))

    def pieces(self, batch_size: int) -> Iterator[Piece]:
        count = self.rounds(batch_size) * self.processes
        size, longer = divmod(batch_size, count)
        for first in range(0, count, self.processes):
            round_start, start, stop, round_stop = (
                index * size + min(index, longer)
                for index in (
                    first,
                    first + self.rank,
                    first + self.rank + 1,
                    first + self.processes,
                )
            )
            if start < stop:
                yield Piece(start, stop, stop - start, round_stop)
            else:
                yield Piece(round_start, round_start + 1, 0, round_stop)
