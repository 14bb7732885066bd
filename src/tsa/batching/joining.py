"""Makes one batch out of several of the user's loader."""

import copy
from collections.abc import Sequence
from typing import Any

from torch.utils.data import DataLoader, default_collate

from tsa.batching.rows import concatenate, shape_of
from tsa.batching.samples import pinned


class Uncollated:
    """What a rebuilt loader gives: a batch's samples, to be collated with others or alone."""

    def __init__(self, samples: Any) -> None:
        self.samples = samples


class Joiner:
    """Collates the samples of all the batches together, or else concatenates the batches.

    The first suits a collate function that pads. The second takes any iterable, and leaves the
    collating to the workers.

    Args:
        loader: the user's, or None if there are several.
        micro_batch: as the callback was given it. A size that the user has asked for is worth
            collating in the main process although the loader has workers.
    """

    def __init__(self, loader: Any, micro_batch: int | str | None) -> None:
        self.loader = loader
        self.rebuilt: DataLoader | None = None
        self._settings = self._settings_now()
        is_plain = type(loader) is DataLoader and loader.batch_sampler is not None
        self.is_exact = is_plain and loader.collate_fn is default_collate
        if (
            is_plain
            and micro_batch
            and not self.is_exact
            and (micro_batch != "auto" or not loader.num_workers)
        ):
            self.rebuilt = copy.copy(loader)
            self.rebuilt.collate_fn, self.rebuilt.pin_memory = Uncollated, False
            self.rebuilt._iterator = None
            self.is_exact = True

    def is_for(self, loader: Any) -> bool:
        """Whether it was made for this loader, as the loader is now."""
        return loader is self.loader and self._settings == self._settings_now()

    def _settings_now(self) -> list[Any]:
        return [getattr(self.loader, name, None) for name in ("collate_fn", "num_workers")]

    def joinable(self, items: Sequence[Any]) -> int:
        """How many of the first `items` can be joined. Other sizes would be weighed wrongly."""
        first = self._form(items[0])
        return next((i for i in range(1, len(items)) if self._form(items[i]) != first), len(items))

    def batch(self, items: Sequence[Any]) -> Any:
        first = items[0]
        if not isinstance(first, Uncollated):
            return first if len(items) == 1 else pinned(concatenate(items), self.loader)
        if len(items) == 1:
            joined = self.loader.collate_fn(first.samples)
        elif self._holds_samples(first):
            joined = self.loader.collate_fn([sample for item in items for sample in item.samples])
        else:
            joined = concatenate([self.loader.collate_fn(item.samples) for item in items])
        return pinned(joined, self.loader)

    def _form(self, item: Any) -> Any:
        if not isinstance(item, Uncollated):
            return shape_of(item)
        return len(item.samples) if self._holds_samples(item) else shape_of(item.samples)

    def _holds_samples(self, item: Uncollated) -> bool:
        """A data set's `__getitems__` may give a whole batch in place of a list of samples."""
        if not hasattr(self.loader.dataset, "__getitems__"):
            return True
        return type(item.samples) is list and len(item.samples) == self.loader.batch_size
