"""The types of the keys in conf/data, by `_target_`. They are checked before torch is imported."""

from typing import Annotated, Literal

from pydantic import Field

from tsa.config.types import NonNegative, Section, Text
from tsa.limits import MAX_CLASSES, MAX_FEATURES, MAX_PROCESSES

Side = Annotated[int, Field(ge=1, le=4096)]


class Labelled(Section):
    classes: Annotated[list[int | float | str], Field(max_length=MAX_CLASSES)] | None = None
    workers: Annotated[int, Field(ge=0, le=MAX_PROCESSES)] = 0


class Downloaded(Labelled):
    root: Text | None = None


class LibSVM(Labelled):
    path: Text | None = None
    test_path: Text | None = None


class ImageFolder(Labelled):
    path: Text | None = None
    size: Side = 32
    channels: Literal[1, 3] = 3


class Quadratic(Section):
    dim: Annotated[int, Field(ge=1, le=MAX_FEATURES)] = 20
    w: NonNegative = 1.0
    workers: Annotated[int, Field(ge=0, le=MAX_PROCESSES)] = 0


SCHEMAS: dict[str, type[Section]] = {
    "tsa.data.digits.Digits": Labelled,
    "tsa.data.downloaded.MNIST": Downloaded,
    "tsa.data.downloaded.FashionMNIST": Downloaded,
    "tsa.data.downloaded.CIFAR10": Downloaded,
    "tsa.data.libsvm.LibSVM": LibSVM,
    "tsa.data.image_folder.ImageFolder": ImageFolder,
    "tsa.data.quadratic.QuadraticNoise": Quadratic,
}
