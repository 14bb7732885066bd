"""The base classes of the sources of images, and their augmentation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import default_collate

from tsa.data.classes import DROPPED
from tsa.data.sets import Gathered, SampleSet, TensorSet
from tsa.data.source import LabelledSource

Change: TypeAlias = Literal["crop", "flip"]
# CIFAR-10's usual shift is 4 pixels of 32.
SHIFT_FRACTION = 1 / 8


@dataclass(eq=False, repr=False, kw_only=True)
class ImageSource(LabelledSource):
    """A source of images. `augment=True` applies every change that keeps an image's class."""

    augment: bool | Change | Sequence[Change] = False

    safe_changes: ClassVar[Sequence[str]] = ("crop", "flip")
    white = 255

    def read(self, train: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return a split's pixels, as (sample, channel, height, width), and its labels."""
        raise NotImplementedError

    def load(self) -> None:
        """Hold both splits of `read` in memory."""
        train, test = self.read(train=True), self.read(train=False)
        self.choose_classes(np.unique(train[1]).tolist(), self.classes)
        self.input_shape = train[0].shape[1:]
        sets = []
        for pixels, labels in (train, test):
            distinct, codes = np.unique(labels, return_inverse=True)
            numbers = self.class_numbers(distinct.tolist(), codes, "The test set")
            sets.append(self.in_memory(pixels[numbers != DROPPED], numbers[numbers != DROPPED]))
        self.train_set, self.test_set = sets[0], sets[1] or None

    def in_memory(self, pixels: np.ndarray, labels: np.ndarray) -> TensorSet:
        """Return a set whose pixels run from 0 to 1, so that no step has to scale them."""
        inputs = torch.from_numpy(pixels.astype(np.float32, order="C")).div_(self.white)
        return TensorSet(inputs, torch.from_numpy(labels))

    def split(self) -> None:
        super().split()
        if changes := self.safe_changes if self.augment is True else self.augment:
            changes = [changes] if isinstance(changes, str) else changes
            self.train_set = AugmentedImages(self.train_set, changes)
            self.notes.append(f"Augmented in training: {' and '.join(changes)}.")


class AugmentedImages(SampleSet):
    """Images that are shifted and mirrored by torch's global generator, a batch at a time.

    It has no `gather`, which would be expected to return the same samples every time.
    """

    def __init__(self, images: Any, changes: Sequence[str]) -> None:
        self.images, self.changes, self.labels = images, changes, images.labels

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return tuple(self.__getitems__([range(len(self))[index]])[0])

    def __getitems__(self, indices: Sequence[int]) -> Gathered:
        if hasattr(self.images, "gather"):
            images, labels = self.images.gather(torch.as_tensor(indices))
        else:
            images, labels = default_collate([self.images[index] for index in indices])
        count, _, height, width = images.shape
        if "crop" in self.changes:
            reach = max(1, int(min(height, width) * SHIFT_FRACTION))
            crops = functional.pad(images, [reach] * 4).unfold(2, height, 1).unfold(3, width, 1)
            top, left = torch.randint(2 * reach + 1, (2, count))
            images = crops[torch.arange(count), :, top, left]
        if "flip" in self.changes:
            images = torch.where(torch.rand(count, 1, 1, 1) < 0.5, images.flip(3), images)
        return Gathered(images.contiguous(), labels)

    def content(self) -> Iterator[np.ndarray]:
        yield from self.images.content()
        yield np.array(["crop" in self.changes, "flip" in self.changes])
