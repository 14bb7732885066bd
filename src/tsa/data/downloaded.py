"""MNIST, Fashion-MNIST and CIFAR-10, which torchvision downloads when they are absent."""

import gzip
import math
import os
import socket
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from http.client import HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar

import numpy as np
from filelock import FileLock

from tsa.data.augmentation import Augment
from tsa.data.classes import Label
from tsa.data.source import PixelSource
from tsa.errors import InputError

# Seconds that a server may stay silent.
TIMEOUT = 30.0


def default_root() -> Path:
    """$TSA_DATA_DIR, or else a folder in the user's cache."""
    cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.environ.get("TSA_DATA_DIR") or Path(cache) / "tsa")


class Downloaded(PixelSource):
    """A set in torchvision's layout under `root`, which is written to only by a download."""

    title: ClassVar[str]
    """The name of torchvision's class."""
    subfolder: ClassVar[str]
    files: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        root: str | None = None,
        classes: Sequence[Label] | None = None,
        workers: int = 0,
        val: float = 0.0,
        augment: Augment = False,
    ) -> None:
        super().__init__(classes, workers, val, augment)
        self.root = (default_root() if root is None else Path(root)).expanduser().absolute()
        self.folder = self.root / self.subfolder

    def locate(self, name: str) -> Path:
        """Where the file `name` is, or should be."""
        return self.folder / name

    def missing(self) -> list[str]:
        try:
            return [name for name in self.files if not self.locate(name).is_file()]
        except OSError as error:
            raise InputError(f"Cannot read {self.folder}: {error.strerror}.") from None

    def prepare_data(self) -> None:
        if not self.missing():
            return
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            # The jobs of a sweep all arrive here at once.
            with FileLock(self.root / f".{self.title}.lock"):
                if self.missing():
                    self._download()
        except (OSError, RuntimeError, EOFError, HTTPException) as error:
            reason = " ".join(str(error).split())
            raise InputError(
                f"Could not download {self.title} ({reason}).\n{self._where_to_put_files()}"
            ) from None

    def load(self) -> None:
        if self.missing():
            raise InputError(f"{self.title} is not complete. {self._where_to_put_files()}")
        super().load()

    def torchvision_class(self) -> Any:
        from torchvision import datasets

        return getattr(datasets, self.title)

    def _download(self) -> None:
        """Only whole files reach `folder`, so no other job reads one that is half written."""
        with TemporaryDirectory(prefix=".download-", dir=self.root) as scratch, _silence_limited():
            self.torchvision_class()(scratch, download=True)
            self.folder.mkdir(parents=True, exist_ok=True)
            for name in self.missing():
                Path(scratch, self.subfolder, name).replace(self.folder / name)

    def _where_to_put_files(self) -> str:
        return (
            f"Put {', '.join(self.missing() or self.files)} in {self.folder}, or set data.root or "
            f"TSA_DATA_DIR to a folder that has {self.subfolder}."
        )


class MNIST(Downloaded):
    """60,000 training and 10,000 test images of handwritten digits, 28×28."""

    title = "MNIST"
    subfolder = "MNIST/raw"
    may_be_mirrored = False
    files = (
        "train-images-idx3-ubyte",
        "train-labels-idx1-ubyte",
        "t10k-images-idx3-ubyte",
        "t10k-labels-idx1-ubyte",
    )

    def locate(self, name: str) -> Path:
        plain, packed = self.folder / name, self.folder / f"{name}.gz"
        return packed if packed.is_file() and not plain.exists() else plain

    def read(self, train: bool) -> tuple[np.ndarray, np.ndarray]:
        images_file, labels_file = map(self.locate, self.files[:2] if train else self.files[2:])
        pixels, labels = _read_idx(images_file, axes=3), _read_idx(labels_file, axes=1)
        if len(pixels) != len(labels):
            raise InputError(
                f"{images_file} has {len(pixels):,} images, but {labels_file} has "
                f"{len(labels):,} labels. Delete both to have them downloaded again."
            )
        return pixels[:, None], labels


class FashionMNIST(MNIST):
    """60,000 training and 10,000 test images of clothes, 28×28."""

    title = "FashionMNIST"
    subfolder = "FashionMNIST/raw"
    may_be_mirrored = True


class CIFAR10(Downloaded):
    """50,000 training and 10,000 test photographs, 32×32 in colour."""

    title = "CIFAR10"
    subfolder = "cifar-10-batches-py"
    files = (*(f"data_batch_{number}" for number in range(1, 6)), "test_batch", "batches.meta")

    def read(self, train: bool) -> tuple[np.ndarray, np.ndarray]:
        cifar = self.torchvision_class()
        try:
            # The files are pickles. torchvision opens them only if their checksums are right.
            split = cifar(str(self.root), train=train)
        except RuntimeError:
            from torchvision.datasets.utils import check_integrity

            sums = [*cifar.train_list, *cifar.test_list]
            wrong = (name for name, md5 in sums if not check_integrity(self.folder / name, md5))
            raise _damaged(self.folder / next(wrong, "batches.meta"), "wrong checksum") from None
        return split.data.transpose(0, 3, 1, 2), np.array(split.targets)


@contextmanager
def _silence_limited() -> Iterator[None]:
    """torchvision takes no timeout, and so gets that of all new sockets."""
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(TIMEOUT)
    try:
        yield
    finally:
        socket.setdefaulttimeout(before)


def _read_idx(path: Path, axes: int) -> np.ndarray:
    """An array of bytes in the IDX format: a magic number, the axes' lengths, and the values."""
    try:
        stored = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        stored = gzip.decompress(stored) if stored.startswith(b"\x1f\x8b") else stored
        magic, *shape = struct.unpack_from(f">{1 + axes}I", stored)
    except (OSError, EOFError, zlib.error, struct.error):
        raise _damaged(path, "it cannot be unpacked") from None
    if magic != 0x800 + axes:
        raise _damaged(path, "it does not have the IDX header")
    header = 4 * (1 + axes)
    if len(stored) != (expected := header + math.prod(shape)):
        raise _damaged(path, f"{len(stored):,} bytes instead of {expected:,}")
    return np.frombuffer(stored, np.uint8, offset=header).reshape(shape)


def _damaged(path: Path, sign: str) -> InputError:
    return InputError(
        f"{path} is truncated or damaged: {sign}. Replace it, or delete it to have it downloaded."
    )
