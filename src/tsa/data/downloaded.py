"""MNIST, Fashion-MNIST and CIFAR-10, which torchvision reads, and downloads if they are absent."""

import os
import socket
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import ClassVar

import numpy as np
from filelock import FileLock
from torchvision import datasets

from tsa.data.image_source import ImageSource
from tsa.errors import InputError
from tsa.value_types import Text

# The seconds that a server may stay silent.
TIMEOUT = 30.0


def default_root() -> Path:
    """Return $TSA_DATA_DIR, or else a folder in the user's cache."""
    cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.environ.get("TSA_DATA_DIR") or Path(cache) / "tsa")


@dataclass(eq=False, repr=False)
class Downloaded(ImageSource):
    """torchvision's set of this class's name. Only a download writes to `root`."""

    root: Text | None = None

    subfolder: ClassVar[str]
    files: ClassVar[tuple[str, ...]]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._root = Path(self.root or default_root()).expanduser().absolute()
        self._folder, self._title = self._root / self.subfolder, type(self).__name__

    def prepare_data(self) -> None:
        if not self._missing():
            return
        timeout = socket.getdefaulttimeout()
        try:
            # torchvision takes no timeout, so it gets that of all new sockets.
            socket.setdefaulttimeout(TIMEOUT)
            self._root.mkdir(parents=True, exist_ok=True)
            # A sweep's jobs arrive together, and none may read a file that is half written.
            lock = FileLock(self._root / f".{self._title}.lock")
            with lock, TemporaryDirectory(prefix=".download-", dir=self._root) as scratch:
                if self._missing():
                    getattr(datasets, self._title)(scratch, download=True)
                    self._folder.mkdir(parents=True, exist_ok=True)
                for name in self._missing():
                    Path(scratch, self.subfolder, name).replace(self._folder / name)
        except Exception as error:
            raise InputError(
                f"Could not download {self._title} ({' '.join(str(error).split())}).\n"
                f"Put {', '.join(self._missing())} in {self._folder}, unpacked, or set data.root "
                f"or TSA_DATA_DIR to a folder that has {self.subfolder}."
            ) from None
        finally:
            socket.setdefaulttimeout(timeout)

    def read(self, train: bool) -> tuple[np.ndarray, np.ndarray]:
        try:
            split = getattr(datasets, self._title)(str(self._root), train=train)
            pixels = np.asarray(split.data)
        except (OSError, RuntimeError, ValueError, AssertionError, IndexError) as error:
            raise InputError(
                f"A file in {self._folder} is truncated or damaged ({error}). Replace it, or "
                "delete the folder to have it downloaded again."
            ) from None
        return np.moveaxis(pixels.reshape(*pixels.shape[:3], -1), 3, 1), np.asarray(split.targets)

    def _missing(self) -> list[str]:
        return [name for name in self.files if not (self._folder / name).is_file()]


class MNIST(Downloaded):
    """60,000 training and 10,000 test images of handwritten digits, 28×28."""

    subfolder = "MNIST/raw"
    files = tuple(name.removesuffix(".gz") for name, _ in datasets.MNIST.resources)
    safe_changes = ("crop",)


class FashionMNIST(Downloaded):
    """60,000 training and 10,000 test images of clothes, 28×28."""

    subfolder, files = "FashionMNIST/raw", MNIST.files


class CIFAR10(Downloaded):
    """50,000 training and 10,000 test photographs, 32×32 in colour."""

    subfolder = "cifar-10-batches-py"
    files = (*(f"data_batch_{number}" for number in range(1, 6)), "test_batch", "batches.meta")
