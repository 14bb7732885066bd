"""A user's images, in a folder for each class."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tsa.data.augmentation import Augment
from tsa.data.classes import Label, choose, in_order
from tsa.data.images import SUFFIXES, read_image
from tsa.data.sets import SampleSet, TensorSet
from tsa.data.source import ImageSource
from tsa.errors import InputError

# 1 GB of float32.
MAX_HELD_NUMBERS = 2**28
TEST_FOLDERS = ("test", "val", "valid", "validation")


class ImageFiles(SampleSet):
    """Images that are too many to hold, each read when it is asked for."""

    def __init__(self, files: list[str], labels: np.ndarray, size: int, channels: int) -> None:
        self.files, self.labels, self.size, self.channels = files, labels, size, channels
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
        self._digest = digest.digest()

    def content(self) -> Iterator[np.ndarray]:
        yield np.frombuffer(self._digest, np.uint8)
        yield self.labels

    def _read(self, file: str) -> np.ndarray:
        return read_image(Path(file), self.size, self.channels)


class ImageFolder(ImageSource):
    """`path` holds a folder for each class, or holds train/ and maybe test/ or val/ that do.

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
        if path is None:
            raise InputError("data=image_folder needs a folder: set data.path.")
        if channels not in (1, 3):
            raise InputError(f"data.channels must be 1 or 3, not {channels!r}.")
        self.path = Path(path).expanduser().absolute()
        self.size, self.channels = size, channels

    def load(self) -> None:
        try:
            train, test = _splits(self.path)
        except OSError as error:
            raise InputError(
                f"Cannot list the folder {error.filename}: {error.strerror}."
            ) from None
        if not train:
            raise InputError(
                f"{self.path} has no folder of images. Give each class its own folder, as in "
                f"{self.path / 'cat' / '1.png'}."
            )
        chosen = [str(name) for name in choose(in_order(list(train)), self.classes)]
        if self.classes is None and (new := sorted(test.keys() - train.keys())):
            raise InputError(
                f"The class {new[0]!r} of {self.path} has test images but no training image. "
                "Set data.classes to leave it out."
            )
        self.input_shape = (self.channels, self.size, self.size)
        self.class_names, self.num_classes = chosen, len(chosen)
        self.train_set = self._samples(train, chosen)
        self.test_set = None if test.keys().isdisjoint(chosen) else self._samples(test, chosen)

    def _samples(self, classes: dict[str, list[str]], chosen: list[str]) -> SampleSet:
        numbers = {name: number for number, name in enumerate(chosen)}
        kept = [
            (file, numbers[name]) for name in classes if name in numbers for file in classes[name]
        ]
        labels = np.array([label for _, label in kept], np.int64)
        images = ImageFiles([file for file, _ in kept], labels, self.size, self.channels)
        if len(images) * self.channels * self.size**2 <= MAX_HELD_NUMBERS:
            return TensorSet.of_pixels(np.stack(list(images.pixels())), labels)
        images.check()
        return images


def _splits(root: Path) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    folders = {entry.name.lower(): entry for entry in _entries(root) if entry.is_dir()}
    # A folder train/ with images directly in it is a class: the kind that runs on rails.
    train = _classes(folders["train"]) if "train" in folders else {}
    if not train:
        return _classes(root), {}
    tests = (_classes(folders[name]) for name in TEST_FOLDERS if name in folders)
    return train, next(filter(None, tests), {})


def _classes(folder: os.PathLike[str]) -> dict[str, list[str]]:
    """The image files of each subfolder that has any."""
    found = {entry.name: list(_images(entry)) for entry in _entries(folder) if entry.is_dir()}
    return {name: files for name, files in found.items() if files}


def _images(folder: os.PathLike[str], above: tuple[Path, ...] = ()) -> Iterator[str]:
    real = Path(folder).resolve()
    # A link may lead back to a folder above it.
    if real in above:
        return
    for entry in _entries(folder):
        if entry.is_dir():
            yield from _images(entry, (*above, real))
        elif Path(entry.name).suffix.lower() in SUFFIXES:
            yield entry.path


def _entries(folder: os.PathLike[str]) -> list[os.DirEntry[str]]:
    """In the order of their names, without what operating systems and tools leave behind."""
    with os.scandir(folder) as entries:
        shown = [
            entry for entry in entries if not entry.name.startswith((".", "__MACOSX", "@eaDir"))
        ]
    return sorted(shown, key=lambda entry: entry.name)
