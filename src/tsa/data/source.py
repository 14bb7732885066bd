"""The class that every data source extends."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader

from tsa.data.augmentation import Augment, augmented
from tsa.data.classes import DROPPED, Label, choose, listed, renumber
from tsa.data.holding_out import held_out
from tsa.data.memory import refused_if_too_large
from tsa.data.sets import SampleSet, TensorSet, already_batched
from tsa.errors import InputError
from tsa.files.unpacking import absolute

LOADER_BATCH_SIZE = 256


class Source(LightningDataModule):
    """A training set, maybe a validation and a test set, and what a model must know of them.

    The constructor reads nothing. A subclass overrides `load`, which sets the attributes.

    Args:
        classes: keep these only, numbered from 0 in this order. None keeps all.
        workers: processes that read samples beside the training.
        val: the share of the training set that is held out, unless `load` sets `val_set`.

    Attributes:
        val_set, test_set: None where the data has no such split.
        input_shape, target_shape: of one sample.
        num_classes: None where the targets are not classes.
        class_names: what the data calls the classes 0, 1, …
        target_mean, target_scale: what was taken off the targets, and what they were divided by.
        preprocessing: plain values that say how new samples become inputs, for checkpoints.
        sparse: whether a batch of inputs is a sparse tensor.
        offered: the attributes that a model is given, if its constructor names them.
        may_be_vast: whether a run may well end long before one pass does.
        notes: what `describe` says beside the splits and the classes.
        batch_size: of the loaders. A schedule replaces it in training, unless it keeps the recipe.
        pin_memory: None pins where there is a GPU.
    """

    train_set: SampleSet
    val_set: SampleSet | None = None
    test_set: SampleSet | None = None
    input_shape: tuple[int, ...]
    target_shape: tuple[int, ...] = ()
    num_classes: int | None = None
    class_names: Sequence[Label] = ()
    target_mean, target_scale = 0.0, 1.0
    preprocessing: dict[str, Any] | None = None
    sparse: bool = False
    offered = ("input_shape", "num_classes", "sparse", "target_shape")
    may_be_vast = False
    batch_size = LOADER_BATCH_SIZE
    pin_memory: bool | None = None

    def __init__(
        self, classes: Sequence[Label] | None = None, workers: int = 0, val: float = 0.0
    ) -> None:
        super().__init__()
        self.classes: Sequence[Label] | None = None if classes is None else list(classes)
        self.workers = workers
        self.val = val
        self.notes: list[str] = []
        self._loaded = False
        self._fingerprint: str | None = None

    def load(self) -> None:
        """Read the data."""
        raise NotImplementedError

    def setup(self, stage: str | None = None) -> None:
        if self._loaded:
            return
        with refused_if_too_large(getattr(self, "path", None) or "The data"):
            self.load()
            if self.val and self.val_set is None:
                self.train_set, self.val_set = self.hold_out(self.train_set)
        self._loaded = True

    def hold_out(self, samples: SampleSet) -> tuple[SampleSet, SampleSet]:
        """What is trained on, and the share `val` that is held out."""
        labels = samples.class_numbers() if self.num_classes else None
        held = held_out(len(samples), self.val, labels)  # type: ignore[arg-type]
        return samples.part(np.flatnonzero(~held)), samples.part(np.flatnonzero(held))

    def describe(self) -> list[str]:
        """Lines on what was found: the splits, the classes or the target, and what was skipped."""
        self.setup()
        splits = {"training": self.train_set, "validation": self.val_set, "test": self.test_set}
        sizes = ", ".join(
            f"{len(samples):,} {name}" if hasattr(samples, "__len__") else f"endless {name}"
            for name, samples in splits.items()
            if samples is not None
        )
        lines = [f"Data: {sizes} samples of shape {'×'.join(map(str, self.input_shape)) or 1}."]
        if self.num_classes and self.class_names:
            lines.append(f"{self.num_classes:,} classes: {listed(self._counted_classes(), 12)}.")
        return [*lines, *self.notes]

    def _counted_classes(self) -> list[str]:
        numbers = self.train_set.class_numbers()
        if numbers is None:
            return [str(name) for name in self.class_names]
        counts = np.bincount(numbers, minlength=len(self.class_names))
        return [f"{name} ({n:,})" for name, n in zip(self.class_names, counts, strict=True)]

    def fingerprint(self) -> str:
        """A digest of the samples as a model gets them, wherever and however they are stored."""
        if self._fingerprint is None:
            self.setup()
            digest = hashlib.sha256(repr((self.input_shape, self.num_classes)).encode())
            # A validation folder is no part of the fingerprints that format 1 run folders hold.
            for samples in (self.train_set, self.test_set, self.val_set if self.val else None):
                for array in () if samples is None else samples.content():
                    digest.update(repr(array.shape).encode())
                    digest.update(np.ascontiguousarray(array).data)
            self._fingerprint = digest.hexdigest()[:16]
        return self._fingerprint

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.train_set, shuffle=hasattr(self.train_set, "__len__"))

    def val_dataloader(self) -> Any:
        """Without a validation set an empty list, for which Lightning skips validation."""
        return [] if self.val_set is None else self._loader(self.val_set, shuffle=False)

    def test_dataloader(self) -> DataLoader[Any]:
        if self.test_set is None:
            raise InputError("This data has no test split.")
        return self._loader(self.test_set, shuffle=False)

    def _loader(self, samples: SampleSet, shuffle: bool) -> DataLoader[Any]:
        pins = torch.cuda.is_available() if self.pin_memory is None else self.pin_memory
        return DataLoader(
            samples,
            self.batch_size,
            shuffle=shuffle,
            num_workers=self.workers,
            collate_fn=already_batched if self.sparse else None,
            pin_memory=pins and not self.sparse,
        )


class ImageSource(Source):
    """A source of images. `augment` names the random changes that the training set gets."""

    may_be_mirrored = True

    def __init__(
        self,
        classes: Sequence[Label] | None = None,
        workers: int = 0,
        val: float = 0.0,
        augment: Augment = False,
    ) -> None:
        super().__init__(classes, workers, val)
        self._augment = augment

    def setup(self, stage: str | None = None) -> None:
        is_first = not self._loaded
        super().setup(stage)
        if is_first and self._augment:
            self.train_set = augmented(self.train_set, self._augment, self.may_be_mirrored)
            self.notes.append(f"Augmented in training: {' and '.join(self.train_set.changes)}.")


class PixelSource(ImageSource):
    """A source of small images of one size, held in memory."""

    white = 255

    def read(self, train: bool) -> tuple[np.ndarray, np.ndarray]:
        """A split's pixels, as (sample, channel, height, width), and its labels."""
        raise NotImplementedError

    def load(self) -> None:
        pixels, labels = self.read(train=True)
        self.class_names = chosen = choose(np.unique(labels).tolist(), self.classes)
        self.input_shape = pixels.shape[1:]
        self.num_classes = len(chosen)
        self.train_set = self._kept(pixels, labels, chosen)
        self.test_set = self._kept(*self.read(train=False), chosen) or None

    def _kept(self, pixels: np.ndarray, labels: np.ndarray, chosen: list[Label]) -> TensorSet:
        numbers = renumber(*np.unique(labels, return_inverse=True), chosen)
        kept = numbers != DROPPED
        return TensorSet.of_pixels(pixels[kept], numbers[kept], self.white)


def data_paths(need: str, path: str | None, test_path: str | None) -> tuple[Path, Path | None]:
    """Both as absolute paths. `need` begins the error for a missing `path`."""
    if path is None:
        raise InputError(f"{need}: set data.path.")
    return absolute(path), None if test_path is None else absolute(test_path)
