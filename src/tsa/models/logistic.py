"""Logistic regression, the paper's convex problem."""

import math

import torch
from torch import Tensor, nn

from tsa.models.classifier import Classifier, binary_loss, binary_scores, flat
from tsa.models.gram import Passes, top_eigenvalue
from tsa.models.size_checks import check_size, class_count


class Logistic(Classifier):
    """A linear model with no bias, which starts from zero.

    Two classes share one vector of weights. More have a row each, under a softmax.
    """

    def __init__(
        self, input_shape: tuple[int, ...], num_classes: int | None, l2: float = 0.01
    ) -> None:
        super().__init__(l2)
        classes = class_count("logistic", num_classes)
        self.features = math.prod(input_shape)
        self.binary = classes == 2
        shape = (self.features,) if self.binary else (classes, self.features)
        check_size("logistic", math.prod(shape))
        self.weight = nn.Parameter(torch.zeros(shape))

    def forward(self, inputs: Tensor) -> Tensor:
        """A margin for each sample of two classes, and else a logit for each sample and class."""
        if self.binary:
            return flat(inputs).mv(self.weight)
        return flat(inputs).mm(self.weight.t())

    def scores(self, inputs: Tensor) -> Tensor:
        return binary_scores(self(inputs)) if self.binary else self(inputs)

    def mean_loss(self, inputs: Tensor, labels: Tensor) -> Tensor:
        if self.binary:
            return binary_loss(self.forward(inputs), labels)
        return super().mean_loss(inputs, labels)

    def squared_norm(self) -> Tensor:
        weights = self.weight if self.binary else self.weight.view(-1)
        return weights.dot(weights)

    def known_constants(self) -> dict[str, float]:
        return {"ell": self.l2} if self.l2 > 0 else {}

    def smoothness(self, passes: Passes) -> float:
        """L: the top eigenvalue of ZᵀZ/N, over 4 (over 2 under a softmax), plus l2.

        Each call of `passes` gives the batches of one pass over the training set.
        """
        return top_eigenvalue(passes, self.features) / (4 if self.binary else 2) + self.l2
