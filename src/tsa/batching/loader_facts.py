"""What can be known of any kind of loader without reading from it."""

from collections.abc import Sequence
from typing import Any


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
