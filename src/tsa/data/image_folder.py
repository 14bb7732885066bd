"""A user's images, in a folder for each class."""

import atexit
import hashlib
import shutil
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsa.data.augmentation import Augment
from tsa.data.classes import Label, choose, in_order, listed
from tsa.data.image_splits import Classes, ImageSplits
from tsa.data.images import Levels, fitting_levels, read_image
from tsa.data.memory import check_fits
from tsa.data.sets import SampleSet, TensorSet
from tsa.data.source import ImageSource, data_paths
from tsa.errors import InputError
from tsa.files.unpacking import unpack_into

# 1 GB of float32.
MAX_HELD_NUMBERS = 2**28
FEWEST_LEVELS = 16


class ImageFiles(SampleSet):
    """Images that are too many to hold, each read when it is asked for."""

    def __init__(
        self,
        files: list[str],
        labels: np.ndarray,
        size: int,
        channels: int,
        levels: Levels | None = None,
    ) -> None:
        self.files, self.labels, self.size, self.channels = files, labels, size, channels
        self.levels = levels
        self.span = (1.0, 0.0)
        self._digest = b""

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        pixels = self._read(self.files[index]).astype(np.float32, order="C")
        return torch.from_numpy(pixels).div_(255), torch.tensor(self.labels[index])

    def pixels(self) -> Iterator[np.ndarray]:
        """Every image in order. Pillow decodes outside the interpreter's lock, so threads help."""
        with ThreadPoolExecutor(min(8, torch.get_num_threads())) as pool:
            for start in range(0, len(self), 256):
                yield from pool.map(self._read, self.files[start : start + 256])

    def check(self) -> None:
        """Read every image once, so that a bad one cannot end a run that is hours old."""
        digest = hashlib.sha256()
        for image in self.pixels():
            digest.update(image.tobytes())
            self.span = (min(self.span[0], image.min() / 255), max(self.span[1], image.max() / 255))
        self._digest = digest.digest()

    def content(self) -> Iterator[np.ndarray]:
        yield np.frombuffer(self._digest, np.uint8)
        yield self.labels

    def _read(self, file: str) -> np.ndarray:
        return read_image(Path(file), self.size, self.channels, self.levels)


class ImageFolder(ImageSource):
    """`path`, a folder or an archive, holds a folder for each class, or splits that do.

    Args:
        size: the side of the square that each image is scaled and cropped to.
        channels: 1 for grey, 3 for colour.
    """

    def __init__(
        self,
        path: str | None = None,
        size: int = 32,
        channels: int = 3,
        classes: Sequence[Label] | None = None,
        workers: int = 0,
        val: float = 0.0,
        augment: Augment = False,
    ) -> None:
        super().__init__(classes, workers, val, augment)
        self.path, _ = data_paths("data=image_folder needs a folder", path, None)
        if channels not in (1, 3):
            raise InputError(f"data.channels must be 1 or 3, not {channels!r}.")
        self.size, self.channels = size, channels

    def load(self) -> None:
        if not self.path.is_file():
            return self._load(self.path)
        scratch = mkdtemp(prefix="tsa-images-")
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        (root := Path(scratch, self.path.name)).mkdir()
        unpack_into(root, self.path)
        self._load(root)
        sets = (self.train_set, self.val_set, self.test_set)
        if not any(isinstance(samples, ImageFiles) for samples in sets):
            shutil.rmtree(scratch)

    def _load(self, root: Path) -> None:
        splits = ImageSplits(root)
        if not splits.train:
            raise InputError(
                f"{self.path} has no folder of images. Give each class its own folder, as in "
                f"{self.path / 'cat' / '1.png'}."
            )
        train, val, test = splits.train, splits.val, splits.test
        self.notes += splits.notes
        if val and not test:
            test = val
            self.notes.append("With no test folder, the validation folder is tested on.")
        elif val and self.val:
            self.notes.append("Skipped the validation folder, as data.val is set.")
        chosen = [str(name) for name in choose(in_order(list(train)), self.classes)]
        self._compare_classes(chosen, val, test)
        self.input_shape = (self.channels, self.size, self.size)
        self.class_names, self.num_classes = chosen, len(chosen)
        levels = fitting_levels(file for name in chosen for file in train[name])
        if levels is not None:
            self.notes.append(f"In deep pixels {levels[0]:g} is black and {levels[1]:g} is white.")
        self.train_set = self._samples(train, levels)
        self._warn_if_flat()
        self.test_set = self._samples(test, levels) or None
        if not self.val:
            self.val_set = self.test_set if test is val else self._samples(val, levels) or None

    def _compare_classes(self, chosen: list[str], val: Classes, test: Classes) -> None:
        if self.classes is None and (new := sorted(test.keys() - set(chosen))):
            raise InputError(
                f"The class {new[0]!r} of {self.path} has test images but no training image. "
                "Set data.classes to leave it out."
            )
        if self.classes is None and (new := sorted(val.keys() - set(chosen))):
            warnings.warn(
                f"Skipped the validation images of {listed(new, 5)}, which training lacks.",
                stacklevel=2,
            )
        for title, split in (("validation", val), ("test", test)):
            if split and (absent := [name for name in chosen if name not in split]):
                self.notes.append(f"No {title} image of: {listed(absent, 5)}.")

    def _warn_if_flat(self) -> None:
        samples: Any = self.train_set
        low, high = samples.span if isinstance(samples, ImageFiles) else samples.inputs.aminmax()
        if (steps := round(float(high - low) * 255)) < FEWEST_LEVELS:
            warnings.warn(
                f"The images come out nearly flat: all their pixels lie within {steps + 1} of 256 "
                "levels. Colour of 16 bits is read by its upper 8, so save it at its full range.",
                stacklevel=2,
            )

    def _samples(self, classes: Classes, levels: Levels | None) -> SampleSet:
        numbers = {name: number for number, name in enumerate(self.class_names)}
        kept = [
            (file, numbers[name]) for name in classes if name in numbers for file in classes[name]
        ]
        labels = np.array([label for _, label in kept], np.int64)
        images = ImageFiles([file for file, _ in kept], labels, self.size, self.channels, levels)
        if 0 < (held := len(images) * self.channels * self.size**2) <= MAX_HELD_NUMBERS:
            check_fits(5 * held, f"The images of {self.path}", "Use a lower data.size")
            return TensorSet.of_pixels(np.stack(list(images.pixels())), labels)
        images.check()
        return images
