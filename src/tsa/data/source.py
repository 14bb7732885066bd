"""The class that every data source extends."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader

from tsa.data.classes import DROPPED, Label, choose, renumber
from tsa.data.sets import SampleSet, TensorSet, already_batched
from tsa.errors import InputError

# A schedule replaces it in training.
LOADER_BATCH_SIZE = 256


class Source(LightningDataModule):
    """A training set, maybe a test set, and what a model must know of them.

    The constructor reads nothing. A subclass overrides `load`, which sets the attributes.

    Args:
        classes: keep these only, numbered from 0 in this order. None keeps all.
        workers: processes that read samples beside the training.

    Attributes:
        test_set: None where the data has no test split.
        input_shape: of one sample.
        num_classes: None where the targets are not classes.
        sparse: whether a batch of inputs is a sparse tensor.
    """

    train_set: SampleSet
    test_set: SampleSet | None = None
    input_shape: tuple[int, ...]
    num_classes: int | None = None
    sparse: bool = False

    def __init__(self, classes: Sequence[Label] | None = None, workers: int = 0) -> None:
        super().__init__()
        self.classes = None if classes is None else list(classes)
        self.workers = workers
        self._loaded = False
        self._fingerprint: str | None = None

    def load(self) -> None:
        """Read the data."""
        raise NotImplementedError

    def setup(self, stage: str | None = None) -> None:
        if not self._loaded:
            self.load()
            self._loaded = True

    def fingerprint(self) -> str:
        """A digest of the samples as a model gets them, wherever and however they are stored."""
        if self._fingerprint is None:
            self.setup()
            digest = hashlib.sha256(repr((self.input_shape, self.num_classes)).encode())
            for samples in (self.train_set, self.test_set):
                for array in () if samples is None else samples.content():
                    digest.update(repr(array.shape).encode())
                    digest.update(np.ascontiguousarray(array).data)
            self._fingerprint = digest.hexdigest()[:16]
        return self._fingerprint

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.train_set, shuffle=True)

    def test_dataloader(self) -> DataLoader[Any]:
        if self.test_set is None:
            raise InputError("This data has no test split.")
        return self._loader(self.test_set, shuffle=False)

    def _loader(self, samples: SampleSet, shuffle: bool) -> DataLoader[Any]:
        return DataLoader(
            samples,
            LOADER_BATCH_SIZE,
            shuffle=shuffle,
            num_workers=self.workers,
            collate_fn=already_batched if self.sparse else None,
        )


class PixelSource(Source):
    """A source of small images of one size, held in memory."""

    white = 255

    def read(self, train: bool) -> tuple[np.ndarray, np.ndarray]:
        """A split's pixels, as (sample, channel, height, width), and its labels."""
        raise NotImplementedError

    def load(self) -> None:
        pixels, labels = self.read(train=True)
        chosen = choose(np.unique(labels).tolist(), self.classes)
        self.input_shape = pixels.shape[1:]
        self.num_classes = len(chosen)
        self.train_set = self._kept(pixels, labels, chosen)
        self.test_set = self._kept(*self.read(train=False), chosen) or None

    def _kept(self, pixels: np.ndarray, labels: np.ndarray, chosen: list[Label]) -> TensorSet:
        numbers = renumber(labels, chosen)
        kept = numbers != DROPPED
        return TensorSet.of_pixels(pixels[kept], numbers[kept], self.white)
