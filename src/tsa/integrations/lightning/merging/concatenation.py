"""Decide which collated batches may share a forward pass, and concatenate them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsa.batches import columns, mapped, row_count


def matching_count(batches: Sequence[Any]) -> int:
    """Return how many batches in a row have the structure, the shapes and the task of the first.

    A column with one value throughout a batch may be read from the first row alone, as the name of
    a task or a language is. So batches in which it has two such values stay apart.
    """
    first, rows = columns(batches[0]), row_count(batches[0])
    if not all(_is_setting(x) or _rows(x) == rows for x in first.values()):
        return 1
    form = _form(first)
    tags = {name: x for name, x in first.items() if not _is_setting(x) and _is_uniform(x)}
    for count, other in enumerate(map(columns, batches[1:]), 1):
        if _form(other) != form or any(
            _is_uniform(other[name]) and not _equal(x, other[name]) for name, x in tags.items()
        ):
            return count
    return len(batches)


def concatenated(batches: Sequence[Any]) -> Any:
    """Return matching batches as one, in the containers of the first."""
    return mapped(_joined, *batches)


def _joined(first: Any, *others: Any) -> Any:
    if isinstance(first, Tensor):
        joined = torch.cat([first, *others])
        return joined.pin_memory() if torch.cuda.is_initialized() and first.is_pinned() else joined
    if isinstance(first, np.ndarray):
        return np.concatenate([first, *others])
    return first if _is_setting(first) else type(first)(x for c in (first, *others) for x in c)


def _is_setting(column: Any) -> bool:
    return isinstance(column, int | float | str | None)


def _rows(column: Any) -> int:
    if isinstance(column, Tensor) and (column.is_nested or column.layout != torch.strided):
        return len(column) if column.is_sparse else -1
    has_rows = isinstance(column, list | tuple) or getattr(column, "ndim", 0) > 0
    return len(column) if has_rows and isinstance(column, Tensor | np.ndarray | Sequence) else -1


def _form(columns: dict[Any, Any]) -> dict[Any, Any]:
    def form(x: Any) -> Any:
        if isinstance(x, Tensor | np.ndarray) and _rows(x) > 0:
            return x.shape, x.dtype if isinstance(x, Tensor) else x.dtype.kind
        return x if _is_setting(x) else _rows(x)

    return {name: (type(x), form(x)) for name, x in columns.items()}


def _is_uniform(column: Any) -> bool:
    if not isinstance(column, Tensor):
        return all(np.array_equal(row, column[0]) for row in column)
    if column.is_sparse or (len(column) == 1 and column.is_floating_point()):
        return False
    return torch.equal(column, column[:1].expand_as(column))


def _equal(one: Any, other: Any) -> bool:
    return torch.equal(one, other) if isinstance(one, Tensor) else np.array_equal(one, other)
