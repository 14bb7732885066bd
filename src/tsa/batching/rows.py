"""Counts and cuts the samples of a collated batch, and takes it apart into columns."""

import copy
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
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


def columns(batch: Any) -> list[Any]:
    """What the batch's dicts, tuples and dataclasses hold: tensors, lists of strings and so on."""
    parts = _parts(batch)
    return [batch] if parts is None else [column for part in parts for column in columns(part)]


def with_columns(batch: Any, new: Sequence[Any]) -> Any:
    """A batch of the same containers as `batch`, with other columns."""
    return _rebuilt(batch, iter(new))


def _parts(batch: Any) -> list[Any] | None:
    if isinstance(batch, Mapping):
        return list(batch.values())
    if isinstance(batch, list | tuple):
        is_column = batch and all(isinstance(item, str | bytes | int | float) for item in batch)
        return None if is_column else list(batch)
    if dataclasses.is_dataclass(batch):
        return [getattr(batch, field.name) for field in dataclasses.fields(batch)]
    return None


def _rebuilt(batch: Any, new: Iterator[Any]) -> Any:
    if (old := _parts(batch)) is None:
        return next(new)
    parts = [_rebuilt(part, new) for part in old]
    if isinstance(batch, list | tuple):
        return type(batch)(*parts) if hasattr(batch, "_fields") else type(batch)(parts)
    if isinstance(batch, Mapping):
        rebuilt: Any = copy.copy(batch) if hasattr(batch, "update") else {}
        for key, part in zip(list(batch), parts, strict=True):
            rebuilt[key] = part
        if getattr(rebuilt, "_encodings", None):
            # A BatchEncoding's record of the texts would be that of other rows.
            rebuilt._encodings = None
        return rebuilt
    rebuilt = copy.copy(batch)
    for field, part in zip(dataclasses.fields(batch), parts, strict=True):
        object.__setattr__(rebuilt, field.name, part)
    return rebuilt


def _is_text(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(isinstance(item, str | bytes) for item in value)
    )
