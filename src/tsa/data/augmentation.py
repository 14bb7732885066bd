"""Shifts and mirrors training images at random, a whole batch at a time."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import default_collate

from tsa.data.sets import Gathered, SampleSet
from tsa.errors import InputError

Augment: TypeAlias = bool | str | Sequence[str]
CHANGES = ("crop", "flip")
# CIFAR-10's usual 4 pixels of 32.
SHIFT_SHARE = 1 / 8


class AugmentedImages(SampleSet):
    """Draws from torch's global generator, which a run seeds by its place in the data.

    It has no `gather`, as that is taken to give the same samples every time.
    """

    def __init__(self, images: Any, changes: Sequence[str]) -> None:
        self.images, self.changes = images, changes

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        image, label = self.images[index]
        return self._changed(image[None])[0], label

    def __getitems__(self, indices: Sequence[int]) -> Gathered:
        if hasattr(self.images, "gather"):
            images, labels = self.images.gather(torch.as_tensor(indices))
        else:
            images, labels = default_collate([self.images[index] for index in indices])
        return Gathered(self._changed(images), labels)

    def class_numbers(self) -> np.ndarray | None:
        return self.images.class_numbers()

    def content(self) -> Iterator[np.ndarray]:
        yield from self.images.content()
        yield np.array([change in self.changes for change in CHANGES])

    def _changed(self, images: Tensor) -> Tensor:
        count, _, height, width = images.shape
        if "crop" in self.changes:
            reach = max(1, int(min(height, width) * SHIFT_SHARE))
            crops = functional.pad(images, [reach] * 4).unfold(2, height, 1).unfold(3, width, 1)
            top, left = torch.randint(2 * reach + 1, (2, count))
            images = crops[torch.arange(count), :, top, left]
        if "flip" in self.changes:
            images = torch.where(torch.rand(count, 1, 1, 1) < 0.5, images.flip(3), images)
        return images.contiguous()


def augmented(images: SampleSet, augment: Augment, may_be_mirrored: bool) -> AugmentedImages:
    """`True` stands for every change that leaves an image's class as it was."""
    if isinstance(augment, bool):
        return AugmentedImages(images, CHANGES if may_be_mirrored else ["crop"])
    changes = [augment] if isinstance(augment, str) else list(augment)
    if not set(changes) <= set(CHANGES):
        raise InputError(f"data.augment must be true, false, crop or flip, and not {augment!r}.")
    return AugmentedImages(images, changes)
