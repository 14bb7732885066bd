"""Counts and cuts the samples of a loader's batches, and takes a batch apart into columns."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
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


def stated_batch_size(loaders: Sequence[Any]) -> int | None:
    """That of the first loader, which Lightning too takes for the size of a combined batch."""
    loader = loaders[0]
    for owner in (loader, getattr(loader, "batch_sampler", None)):
        if type(size := getattr(owner, "batch_size", None)) is int and size > 0:
            return size
    return None


def stated_length(loader: Any) -> int | None:
    try:
        return len(loader)
    except (TypeError, NotImplementedError):
        return None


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


def columns(batch: Any, path: tuple[Any, ...] = ()) -> dict[Any, Any]:
    """What the batch's dicts, tuples and dataclasses hold, each under the keys that lead to it."""
    if (parts := _parts(batch)) is None:
        return {path: batch}
    found: dict[Any, Any] = {}
    for key, part in parts.items():
        found |= columns(part, (*path, type(batch), key))
    return found


def mapped(function: Callable[..., Any], batch: Any, *others: Any) -> Any:
    """In the containers of `batch`, `function` of each column and of its namesakes in `others`."""
    if (old := _parts(batch)) is None:
        return function(batch, *others)
    theirs = [_parts(other) or {} for other in others]
    parts = {key: mapped(function, x, *(each[key] for each in theirs)) for key, x in old.items()}
    if isinstance(batch, list | tuple):
        return getattr(batch, "_make", type(batch))(parts.values())
    if isinstance(batch, Mapping):
        rebuilt: Any = copy.copy(batch) if hasattr(batch, "update") else {}
        for key, part in parts.items():
            rebuilt[key] = part
        if others and getattr(rebuilt, "_encodings", None):
            # A BatchEncoding's record of the texts would be that of other rows.
            rebuilt._encodings = None
        return rebuilt
    rebuilt = copy.copy(batch)
    for name, part in parts.items():
        object.__setattr__(rebuilt, name, part)
    return rebuilt


def _parts(batch: Any) -> dict[Any, Any] | None:
    if isinstance(batch, Tensor):
        return None
    if isinstance(batch, Mapping):
        return dict(batch)
    if isinstance(batch, list | tuple):
        is_column = batch and all(isinstance(item, str | bytes | int | float) for item in batch)
        return None if is_column else dict(enumerate(batch))
    if dataclasses.is_dataclass(batch):
        return {field.name: getattr(batch, field.name) for field in dataclasses.fields(batch)}
    return None


def _is_text(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(isinstance(item, str | bytes) for item in value)
    )
