"""The types of the keys in conf/model, by `_target_`. They are checked before torch is imported."""

from typing import Literal

from pydantic import Field

from tsa.config.types import Count, NonNegative, Positive, Section


class Classifier(Section):
    l2: NonNegative = 0.0


class Logistic(Section):
    l2: NonNegative = 0.01


class MLP(Classifier):
    hidden: list[Count] = Field(default=[128], max_length=1000)


class ResNet18(Classifier):
    norm: Literal["batch", "group"] = "batch"


class Quadratic(Section):
    L: Positive = 1.0
    ell: Positive = 0.1
    D: Positive = 10.0


SCHEMAS: dict[str, type[Section]] = {
    "tsa.models.logistic.Logistic": Logistic,
    "tsa.models.cnn.CNN": Classifier,
    "tsa.models.mlp.MLP": MLP,
    "tsa.models.resnet.ResNet18": ResNet18,
    "tsa.models.quadratic.Quadratic": Quadratic,
}
