"""A user's map-style Dataset of (input, target) pairs, as a source."""

import hashlib
from collections.abc import Iterator, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, TensorDataset

from tsa.data.classes import DROPPED, Task
from tsa.data.sets import SampleSet, TensorSet
from tsa.data.source import LabelledSource
from tsa.errors import InputError
from tsa.seeds import kept_random_state, seed_globals

# Of a set that lists its labels, about this many samples are read before training.
SPOT_CHECKS = 1024


@dataclass(eq=False, repr=False)
class OwnDataset(LabelledSource):
    """Finds the shape and the classes of a user's data. Under `auto`, floats are not classes."""

    train: Any
    test: Any = None
    task: Task = "auto"

    def load(self) -> None:
        with kept_random_state():
            sets = [UserSamples(x, self.task) for x in (self.train, self.test) if x is not None]
        train, last = sets[0], sets[-1]
        self.input_shape, self.target_shape = train.input_shape, train.target_shape
        if last.kind != train.kind:
            raise InputError(f"The training set has {train.kind}, but the test set {last.kind}.")
        if train.has_classes:
            self.choose_classes(np.unique(train.labels).tolist(), self.classes)
        elif self.classes is not None:
            raise InputError(f"data.classes is set, but {train.title} has {train.kind}.")
        else:
            self.notes.append("Target: real values, by regression.")
        self.train_set, *test = map(self._samples, sets)
        self.test_set = next(filter(len, test), None)

    def _samples(self, samples: "UserSamples") -> SampleSet:
        """Keep the chosen classes, and let plain tensors be batched by one gather."""
        if samples.has_classes:
            labels, codes = np.unique(samples.labels, return_inverse=True)
            numbers = self.class_numbers(labels.tolist(), codes, "The test set")
            samples.indices = np.flatnonzero(numbers != DROPPED)
            samples.labels = numbers[samples.indices]
        if type(samples.dataset) is not TensorDataset:
            return samples
        inputs = _as_input(samples.dataset.tensors[0])
        inputs = inputs[samples.indices] if len(samples) < len(inputs) else inputs
        return TensorSet(inputs, torch.from_numpy(samples.labels))


class UserSamples(SampleSet):
    """A user's samples as tensors. They are read anew each time, so that augmentation goes on."""

    def __init__(self, dataset: Any, task: Task) -> None:
        self.dataset, self.task, self.title = dataset, task, type(dataset).__name__
        if isinstance(dataset, IterableDataset) or not isinstance(dataset, Sized):
            raise InputError(f"{self.title} must be a map-style Dataset: give it a __len__.")
        if not len(dataset):
            raise InputError(f"{self.title} holds no sample.")
        self.indices = np.arange(len(dataset))
        seed_globals(0)
        inputs, target = self._pair(0)
        is_class = task == "classification" or (task == "auto" and target.dtype.kind != "f")
        self.has_classes = is_class and target.size == 1
        if not self.has_classes and (task == "classification" or target.dtype.kind == "U"):
            raise InputError(f"data.task={task} does not fit {self.title}'s target {target}.")
        self.input_shape = tuple(inputs.shape)
        self.target_shape = () if self.has_classes else target.shape
        targets = "classes" if self.has_classes else f"real targets of shape {self.target_shape}"
        self.kind = f"inputs of shape {self.input_shape} and {targets}"
        if type(dataset) is TensorDataset:
            self.labels = self._as_labels(dataset.tensors[1].detach().cpu().numpy())
            return
        spots = self.indices[:: -(-len(self) // SPOT_CHECKS)]
        self._digest, self.labels = self._scan(spots)
        # An augmentation with a generator of its own cannot be replayed.
        is_repeatable = self._scan(spots)[0] == self._digest
        if len(spots) < len(self):
            listed = getattr(dataset, "targets", None) if self.has_classes else None
            is_whole = isinstance(listed, list | np.ndarray | Tensor) and len(listed) == len(self)
            if is_whole and np.array_equal(np.asarray(listed)[spots], self.labels):
                self.labels = np.asarray(listed)
            else:
                self._digest, self.labels = self._scan(self.indices)
        self._digest = self._digest if is_repeatable else b""

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        inputs, target = self._pair(int(self.indices[index]))
        # An augmentation may change a real target along with its input.
        target = self.labels[index] if self.has_classes else target.astype(np.float32)
        return inputs, torch.tensor(target)

    def content(self) -> Iterator[np.ndarray]:
        yield from (np.frombuffer(self._digest, np.uint8), self.indices)
        if self.has_classes:
            yield self.labels
        # torchvision's sets keep their pixels here, and the spot checks read few of them.
        stored = getattr(self.dataset, "data", None)
        if isinstance(stored, Tensor | np.ndarray) and stored.dtype in (torch.uint8, np.uint8):
            yield np.asarray(stored)

    def _scan(self, indices: np.ndarray) -> tuple[bytes, np.ndarray]:
        """Return a digest of the samples at `indices`, under a fixed seed, and their labels."""
        seed_globals(0)
        digest, targets = hashlib.sha256(), []
        for index in indices.tolist():
            inputs, target = self._pair(index)
            targets.append(target)
            if inputs.shape != self.input_shape or target.shape != targets[0].shape:
                raise InputError(
                    f"Sample {index} of {self.title} has shapes {tuple(inputs.shape)} and "
                    f"{target.shape}, unlike sample 0. Give all samples one size."
                )
            digest.update(inputs.numpy().tobytes())
        labels = self._as_labels(np.stack(targets))
        digest.update(b"" if self.has_classes else labels.tobytes())
        return digest.digest(), labels

    def _as_labels(self, targets: np.ndarray) -> np.ndarray:
        if self.has_classes and targets.dtype.kind == "f" and self.task == "auto":
            raise InputError(f"{self.title} has both whole and float targets. Use one type.")
        return targets.reshape(-1) if self.has_classes else targets.astype(np.float32)

    def _pair(self, index: int) -> tuple[Tensor, np.ndarray]:
        sample = self.dataset[index]
        try:
            if not isinstance(sample, tuple | list):
                raise TypeError(f"it is a {type(sample).__name__}")
            inputs, target = sample
            target = np.asarray(target.detach().cpu() if isinstance(target, Tensor) else target)
            if target.dtype.kind not in "biufU":
                raise TypeError("its target is neither a number nor a name")
            return _as_input(inputs), target
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"Sample {index} of {self.title} is not an (input, target) pair of tensors, arrays "
                f"or numbers: {error}. Images need a transform such as ToTensor."
            ) from None


def _as_input(value: Any) -> Tensor:
    """Return float32, except for wide integers, which may be indices into an embedding."""
    # torch takes neither a flipped view nor a read-only array, so an array is copied.
    inputs = torch.as_tensor(value.copy() if isinstance(value, np.ndarray) else value)
    dtype = torch.int64 if inputs.dtype in (torch.int32, torch.int64) else torch.float32
    return inputs.detach().to("cpu", dtype)
