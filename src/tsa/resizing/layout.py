"""Split a batch into micro-batches, and divide them among ranks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple


class Piece(NamedTuple):
    """The samples of a batch, from `start` up to `stop`, that one rank takes in one round.

    Attributes:
        counted: how many of them count. DDP needs a backward pass from every rank, so one that
            has no samples runs a dummy, for which this is 0.
        round_stop: where the pieces of all ranks in this round end.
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
    """Cut a batch into pieces of nearly one size, and deal them out in rounds.

    Even pieces spare BatchNorm a last one with a single sample. Every rank gets the same
    number of them, so collective calls inside a model stay in step.

    >>> [piece[:3] for piece in Layout(micro_batch=4).pieces(9)]
    [(0, 3, 3), (3, 6, 3), (6, 9, 3)]

    With `whole`, the pieces have exactly `micro_batch` samples, and the last takes the rest too.

    >>> [piece[:3] for piece in Layout(micro_batch=4, whole=True).pieces(14)]
    [(0, 4, 4), (4, 8, 4), (8, 14, 6)]
    """

    micro_batch: int
    rank: int = 0
    processes: int = 1
    whole: bool = False

    def rounds(self, batch_size: int) -> int:
        full, rest = divmod(batch_size, self.micro_batch * self.processes)
        return max(1, full) if self.whole else full + (rest > 0)

    def pieces(self, batch_size: int) -> Iterator[Piece]:
        count = self.rounds(batch_size) * self.processes
        full = count - self.processes if self.whole else 0
        size, longer = divmod(batch_size - full * self.micro_batch, count - full)

        def edge(index: int) -> int:
            even = max(0, index - full)
            return (index - even) * self.micro_batch + even * size + min(even, longer)

        for first in range(0, count, self.processes):
            start, stop = edge(first + self.rank), edge(first + self.rank + 1)
            round_stop = edge(first + self.processes)
            if start < stop:
                yield Piece(start, stop, stop - start, round_stop)
            else:
                yield Piece(edge(first), edge(first) + 1, 0, round_stop)
