"""Datasets that can be fingerprinted and split. Those in memory return a batch by one gather."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, default_collate
from torch.utils.data._utils.collate import default_collate_fn_map


class SampleSet(Dataset[Any]):
    """A set of (input, target) pairs. If the targets are classes, `labels` holds them all."""

    labels: Any

    if TYPE_CHECKING:

        def __len__(self) -> int: ...

    def content(self) -> Iterator[np.ndarray]:
        """Yield arrays that change whenever the samples do, for a fingerprint."""
        raise NotImplementedError

    def part(self, indices: np.ndarray) -> "SampleSet":
        """Return the set of the samples at `indices`."""
        return Part(self, indices)


class Part(SampleSet):
    """Some samples of a set that reads one sample at a time."""

    def __init__(self, whole: SampleSet, indices: np.ndarray) -> None:
        self.whole, self.indices = whole, indices
        self.labels = whole.labels[indices]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> Any:
        return self.whole[int(self.indices[index])]

    def content(self) -> Iterator[np.ndarray]:
        yield from (*self.whole.content(), self.indices)


class Gathered(Sequence[Any]):
    """A finished batch that torch's default collate passes on. Any other collate sees samples."""

    def __init__(self, inputs: Tensor, labels: Tensor) -> None:
        self.inputs, self.labels = inputs, labels

    def __len__(self) -> int:
        return self.labels.shape[0]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        return _GatheredSample((self.inputs[index], self.labels[index]))


class _GatheredSample(tuple[Tensor, Tensor]):
    pass


def _collate_gathered(samples: Any, *, collate_fn_map: Any = None) -> list[Tensor]:
    if isinstance(samples, Gathered):
        return [samples.inputs, samples.labels]
    return default_collate([tuple(sample) for sample in samples])


# This is the way that torch documents to extend `default_collate`.
default_collate_fn_map[_GatheredSample] = _collate_gathered


class GatheredSet(SampleSet):
    """A set from which any DataLoader takes a whole batch by one gather."""

    def gather(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Return the batch of the samples at `indices`."""
        raise NotImplementedError

    def __len__(self) -> int:
        return self.labels.shape[0]

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        inputs, labels = self.gather(torch.tensor([range(len(self))[index]]))
        return inputs[0], labels[0]

    def __getitems__(self, indices: Sequence[int]) -> Any:
        return Gathered(*self.gather(torch.from_numpy(np.array(indices, np.int64))))


@dataclass(eq=False)
class TensorSet(GatheredSet):
    """Dense inputs and their labels, one sample a row."""

    inputs: Tensor
    labels: Tensor

    def gather(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        return self.inputs.index_select(0, indices), self.labels.index_select(0, indices)

    def part(self, indices: np.ndarray) -> "TensorSet":
        return TensorSet(*self.gather(torch.from_numpy(indices)))

    def content(self) -> Iterator[np.ndarray]:
        yield from (self.inputs.numpy(), self.labels.numpy())


@dataclass(eq=False)
class SparseSet(GatheredSet):
    """A CSR array with sorted, distinct indices, and its labels. A batch is a COO tensor."""

    rows: Any
    labels: Tensor

    def __getitems__(self, indices: Sequence[int]) -> tuple[Tensor, Tensor]:
        return self.gather(torch.tensor(indices, dtype=torch.int64))

    def gather(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.rows[indices.numpy()]
        places = np.stack([np.repeat(np.arange(len(indices)), np.diff(rows.indptr)), rows.indices])
        entries = torch.from_numpy(places), torch.from_numpy(rows.data), rows.shape
        inputs = torch.sparse_coo_tensor(*entries, is_coalesced=True, check_invariants=False)
        return inputs, self.labels.index_select(0, indices)

    def part(self, indices: np.ndarray) -> "SparseSet":
        return SparseSet(self.rows[indices], self.labels[indices])

    def content(self) -> Iterator[np.ndarray]:
        yield from (self.rows.indptr, self.rows.indices, self.rows.data, self.labels.numpy())


def already_batched(batch: Any) -> Any:
    """Collate a SparseSet's batch. torch's default refuses sparse samples."""
    return batch
