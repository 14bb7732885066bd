"""A user's map-style Dataset of (input, target) pairs, as a source."""

import hashlib
from collections.abc import Iterator, Sequence, Sized
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, TensorDataset

from tsa.data.classes import DROPPED, Label, Task, check_task, choose, in_order, renumber
from tsa.data.sets import SampleSet, TensorSet
from tsa.data.source import Source
from tsa.errors import InputError
from tsa.seeds import kept_random_state, seed_globals

# Of a set that lists its labels, so many samples are read before training.
SPOT_CHECKS = 1024


class OwnDataset(Source):
    """Finds the shape and the classes of a user's data. Under `auto`, floats are no classes."""

    def __init__(
        self,
        train: Dataset[Any],
        test: Dataset[Any] | None = None,
        classes: Sequence[Label] | None = None,
        workers: int = 0,
        val: float = 0.0,
        task: Task = "auto",
    ) -> None:
        super().__init__(classes, workers, val)
        check_task(task, classes)
        self._train, self._test, self._task = train, test, task

    def load(self) -> None:
        train = OwnSamples(self._train, self._task)
        test = None if self._test is None else OwnSamples(self._test, self._task)
        self.input_shape, self.target_shape = train.input_shape, train.target_shape
        if test is not None and test.kind() != train.kind():
            raise InputError(
                f"The training set has {train.kind()}, but the test set {test.kind()}."
            )
        if not train.has_classes and self.classes is not None:
            raise InputError(f"data.classes is set, but {train.title} has {train.kind()}.")
        if train.has_classes:
            chosen = choose(in_order(train.distinct_labels()), self.classes)
            self.class_names, self.num_classes = chosen, len(chosen)
            train.keep(chosen)
            if test is not None:
                if self.classes is None and (new := set(test.distinct_labels()) - set(chosen)):
                    raise InputError(
                        f"The test set has the label {min(new)!r}, and the training set does not. "
                        "Set data.classes to leave it out."
                    )
                test.keep(chosen)
        else:
            self.notes.append("Target: real values, by regression.")
        self.train_set = train.quickest()
        self.test_set = test.quickest() if test else None


