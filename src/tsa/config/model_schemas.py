"""The types of the keys in conf/model, by `_target_`. They are checked before torch is imported."""

from typing import Annotated, Literal

from pydantic import Field

from tsa.config.types import Count, NonNegative, Positive, Section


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
    "tsa.models.logistic.Logistic": Logistic,
    "tsa.models.cnn.CNN": CNN,
    "tsa.models.gpt.GPT": GPT,
    "tsa.models.mlp.MLP": MLP,
    "tsa.models.resnet.ResNet18": ResNet18,
    "tsa.models.quadratic.Quadratic": Quadratic,
}
