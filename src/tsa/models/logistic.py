"""Logistic regression, the paper's convex problem."""

import math

import torch
from torch import Tensor, nn

from tsa.models.classifier import Classifier, flat
from tsa.models.gram import Passes, top_eigenvalue
from tsa.models.size_checks import check_size, output_count


class Logistic(Classifier):
    """A linear model with no bias, which starts from zero.

    Two classes share one vector of weights. More have a row each, under a softmax. With
    real-valued targets it is ridge regression.
    """

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int | None,
        l2: float = 0.01,
        target_shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__(l2)
        self.regresses = num_classes is None
        classes = output_count(num_classes, target_shape)
        self.features = math.prod(input_shape)
        self.binary = num_classes == 2
        shape = (self.features,) if self.binary else (classes, self.features)
        check_size("logistic", math.prod(shape))
        self.weight = nn.Parameter(torch.zeros(shape))

    def forward(self, inputs: Tensor) -> Tensor:
        """A margin for each sample of two classes, and else a logit for each sample and class."""
        if self.binary:
            return flat(inputs).mv(self.weight)
        return flat(inputs).mm(self.weight.t())

    def squared_norm(self) -> Tensor:
        weights = self.weight if self.binary else self.weight.view(-1)
        return weights.dot(weights)

    def known_constants(self) -> dict[str, float]:
        return {"ell": self.l2} if self.l2 > 0 else {}

    def smoothness(self, passes: Passes) -> float:
        """L: the top eigenvalue of ZᵀZ/N, times the loss's greatest curvature, plus l2.

        Each call of `passes` gives the batches of one pass over the training set.
        """
        curvature = 2 / len(self.weight) if self.regresses else 1 / 4 if self.binary else 1 / 2
        return top_eigenvalue(passes, self.features) * curvature + self.l2
