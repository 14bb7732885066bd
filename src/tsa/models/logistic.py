"""Logistic regression, the paper's convex problem."""

import math

import torch
from torch import Tensor, nn

from tsa.models.base import check_size
from tsa.models.classifier import Classifier, flat
from tsa.models.gram import Passes, top_eigenvalue
from tsa.value_types import NonNegative


class Logistic(Classifier):
    """A linear model with no bias, which starts from zero.

    Two classes share one vector of weights. More have a row each, under a softmax. With
    real-valued targets it is ridge regression.
    """

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int | None,
        l2: NonNegative = 0.01,
        target_shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__(num_classes, target_shape, l2)
        self.features = math.prod(input_shape)
        self.binary = num_classes == 2
        shape = (self.features,) if self.binary else (self.num_outputs, self.features)
        check_size("logistic", math.prod(shape))
        self.weight = nn.Parameter(torch.zeros(shape))

    def forward(self, inputs: Tensor) -> Tensor:
        return flat(inputs).mv(self.weight) if self.binary else flat(inputs).mm(self.weight.t())

    def known_constants(self) -> dict[str, float]:
        return {"ell": self.l2} if self.l2 > 0 else {}

    def smoothness(self, passes: Passes) -> float:
        """Return L: the top eigenvalue of ZᵀZ/N, times the loss's greatest curvature, plus l2.

        Each call of `passes` yields the batches of one pass over the training set.
        """
        curvature = 2 / len(self.weight) if self.regresses else 1 / 4 if self.binary else 1 / 2
        return top_eigenvalue(passes, self.features) * curvature + self.l2
