"""The samples of several collated batches, from which other batches can be made."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsa.batching.padding import Padding
from tsa.batching.rows import columns, row_count, with_columns


class Unpoolable(Exception):
    """The batches hold something other than a row for each sample, or differ in shape."""


class Pool:
    """
    Attributes:
        columns: all the rows, padded to the widest batch.
        widths: that of the widest batch, for each padding.
        lengths: for each padding, those of the rows.
        multiples: for each padding, what the user's widths are a multiple of.
    """

    def __init__(self, batches: Sequence[Any], paddings: Sequence[Padding] = ()) -> None:
        self.paddings, self._template = paddings, batches[0]
        parts = [columns(batch) for batch in batches]
        self.sizes = [row_count(batch) or 0 for batch in batches]
        try:
            widths = [[padding.width(part) for part in parts] for padding in paddings]
            self.positions = sum(int(np.dot(each, self.sizes)) for each in widths)
            lengths = [[padding.row_lengths(part) for part in parts] for padding in paddings]
            self.lengths = [torch.cat(each).numpy() for each in lengths]
            self.widths = [max(each) for each in widths]
            self.multiples = list(map(_multiple, widths, lengths))
            for part in parts:
                for padding, width in zip(paddings, self.widths, strict=True):
                    padding.resize(part, width)
            self.columns = [_joined(column, self.sizes) for column in zip(*parts, strict=True)]
        except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
            raise Unpoolable from error
        first = next((column for column in columns(batches[0]) if isinstance(column, Tensor)), None)
        self._is_pinned = first is not None and torch.cuda.is_initialized() and first.is_pinned()

    def __len__(self) -> int:
        return sum(self.sizes)

    def rounded_lengths(self, coarse: bool = False) -> np.ndarray:
        """The width that each row needs. `coarse` ones are powers of two, and so are few."""
        rounded = []
        for lengths, multiple, width in zip(self.lengths, self.multiples, self.widths, strict=True):
            # Code that squeezes, shifts or compiles takes a width of 1 for a special case.
            lengths = np.maximum(lengths, 16 if coarse else 2)
            lengths = 2 ** np.ceil(np.log2(lengths)).astype(int) if coarse else lengths
            rounded.append(np.minimum(-(-lengths // multiple) * multiple, width))
        return np.array(rounded, dtype=np.int64).reshape(len(rounded), len(self))

    def batch(self, rows: np.ndarray | None = None, widths: Sequence[int] | None = None) -> Any:
        """Those rows, or all, in the containers of the user's batches."""
        chosen = list(self.columns)
        for padding, width in zip(
            self.paddings, self.widths if widths is None else widths, strict=True
        ):
            padding.resize(chosen, int(width))
        if rows is not None:
            chosen = [_rows_of(column, rows) for column in chosen]
        if self._is_pinned:
            chosen = [c.pin_memory() if isinstance(c, Tensor) else c for c in chosen]
        return with_columns(self._template, chosen)


def _joined(column: Sequence[Any], sizes: Sequence[int]) -> Any:
    first = column[0]
    if isinstance(first, bool | int | float | str | None) and all(x == first for x in column):
        return first
    is_rows = isinstance(first, Tensor | np.ndarray | list | tuple)
    if not is_rows or [len(x) for x in column] != list(sizes):
        raise Unpoolable
    if isinstance(first, Tensor):
        return torch.cat(list(column))
    if isinstance(first, np.ndarray):
        return np.concatenate(column)
    return type(first)(item for part in column for item in part)


def _rows_of(column: Any, rows: np.ndarray) -> Any:
    if isinstance(column, Tensor):
        return column.index_select(0, torch.from_numpy(rows).to(column.device)).contiguous()
    if isinstance(column, np.ndarray):
        return column[rows]
    return type(column)(column[row] for row in rows) if isinstance(column, list | tuple) else column


def _multiple(widths: Sequence[int], lengths: Sequence[Tensor]) -> int:
    """The model may rely on it, and a GPU is faster for it."""
    if any(width % 8 for width in widths):
        return 1
    slack = max(width - int(each.max()) for width, each in zip(widths, lengths, strict=True))
    larger = (m for m in (8, 16, 32, 64, 128) if slack < m and not any(w % m for w in widths))
    return next(larger, 8) if len(set(widths)) > 1 else 8
