"""The order of a map-style data set's samples: epoch after epoch, decided by the seed alone."""

from collections.abc import Sized
from typing import Any, NamedTuple

import torch
from torch.utils.data import (
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
)

from tsa.errors import InputError
from tsa.seeds import derive_seed, kept_random_state, seed_globals, seeded_generator


class Cursor(NamedTuple):
    """Where the next batch starts: after `samples` in all, at `offset` in the epoch `shuffle`."""

    samples: int = 0
    shuffle: int = 0
    offset: int = 0


class Order:
    """Epochs in the order of the user's sampler, laid end to end.

    Attributes:
        size: the samples in one epoch.
        is_permutation: whether every epoch holds the same samples, each once.
    """

    def __init__(self, sampler: Any, seed: int) -> None:
        self.seed = seed
        self.sampler = _undistributed(sampler)
        if not isinstance(self.sampler, Sized):
            raise InputError(
                f"The sampler {type(sampler).__name__} has no __len__, so the end of an epoch is "
                "unknown. Give it one, or use an IterableDataset."
            )
        self._recent: dict[int, torch.Tensor] = {}
        self.size = 0
        self.refresh()

    def refresh(self) -> bool:
        """Pick up the user's changes to the sampler. Return True if the order may have changed."""
        before, self.size = self.size, len(self.sampler)
        if self.size == 0:
            raise InputError("The training set is empty.")
        self._is_plain_shuffle = (
            type(self.sampler) is RandomSampler
            and not self.sampler.replacement
            and self.size == len(self.sampler.data_source)
        )
        is_fixed = self._is_plain_shuffle or type(self.sampler) is SequentialSampler
        self.is_permutation = is_fixed or type(self.sampler) is SubsetRandomSampler
        if is_fixed and self.size == before:
            return False
        self._recent = {}
        return True

    def take(self, cursor: Cursor, batch_size: int, start: int, stop: int) -> torch.Tensor:
        """Return the indices from `start` up to `stop` in the batch at `cursor`."""
        start, stop = cursor.offset + start, cursor.offset + stop
        if stop <= self.size:
            return self._pass(cursor.shuffle)[start:stop]
        rest = self._pass(self.after(cursor, batch_size).shuffle)
        wrapped = rest[max(0, start - self.size) : stop - self.size]
        return torch.cat([self._pass(cursor.shuffle)[start:], wrapped])

    def after(self, cursor: Cursor, batch_size: int) -> Cursor:
        """Return where the batch after the one at `cursor` starts."""
        if batch_size == self.size and self.is_permutation:
            # Across two shuffles a batch of the whole set would hold some samples twice and
            # others never. It goes once round the present shuffle instead.
            return cursor._replace(samples=cursor.samples + batch_size)
        epochs, offset = divmod(cursor.offset + batch_size, self.size)
        return Cursor(cursor.samples + batch_size, cursor.shuffle + epochs, offset)

    def draw(self, count: int, key: str) -> torch.Tensor:
        """Return up to `count` indices at random, distributed as those of an epoch are."""
        chosen = torch.randperm(self.size, generator=seeded_generator(self.seed, key))[:count]
        if self._is_plain_shuffle:
            return chosen
        return self._sample_pass(0, derive_seed(self.seed, key, "pass"))[chosen]

    def _pass(self, shuffle: int) -> torch.Tensor:
        if shuffle not in self._recent:
            # Workers read ahead, so a new size may go back to the epoch before.
            self._recent = {n: kept for n, kept in self._recent.items() if abs(n - shuffle) == 1}
            self._recent[shuffle] = self._sample_pass(shuffle, derive_seed(self.seed, shuffle))
        return self._recent[shuffle]

    def _sample_pass(self, shuffle: int, seed: int) -> torch.Tensor:
        if self._is_plain_shuffle:
            return torch.randperm(self.size, generator=torch.Generator().manual_seed(seed))
        if type(self.sampler) is SequentialSampler:
            return torch.arange(self.size)
        if hasattr(self.sampler, "set_epoch"):
            self.sampler.set_epoch(shuffle)
        generator = getattr(self.sampler, "generator", None)
        with kept_random_state():
            seed_globals(seed)
            if isinstance(generator, torch.Generator):
                self.sampler.generator = torch.Generator(generator.device).manual_seed(seed)
            try:
                indices = [int(index) for index in self.sampler]
            except (TypeError, ValueError) as error:
                raise InputError(f"The sampler must give integer indices: {error}") from error
            finally:
                if generator is not None:
                    self.sampler.generator = generator
        if len(indices) != self.size:
            raise InputError(
                f"The sampler gave {len(indices)} indices, but its length was {self.size}. "
                "Its length may change only between epochs."
            )
        return torch.tensor(indices)


class EndlessOrder:
    """The order of a data set that makes up a sample for any index: 0, 1, 2 and so on."""

    size = None

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def refresh(self) -> bool:
        return False

    def take(self, cursor: Cursor, batch_size: int, start: int, stop: int) -> torch.Tensor:
        return torch.arange(cursor.samples + start, cursor.samples + stop)

    def after(self, cursor: Cursor, batch_size: int) -> Cursor:
        return Cursor(cursor.samples + batch_size)

    def draw(self, count: int, key: str) -> torch.Tensor:
        # Far past any sample that training will reach.
        start = 2**56 + (derive_seed(self.seed, key) << 20)
        return torch.arange(start, start + count)


def _undistributed(sampler: Any) -> Any:
    """Return a sampler over the whole set, since the layout splits batches among ranks."""
    if not isinstance(sampler, DistributedSampler):
        return sampler
    if type(sampler) is not DistributedSampler:
        raise InputError(
            f"{type(sampler).__name__} splits the data among processes, which TSABatchCallback "
            "does itself. Give the DataLoader a sampler over the whole set."
        )
    dataset: Any = sampler.dataset
    return RandomSampler(dataset) if sampler.shuffle else SequentialSampler(dataset)
