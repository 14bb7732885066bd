"""The base classes of the data sources."""

import hashlib
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader

from tsa.data.classes import DROPPED, FEW_VALUES, Label, canonical, listed
from tsa.data.holding_out import held_out
from tsa.data.sets import SampleSet, already_batched
from tsa.errors import InputError
from tsa.limits import MAX_CLASSES, MAX_PROCESSES


@dataclass(eq=False, repr=False, kw_only=True)
class Source(LightningDataModule):
    """A training set, optional validation and test sets, and what a model must know of them.

    The constructor reads nothing. A subclass overrides `load`, which sets the attributes.

    Attributes:
        val: the fraction of the training set that is held out, unless `load` sets `val_set`.
        num_classes: None if the targets are not classes.
        target_mean, target_scale: what was subtracted from the targets, and what divided them.
        preprocessing: plain values for checkpoints, which say how new samples become inputs.
        stored_run: the checkpoint's state of a run that is resumed or evaluated.
        may_be_vast: whether a run may end long before its first epoch does.
        pin_memory: None pins if there is a GPU.
    """

    val: Annotated[float, Field(ge=0, lt=1)] = 0.0
    workers: Annotated[int, Field(ge=0, le=MAX_PROCESSES)] = 0

    sparse = may_be_vast = _is_loaded = False
    target_mean, target_scale = 0.0, 1.0
    batch_size = 256

    def __post_init__(self) -> None:
        super().__init__()
        self.train_set: SampleSet
        self.val_set: SampleSet | None = None
        self.test_set: SampleSet | None = None
        self.input_shape: tuple[int, ...]
        self.target_shape: tuple[int, ...] = ()
        self.num_classes: int | None = None
        self.class_names: Sequence[Label] = ()
        self.preprocessing: dict[str, Any] | None = None
        self.stored_run: dict[str, Any] | None = None
        self.pin_memory: bool | None = None
        self.notes: list[str] = []
        self._fingerprint: str | None = None

    def load(self) -> None:
        """Read the data."""
        raise NotImplementedError

    def setup(self, stage: str | None = None) -> None:
        if not self._is_loaded:
            self.load()
            self.split()
            self._is_loaded = True

    def split(self) -> None:
        """Move the fraction `val` of the training set into the validation set."""
        if self.val and self.val_set is None:
            samples = self.train_set
            held = held_out(len(samples), self.val, samples.labels if self.num_classes else None)
            self.train_set, self.val_set = (samples.part(np.flatnonzero(x)) for x in (~held, held))

    def note(self, title: str, items: Sequence[object]) -> None:
        """Add a line that lists `items` to the description, unless there are none."""
        if items:
            self.notes.append(f"{title} {listed(items, 12)}.")

    def describe(self) -> list[str]:
        """Return lines on the splits, the classes or the target, and what was skipped."""
        self.setup()
        splits = {"training": self.train_set, "validation": self.val_set, "test": self.test_set}
        sizes = ", ".join(
            f"{len(samples):,} {name}" if hasattr(samples, "__len__") else f"endless {name}"
            for name, samples in splits.items()
            if samples is not None
        )
        lines = [f"Data: {sizes} samples of shape {'×'.join(map(str, self.input_shape)) or 1}."]
        if self.class_names:
            counts = np.bincount(self.train_set.labels, minlength=len(self.class_names))
            names = [f"{name} ({n:,})" for name, n in zip(self.class_names, counts, strict=True)]
            lines.append(f"{len(names):,} classes: {listed(names, 12)}.")
        return [*lines, *self.notes]

    def fingerprint(self) -> str:
        """Return a digest of the samples as a model gets them, however they are stored."""
        if self._fingerprint is None:
            self.setup()
            digest = hashlib.sha256(repr((self.input_shape, self.num_classes)).encode())
            # Stored runs' fingerprints leave out a validation folder that has a test folder too.
            val_set = self.val_set if self.val or self.test_set is None else None
            for samples in (self.train_set, self.test_set, val_set):
                for array in () if samples is None else samples.content():
                    digest.update(repr(array.shape).encode())
                    digest.update(np.ascontiguousarray(array).data)
            self._fingerprint = digest.hexdigest()[:16]
        return self._fingerprint

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.train_set, shuffle=hasattr(self.train_set, "__len__"))

    def val_dataloader(self) -> Any:
        # Lightning skips the loop for an empty list.
        return [] if self.val_set is None else self._loader(self.val_set, shuffle=False)

    def test_dataloader(self) -> Any:
        return [] if self.test_set is None else self._loader(self.test_set, shuffle=False)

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


@dataclass(eq=False, repr=False, kw_only=True)
class LabelledSource(Source):
    """A source whose targets may be classes. `classes` lists those to keep, in their order."""

    classes: Annotated[Sequence[Label], Field(max_length=MAX_CLASSES)] | None = None

    def choose_classes(
        self, labels: Collection[Label], wanted: Sequence[Label] | None, guessed_from: int = 0
    ) -> None:
        """Number the `wanted` labels, or else all of them in ascending order.

        `guessed_from` is the number of samples if `task=auto` took the labels for classes.
        """
        are_numbers = not any(isinstance(canonical(label), str) for label in labels)
        chosen = sorted(sorted(labels, key=str), key=canonical if are_numbers else str)
        offer = f"The data's classes are {listed(chosen, 30) or 'none'}."
        if wanted is not None:
            known = {canonical(label): label for label in chosen} | {str(x): x for x in chosen}
            for label in (x for x in wanted if str(x) not in known and canonical(x) not in known):
                raise InputError(f"data.classes has {label!r}, which the data lacks. {offer}")
            chosen = [known[str(x) if str(x) in known else canonical(x)] for x in wanted]
        if len(set(chosen)) < max(2, len(chosen)):
            raise InputError(f"A classifier needs two classes or more, and none twice. {offer}")
        if (count := len(chosen)) > MAX_CLASSES:
            raise InputError(f"The data has {count:,} classes, over the limit of {MAX_CLASSES:,}.")
        if guessed_from and count > FEW_VALUES and (are_numbers or 2 * count > guessed_from):
            warnings.warn(
                f"The target's {count:,} different values were taken for classes. Set "
                "data.task=regression if they are quantities, or else data.task=classification.",
                stacklevel=2,
            )
        self.class_names, self.num_classes = chosen, count

    def class_numbers(
        self, labels: Sequence[Label], codes: np.ndarray, title: object, lines: Any = None
    ) -> np.ndarray:
        """Return the class, or DROPPED, for each of `codes`, which are indices into `labels`.

        `title` and each sample's line go into the error for a label that training lacks.
        """
        classes = {label: number for number, label in enumerate(self.class_names)}
        numbers = np.array([classes.get(label, DROPPED) for label in labels], np.int64)[codes]
        for row in np.flatnonzero(numbers == DROPPED) if self.classes is None else ():
            place = title if lines is None else f"{title}, line {lines[row]}"
            raise InputError(
                f"{place}: no training sample has the label {labels[codes[row]]!r}. "
                "Set data.classes to leave it out."
            )
        return numbers


def data_paths(path: str | None, test_path: str | None = None) -> list[Path]:
    """Return `path`, and `test_path` if it is given, as absolute paths."""
    if path is None:
        raise InputError("This data needs a file or a folder: set data.path.")
    return [Path(each).expanduser().absolute() for each in (path, test_path) if each is not None]