class OwnSamples(SampleSet):
    """A user's samples as tensors. They are read anew each time, so that augmentation goes on."""

    def __init__(self, dataset: Any, task: Task = "auto") -> None:
        self.dataset, self.task = dataset, task
        self.title = type(dataset).__name__
        if isinstance(dataset, IterableDataset) or not isinstance(dataset, Sized):
            raise InputError(f"{self.title} must be a map-style Dataset: give it a __len__.")
        if not len(dataset):
            raise InputError(f"{self.title} holds no sample.")
        self.indices = np.arange(len(dataset))
        with _fixed_randomness():
            inputs, target = self._pair(0)
        self.input_shape = tuple(inputs.shape)
        may_be_class = task == "classification" or (task == "auto" and target.dtype.kind != "f")
        self.has_classes = target.size == 1 and may_be_class
        if (task == "classification" and target.size != 1) or (
            task == "regression" and target.dtype.kind == "U"
        ):
            raise InputError(f"data.task={task} does not fit {self.title}'s target {target}.")
        self.target_shape = () if self.has_classes else target.shape
        if self._is_tensors():
            self.targets = self._as_targets(self.dataset.tensors[1].detach().cpu().numpy())
        else:
            self._survey()

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        inputs, target = self._pair(int(self.indices[index]))
        # An augmentation may change a real-valued target along with its input.
        target = self.targets[index] if self.has_classes else target.astype(np.float32)
        return inputs, torch.tensor(target)

    def kind(self) -> str:
        targets = (
            "class labels" if self.has_classes else f"real targets of shape {self.target_shape}"
        )
        return f"inputs of shape {self.input_shape} and {targets}"

    def distinct_labels(self) -> list[Label]:
        return np.unique(self.targets).tolist()

    def class_numbers(self) -> np.ndarray | None:
        return self.targets if self.has_classes else None

    def keep(self, chosen: list[Label]) -> None:
        """Keep these classes only, numbered from 0."""
        numbers = renumber(*np.unique(self.targets, return_inverse=True), chosen)
        self.indices = np.flatnonzero(numbers != DROPPED)
        self.targets = numbers[self.indices]

    def quickest(self) -> SampleSet:
        """The same samples, batched by one gather if they are plain tensors."""
        if not self._is_tensors():
            return self
        inputs = _as_input(self.dataset.tensors[0])
        if len(self) < len(inputs):
            inputs = inputs[self.indices]
        return TensorSet(inputs, torch.from_numpy(self.targets))

    def content(self) -> Iterator[np.ndarray]:
        yield np.frombuffer(self._digest, np.uint8)
        yield self.indices
        if self.has_classes:
            yield self.targets
        # Where torchvision's sets keep their pixels, most of which the spot checks did not read.
        stored = getattr(self.dataset, "data", None)
        if isinstance(stored, Tensor | np.ndarray) and stored.dtype in (torch.uint8, np.uint8):
            yield np.asarray(stored)

    def _is_tensors(self) -> bool:
        return type(self.dataset) is TensorDataset

    def _survey(self) -> None:
        """Find every label, and a digest of the samples that does not change from run to run."""
        spots = self.indices[:: -(-len(self) // SPOT_CHECKS)]
        self._digest, self.targets = self._scan(spots)
        # An augmentation with a generator of its own cannot be replayed.
        repeatable = self._scan(spots)[0] == self._digest
        if len(spots) < len(self):
            listed = self._listed_labels()
            if listed is not None and np.array_equal(listed[spots], self.targets):
                self.targets = listed
            else:
                self._digest, self.targets = self._scan(self.indices)
        if not repeatable:
            self._digest = b""

    def _listed_labels(self) -> np.ndarray | None:
        listed = getattr(self.dataset, "targets", None)
        if not self.has_classes or not isinstance(listed, list | np.ndarray | Tensor):
            return None
        return np.asarray(listed) if len(listed) == len(self) else None

    def _scan(self, indices: np.ndarray) -> tuple[bytes, np.ndarray]:
        digest = hashlib.sha256()
        targets: list[np.ndarray] = []
        with _fixed_randomness():
            for index in indices.tolist():
                inputs, target = self._pair(index)
                if inputs.shape != self.input_shape or (
                    targets and target.shape != targets[0].shape
                ):
                    raise InputError(
                        f"Sample {index} of {self.title} has shapes {tuple(inputs.shape)} and "
                        f"{target.shape}, unlike sample 0. Give all samples one size."
                    )
                digest.update(inputs.numpy().tobytes())
                targets.append(target)
        stacked = self._as_targets(np.stack(targets))
        if not self.has_classes:
            digest.update(stacked.tobytes())
        return digest.digest(), stacked

    def _as_targets(self, targets: np.ndarray) -> np.ndarray:
        if self.has_classes and targets.dtype.kind == "f" and self.task == "auto":
            raise InputError(f"{self.title} has both whole and float targets. Use one type.")
        return targets.reshape(-1) if self.has_classes else targets.astype(np.float32)

    def _pair(self, index: int) -> tuple[Tensor, np.ndarray]:
        sample = self.dataset[index]
        try:
            if not isinstance(sample, tuple | list) or len(sample) != 2:
                raise TypeError(f"it is a {type(sample).__name__} and not a pair")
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
    """float32, but for wide whole numbers, which may be indices into an embedding."""
    # A copy, as torch takes neither a flipped view nor a read-only array.
    inputs = (
        torch.as_tensor(value.copy() if isinstance(value, np.ndarray) else value).detach().cpu()
    )
    return inputs.long() if inputs.dtype in (torch.int32, torch.int64) else inputs.float()


@contextmanager
def _fixed_randomness() -> Iterator[None]:
    with kept_random_state():
        seed_globals(0)
        yield
