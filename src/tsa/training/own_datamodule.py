"""A user's LightningDataModule, with what a run asks of every data source."""

import hashlib
from collections.abc import Iterable, Sized
from contextlib import suppress
from functools import cached_property
from typing import Any

import torch
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader

from tsa.errors import InputError
from tsa.integrations.lightning.hooks import defines
from tsa.resizing.adopt import plain_loader, samples_of
from tsa.resizing.layout import Layout
from tsa.resizing.samples import Samples
from tsa.seeds import kept_random_state

# The samples that go into the fingerprint, spread over the training set.
_SPOT_CHECKS = 1024
_CHUNK = 64


class OwnDataModule:
    """Looks into a DataModule that has been set up, and leaves it as it is.

    Shapes and classes are looked for only if a model asks for them.
    """

    may_be_vast = True

    def __init__(self, datamodule: Any) -> None:
        self.datamodule = datamodule
        self.title = type(datamodule).__name__
        if not defines(datamodule, "train_dataloader"):
            raise InputError(f"{self.title} has no train_dataloader. Give it one.")
        self._loader = datamodule.train_dataloader()
        self._val = datamodule.val_dataloader() if defines(datamodule, "val_dataloader") else None
        self.has_validation = not (self._val is None or self._val == [])
        self.has_test = defines(datamodule, "test_dataloader")
        self._fingerprint: str | None = None

    def describe(self) -> list[str]:
        parts = [f"{_extent(self._loader)} to train on"]
        parts.append(f"{_extent(self._val)} to validate on" if self.has_validation else "")
        parts.append(self._test_extent() if self.has_test else "")
        lacks = ", ".join(
            f"no {name} split"
            for name, part in zip(("validation", "test"), parts[1:], strict=True)
            if not part
        )
        if classes := vars(self).get("num_classes"):
            parts.append(f"{classes} classes")
        return [f"Data: {self.title} gives {', '.join(filter(None, [*parts, lacks]))}."]

    def fingerprint(self) -> str:
        """A digest of the training set's size and, if they can be read twice alike, of samples."""
        if self._fingerprint is None:
            digest = hashlib.sha256(repr(set_size(self._loader)).encode())
            if self.samples is not None and self._digest(_CHUNK) == self._digest(_CHUNK):
                digest.update(self._digest(_SPOT_CHECKS))
            self._fingerprint = digest.hexdigest()[:16]
        return self._fingerprint

    @cached_property
    def input_shape(self) -> tuple[int, ...] | None:
        return None if self._pair is None else tuple(self._pair[0].shape[1:])

    @cached_property
    def target_shape(self) -> tuple[int, ...] | None:
        return None if self._pair is None else tuple(self._pair[1].shape[1:])

    @cached_property
    def sparse(self) -> bool | None:
        return None if self._pair is None else self._pair[0].is_sparse

    @cached_property
    def num_classes(self) -> int | None:
        """The DataModule's own `num_classes`, or else one more than the highest label."""
        if isinstance(stated := getattr(self.datamodule, "num_classes", None), int):
            return stated
        if self._pair is None or self._pair[1].is_floating_point():
            return None
        with kept_random_state():
            return max(2, 1 + max(int(labels.max()) for _, labels in self._batches(None)))

    @cached_property
    def samples(self) -> Samples | None:
        """None for a stream, which reading may use up, and for a loader with batches of its own."""
        with suppress(InputError):
            if not isinstance(plain_loader(self._loader).dataset, torch.utils.data.IterableDataset):
                return samples_of(self._loader, 0)
        return None

    @cached_property
    def _pair(self) -> tuple[torch.Tensor, torch.Tensor] | None:
        with kept_random_state():
            batch = next(iter(self._batches(2)), None)
        match batch:
            case (torch.Tensor() as inputs, torch.Tensor() as targets):
                return inputs, targets
        return None

    def _batches(self, count: int | None) -> Iterable[Any]:
        if self.samples is None:
            return self.datamodule.train_dataloader()
        return (chunk.batch for chunk in self.samples.draw(count, "survey", Layout(_CHUNK)))

    def _digest(self, count: int) -> bytes:
        digest = hashlib.sha256()
        with kept_random_state():
            for batch in self._batches(count):
                for leaf in tree_leaves(dict(batch) if hasattr(batch, "keys") else batch):
                    if isinstance(leaf, torch.Tensor) and leaf.layout == torch.strided:
                        # Shortened, as another machine may round a transform differently.
                        short = leaf.bfloat16().float() if leaf.is_floating_point() else leaf
                        digest.update(short.detach().cpu().numpy().tobytes())
                    elif isinstance(leaf, str | int | float):
                        digest.update(repr(leaf).encode())
        return digest.digest()

    def _test_extent(self) -> str:
        # Many make their test set only in setup("test"), which comes after training.
        with suppress(Exception):
            if set_size(loader := self.datamodule.test_dataloader()):
                return f"{_extent(loader)} to test on"
        return "a test split"


def set_size(loader: Any) -> int | None:
    with suppress(TypeError, NotImplementedError):
        if isinstance(loader, DataLoader) and isinstance(loader.dataset, Sized):
            return len(loader.dataset)
    return None


def _extent(loader: Any) -> str:
    if isinstance(loader, list | tuple | dict):
        return f"{len(loader)} loaders"
    size = set_size(loader)
    return "samples of unknown number" if size is None else f"{size:,} samples"
