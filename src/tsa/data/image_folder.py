"""A user's images, in a folder for each class."""

import hashlib
import shutil
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import mkdtemp
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from tsa.data.classes import DROPPED
from tsa.data.image_source import ImageSource
from tsa.data.image_splits import SPLIT_NAMES, Tree, find_splits
from tsa.data.images import fitting_levels, is_image, read_image
from tsa.data.memory import check_fits
from tsa.data.sets import SampleSet
from tsa.data.source import data_paths
from tsa.files.unpacking import files_under, unpack
from tsa.value_types import Text

# This is 1 GB of float32.
MAX_HELD_NUMBERS = 2**28


@dataclass(eq=False)
class ImageFiles(SampleSet):
    """Images that are too many to hold in memory, each read when it is needed."""

    files: list[Path]
    labels: np.ndarray
    read: Callable[[Path], np.ndarray]
    digest: bytes

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        pixels = self.read(self.files[index]).astype(np.float32, order="C")
        return torch.from_numpy(pixels).div_(255), torch.tensor(self.labels[index])

    def content(self) -> Iterator[np.ndarray]:
        yield from (np.frombuffer(self.digest, np.uint8), self.labels)


@dataclass(eq=False, repr=False)
class ImageFolder(ImageSource):
    """`path`, a folder or an archive, holds a folder for each class, or splits that do."""

    path: Text | None = None
    size: Annotated[int, Field(ge=1, le=4096)] = 32
    channels: Literal[1, 3] = 3

    def load(self) -> None:
        (root,) = data_paths(self.path)
        if root.is_file():
            weakref.finalize(self, shutil.rmtree, scratch := mkdtemp(prefix="tsa-"), True)
            unpack(root, root := Path(scratch))
        files = [Path(file).relative_to(root).parts for file in files_under(root)]
        splits = find_splits(Path(str(self.path)), [file for file in files if is_image(file[-1])])
        train, val, test = (splits.get(split, {}) for split in SPLIT_NAMES)
        if self.val and val and not test:
            self.notes.append("data.val is set, so the validation folder is the test split.")
        if self.val:
            val, test = {}, test or val
        self.choose_classes(train, self.classes)
        val = {name: images for name, images in val.items() if name in train}
        unused = set(files).difference(*train.values(), *val.values(), *test.values())
        kinds = Counter("/".join([*x[:-1], f"*{Path(x[-1]).suffix}"]) for x in sorted(unused))
        self.note("Skipped:", [f"{kind} ({count:,})" for kind, count in kinds.most_common()])
        self.input_shape = (self.channels, self.size, self.size)
        trained = [Path(root, *file) for name in self.class_names for file in train[str(name)]]
        levels = fitting_levels(trained)
        if levels is not None:
            self.notes.append(f"In deep pixels {levels[0]:g} is black and {levels[1]:g} is white.")
        read = partial(read_image, size=self.size, channels=self.channels, levels=levels)
        self.train_set, *others = (self._samples(root, x, read) for x in (train, val, test))
        self.val_set, self.test_set = (samples or None for samples in others)

    def _samples(self, root: Path, classes: Tree, read: Callable[[Path], np.ndarray]) -> SampleSet:
        """Read every image once, so that a bad one cannot end a run that is hours old."""
        numbers = self.class_numbers(list(classes), np.arange(len(classes)), self.path)
        kept = [(x, n) for x, n in zip(classes.values(), numbers, strict=True) if n != DROPPED]
        files = [Path(root, *file) for images, _ in kept for file in images]
        labels = np.array([number for images, number in kept for _ in images], np.int64)
        count = len(files) * self.channels * self.size**2
        if is_held := 0 < count <= MAX_HELD_NUMBERS:
            check_fits(6 * count, "images", self.path)
        digest, held = hashlib.sha256(), []
        # Pillow decodes outside the interpreter's lock, so threads help.
        with ThreadPoolExecutor(min(8, torch.get_num_threads())) as pool:
            for start in range(0, len(files), 256):
                pixels = np.stack(list(pool.map(read, files[start : start + 256])))
                digest.update(pixels.tobytes())
                held += [pixels] if is_held else []
        if is_held:
            return self.in_memory(np.concatenate(held), labels)
        return ImageFiles(files, labels, read, digest.digest())
