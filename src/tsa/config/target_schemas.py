"""The types of the keys in conf/data and conf/model. They are checked before torch is imported."""

from typing import Annotated, Literal

from pydantic import Field

from tsa.config.schema import Section
from tsa.limits import MAX_CLASSES, MAX_FEATURES, MAX_PROCESSES
from tsa.value_types import Count, NonNegative, Positive, Text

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


class QuadraticNoise(Source):
    dim: Annotated[int, Field(ge=1, le=MAX_FEATURES)] = 20
    w: NonNegative = 1.0


class Classifier(Section):
    l2: NonNegative = 0.0


class Logistic(Section):
    l2: NonNegative = 0.01


class MLP(Classifier):
    hidden: list[Count] = Field(default=[128], max_length=1000)


class CNN(Classifier):
    filters: list[Count] = Field(default=[25, 50], min_length=2, max_length=2)
    batch_norm: bool = False


class GPT(Classifier):
    width: Count = 64
    layers: Annotated[int, Field(ge=1, le=1000)] = 2
    heads: Count = 4
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0


class ResNet18(Classifier):
    norm: Literal["batch", "group"] = "batch"


class Quadratic(Section):
    L: Positive = 1.0
    ell: Positive = 0.1
    D: Positive = 10.0


SCHEMAS: dict[str, type[Section]] = {
    "tsa.data.digits.Digits": Images,
    "tsa.data.downloaded.MNIST": Downloaded,
    "tsa.data.downloaded.FashionMNIST": Downloaded,
    "tsa.data.downloaded.CIFAR10": Downloaded,
    "tsa.data.libsvm.LibSVM": LibSVM,
    "tsa.data.image_folder.ImageFolder": ImageFolder,
    "tsa.data.table.CSV": CSV,
    "tsa.data.text.Text": TextFiles,
    "tsa.data.quadratic.QuadraticNoise": QuadraticNoise,
    "tsa.models.logistic.Logistic": Logistic,
    "tsa.models.cnn.CNN": CNN,
    "tsa.models.gpt.GPT": GPT,
    "tsa.models.mlp.MLP": MLP,
    "tsa.models.resnet.ResNet18": ResNet18,
    "tsa.models.quadratic.Quadratic": Quadratic,
}
