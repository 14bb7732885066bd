"""Counts, cuts and joins the samples of batches that have been collated."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten


def row_count(batch: Any) -> int | None:
    """The length of the batch's first array or list of strings, as Lightning guesses it too."""
    if isinstance(batch, Tensor | np.ndarray):
        return batch.shape[0] if batch.ndim else None
    if _is_text(batch):
        return len(batch)
    if isinstance(batch, Mapping):
        batch = batch.values()
    elif not isinstance(batch, list | tuple):
        batch = getattr(batch, "__dict__", {}).values()
        batch = [value for value in batch if isinstance(value, Tensor)]
    return next((count for part in batch if (count := row_count(part))), None)


def has_rows(batch: Any, size: int) -> bool:
    """Whether the batch is only tensors with a row for each of `size` samples."""
    leaves, _ = tree_flatten(batch)
    return all(isinstance(x, Tensor) and x.dim() > 0 and len(x) == size for x in leaves)


def cut_rows(batch: Any, start: int, stop: int) -> Any:
    leaves, structure = tree_flatten(batch)
    cut = [
        x[start:stop]
        if x.layout == torch.strided
        else x.to_sparse().index_select(0, torch.arange(start, stop, device=x.device))
        for x in leaves
    ]
    return tree_unflatten(cut, structure)


def shape_of(batch: Any) -> Hashable:
    """Equal for batches that `concatenate` can join."""
    if isinstance(batch, Tensor | np.ndarray):
        is_plain = batch.ndim and getattr(batch, "layout", None) != torch.sparse_csr
        return (tuple(batch.shape), batch.dtype) if is_plain else object()
    if _is_text(batch):
        return len(batch)
    if isinstance(batch, Mapping):
        return tuple((key, shape_of(value)) for key, value in batch.items())
    if isinstance(batch, list | tuple):
        return tuple(map(shape_of, batch))
    return None if batch is None else object()


def concatenate(batches: Sequence[Any]) -> Any:
    """What torch's default collate function would have made of all their samples."""
    first = batches[0]
    if isinstance(first, Tensor):
        return torch.cat(list(batches))
    if isinstance(first, np.ndarray):
        return np.concatenate(batches)
    if _is_text(first):
        return type(first)(text for batch in batches for text in batch)
    if isinstance(first, Mapping):
        joined: Any = copy.copy(first) if hasattr(first, "update") else {}
        joined.update({key: concatenate([batch[key] for batch in batches]) for key in first})
        return joined
    if first is None:
        return None
    columns = [concatenate(column) for column in zip(*batches, strict=True)]
    return type(first)(*columns) if hasattr(first, "_fields") else type(first)(columns)


def _is_text(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(isinstance(item, str | bytes) for item in value)
    )
