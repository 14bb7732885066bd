"""The types of the keys in conf/data, by `_target_`. They are checked before torch is imported."""

from typing import Annotated, Literal

from pydantic import Field

from tsa.config.types import Count, NonNegative, Section, Text
from tsa.errors import InputError
from tsa.limits import MAX_CLASSES, MAX_FEATURES, MAX_PROCESSES

Side = Annotated[int, Field(ge=1, le=4096)]
Change = Literal["crop", "flip"]


class Source(Section):
    val: Annotated[float, Field(ge=0, lt=1)] = 0.0
    workers: Annotated[int, Field(ge=0, le=MAX_PROCESSES)] = 0


class Labelled(Source):
    classes: Annotated[list[int | float | str], Field(max_length=MAX_CLASSES)] | None = None


class Images(Labelled):
    augment: bool | Change | list[Change] = False


class Downloaded(Images):
    root: Text | None = None


class LibSVM(Labelled):
    path: Text | None = None
    test_path: Text | None = None
    task: Literal["auto", "classification", "regression"] = "auto"


class CSV(LibSVM):
    target: Text | int | None = None
    drop: list[Text | int] = Field(default=[])
    categorical: list[Text | int] = Field(default=[])
    missing: list[Text | int | float] = Field(default=[])
    separator: Text | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: Text | None = None


class ImageFolder(Images):
    path: Text | None = None
    size: Side = 32
    channels: Literal[1, 3] = 3


class TextFiles(Source):
    path: Text | None = None
    test_path: Text | None = None
    context: Annotated[int, Field(ge=1, le=MAX_FEATURES)] = 64
    tokenizer: Text | None = None
    encoding: Text | None = None
    val_tokens: Count = 2**20
    sample: Literal["window", "line", "paragraph"] = "window"


class Quadratic(Source):
    dim: Annotated[int, Field(ge=1, le=MAX_FEATURES)] = 20
    w: NonNegative = 1.0


SCHEMAS: dict[str, type[Section]] = {
    "tsa.data.digits.Digits": Images,
    "tsa.data.downloaded.MNIST": Downloaded,
    "tsa.data.downloaded.FashionMNIST": Downloaded,
    "tsa.data.downloaded.CIFAR10": Downloaded,
    "tsa.data.libsvm.LibSVM": LibSVM,
    "tsa.data.image_folder.ImageFolder": ImageFolder,
    "tsa.data.table.CSV": CSV,
    "tsa.data.text.Text": TextFiles,
    "tsa.data.quadratic.QuadraticNoise": Quadratic,
}


def check_text_has_its_model(data: str, model: str) -> None:
    """Of the built-in `_target_`s, those for text fit only each other."""
    is_text, is_gpt = data.startswith("tsa.data.text."), model.startswith("tsa.models.gpt.")
    if is_text != is_gpt and data.startswith("tsa.") and model.startswith("tsa."):
        raise InputError("data=text and model=gpt fit only each other. Give both.")
