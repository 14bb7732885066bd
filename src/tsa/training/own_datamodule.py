"""Gives a user's LightningDataModule the interface of a packaged data source."""

import hashlib
from collections.abc import Iterable, Sized
from contextlib import suppress
from functools import cache, cached_property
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
    """Inspects a DataModule that is set up. Shapes and classes are found only on request."""

    may_be_vast = True

    def __init__(self, datamodule: Any) -> None:
        self.datamodule = datamodule
        self.title = type(datamodule).__name__
        if not defines(datamodule, "train_dataloader"):
            raise InputError(f"{self.title} has no train_dataloader. Give it one.")
        self._loader = datamodule.train_dataloader()
        has_val = defines(datamodule, "val_dataloader") and datamodule.val_dataloader() not in (
            None,
            [],
        )
        self.splits = ["val"] * has_val + ["test"] * defines(datamodule, "test_dataloader")
        self.fingerprint = cache(self._fingerprint)

    def describe(self) -> list[str]:
        size = set_size(self._loader)
        parts = [f"{size:,} samples to train on" if size else "a training set of unknown size"]
        parts += [f"{classes} classes"] if (classes := vars(self).get("num_classes")) else []
        for split, name, verb in (("val", "validation", "validate"), ("test", "test", "test")):
            parts.append(f"{'a' if split in self.splits else 'no'} {name} split")
            # Many make their test set only in setup("test"), which comes after training.
            with suppress(Exception):
                if size := set_size(getattr(self.datamodule, f"{split}_dataloader")()):
                    parts[-1] = f"{size:,} samples to {verb} on"
        return [f"Data: {self.title} gives {', '.join(parts)}."]

    def _fingerprint(self) -> str:
        """Return a digest of the training set's size, and of samples if they read twice alike."""
        digest = hashlib.sha256(repr(set_size(self._loader)).encode())
        if self.samples is not None and self._digest(_CHUNK) == self._digest(_CHUNK):
            digest.update(self._digest(_SPOT_CHECKS))
        return digest.hexdigest()[:16]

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
        """Return the DataModule's `num_classes`, or else one more than the highest label."""
        if isinstance(stated := getattr(self.datamodule, "num_classes", None), int):
            return stated
        if self._pair is None or self._pair[1].is_floating_point():
            return None
        with kept_random_state():
            return max(2, 1 + max(int(labels.max()) for _, labels in self._batches(None)))

    @cached_property
    def samples(self) -> Samples | None:
        """Return None for a stream, which reading may use up, and for custom batches."""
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
                        # Rounded, since another machine may round a transform differently.
                        short = leaf.bfloat16().float() if leaf.is_floating_point() else leaf
                        digest.update(short.detach().cpu().numpy().tobytes())
                    elif isinstance(leaf, str | int | float):
                        digest.update(repr(leaf).encode())
        return digest.digest()


def set_size(loader: Any) -> int | None:
    with suppress(TypeError, NotImplementedError):
        if isinstance(loader, DataLoader) and isinstance(loader.dataset, Sized):
            return len(loader.dataset)
    return None
