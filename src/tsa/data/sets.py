"""Sets held in memory, which give a whole batch by one gather."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, default_collate
from torch.utils.data._utils.collate import default_collate_fn_map

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class SampleSet(Dataset[Any]):
    """A set of (input, label) pairs that can tell what it holds."""

    def content(self) -> Iterator[np.ndarray]:
        """Arrays that change whenever the samples do, to make a fingerprint of."""
        raise NotImplementedError

    def class_numbers(self) -> np.ndarray | None:
        """Each sample's class, where that is known without reading the samples."""
        labels = getattr(self, "labels", None)
        return np.asarray(labels) if isinstance(labels, Tensor | np.ndarray) else None

    def part(self, indices: np.ndarray) -> "SampleSet":
        """The set of the samples at `indices`."""
        return Part(self, indices)


class Part(SampleSet):
    """Some samples of a set that gives one at a time."""

    def __init__(self, whole: SampleSet, indices: np.ndarray) -> None:
        self.whole, self.indices = whole, indices
        numbers = whole.class_numbers()
        self.labels = None if numbers is None else numbers[indices]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> Any:
        return self.whole[int(self.indices[index])]

    def content(self) -> Iterator[np.ndarray]:
        yield from self.whole.content()
        yield self.indices


class Gathered(Sequence[Any]):
    """A finished batch, in the guise of the list of samples that a collate function is given.

    torch's default one hands it on as it is, and any other sees the samples.
    """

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


# The way that torch documents to extend `default_collate`.
default_collate_fn_map[_GatheredSample] = _collate_gathered


class GatheredSet(SampleSet):
    """A set from which any DataLoader takes a whole batch by one gather."""

    def gather(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """The batch of the samples at `indices`."""
        raise NotImplementedError

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        inputs, labels = self.gather(torch.tensor([index]))
        return inputs[0], labels[0]

    def __getitems__(self, indices: Sequence[int]) -> Gathered:
        return Gathered(*self.gather(torch.from_numpy(np.array(indices, np.int64))))


class TensorSet(GatheredSet):
    """Dense inputs and their labels, one sample a row."""

    def __init__(self, inputs: Tensor, labels: Tensor) -> None:
        self.inputs = inputs
        self.labels = labels

    @classmethod
    def of_pixels(cls, pixels: np.ndarray, labels: np.ndarray, white: int = 255) -> "TensorSet":
        """Pixels from 0 to `white` are scaled once, here, so that no step pays for it."""
        inputs = torch.from_numpy(pixels.astype(np.float32, order="C")).div_(white)
        return cls(inputs, torch.from_numpy(labels))

    def __len__(self) -> int:
        return self.labels.shape[0]

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.inputs[index], self.labels[index]

    def gather(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        return self.inputs.index_select(0, indices), self.labels.index_select(0, indices)

    def part(self, indices: np.ndarray) -> "TensorSet":
        return TensorSet(*self.gather(torch.from_numpy(indices)))

    def content(self) -> Iterator[np.ndarray]:
        yield self.inputs.numpy()
        yield self.labels.numpy()


class SparseSet(SampleSet):
    """Sparse rows and their labels. A batch is a coalesced COO tensor.

    Each row of `rows` must have its columns in order, and none of them twice.
    """

    def __init__(self, rows: "csr_array", labels: Tensor) -> None:
        self.rows = rows
        self.labels = labels

    def __len__(self) -> int:
        return self.labels.shape[0]

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        position = range(len(self))[index]
        return self.gather(torch.tensor([position]))[0][0], self.labels[position]

    def __getitems__(self, indices: Sequence[int]) -> tuple[Tensor, Tensor]:
        """What a DataLoader calls for a batch, before `already_batched`."""
        return self.gather(torch.tensor(indices, dtype=torch.int64))

    def gather(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """The batch of the samples at `indices`."""
        picked = indices.numpy()
        starts = self.rows.indptr[picked]
        lengths = self.rows.indptr[picked + 1] - starts
        entries = np.repeat(starts - lengths.cumsum() + lengths, lengths) + np.arange(lengths.sum())
        places = np.stack([np.repeat(np.arange(len(picked)), lengths), self.rows.indices[entries]])
        inputs = torch.sparse_coo_tensor(
            torch.from_numpy(places),
            torch.from_numpy(self.rows.data[entries]),
            (len(picked), self.rows.shape[1]),
            is_coalesced=True,
            check_invariants=False,
        )
        return inputs, self.labels.index_select(0, indices)

    def part(self, indices: np.ndarray) -> "SparseSet":
        return SparseSet(self.rows[indices], self.labels[indices])

    def content(self) -> Iterator[np.ndarray]:
        yield from (self.rows.indptr, self.rows.indices, self.rows.data, self.labels.numpy())


def already_batched(batch: Any) -> Any:
    """The collate function of a SparseSet. torch's default refuses sparse samples."""
    return batch
