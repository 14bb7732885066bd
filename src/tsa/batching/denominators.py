"""What a mean loss may divide by: samples, tokens, or labels that are not ignored."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tsa.batching.padding import Padding, differs
from tsa.batching.rows import columns, row_count

IGNORED_LABEL = -100


class Denominator(NamedTuple):
    """
    Attributes:
        column: None counts the samples.
        fill: the column's value that does not count. None adds up a column of lengths.
        skipped: 1 where the first position does not count, as in a causal language model.
    """

    column: int | None = None
    axis: int = 1
    fill: float | None = None
    skipped: int = 0

    def by_row(self, batch: Any) -> Tensor:
        if self.column is None:
            return torch.ones(row_count(batch) or 1, dtype=torch.int64)
        column = columns(batch)[self.column]
        if self.fill is None:
            return column - self.skipped
        column = column[:, None] if column.dim() == 1 else column
        return differs(column, self.axis, self.fill)[:, self.skipped :].sum(1)

    def count(self, batch: Any) -> int:
        return int(self.by_row(batch).sum())


def denominators(batch: Any, paddings: Sequence[Padding]) -> list[Denominator]:
    """All that the loss of such a batch might divide by, the likelier of equal ones first."""
    found = [
        (index, 1, IGNORED_LABEL)
        for index, column in enumerate(columns(batch))
        if isinstance(column, Tensor)
        and column.dtype in (torch.int32, torch.int64)
        and bool((column == IGNORED_LABEL).any())
    ]
    others: list[Any] = [(column, 1, None) for padding in paddings for column in padding.lengths]
    filled = [m for padding in paddings for m in padding.members if m.fill is not None]
    # A mask comes before the tokens, some of which may equal the fill.
    others += sorted(filled, key=lambda m: float(columns(batch)[m.column].float().abs().max()) > 1)
    return [Denominator()] + [
        Denominator(column, axis, fill, skipped)
        for column, axis, fill in [*found, *others]
        for skipped in (0, 1)
    ]
