"""Logistic regression, the paper's convex problem."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor, nn

from tsa.errors import InputError
from tsa.models.classifier import Classifier, check_size, flat
from tsa.value_types import NonNegative

Passes: TypeAlias = Callable[[], Iterable[Sequence[Tensor]]]

# Up to here ZᵀZ takes at most 128 MB, and one pass builds it. CIFAR-10 has 3,072 features.
MAX_GRAM_FEATURES = 4096
# eigsh tests for convergence only once it has this many vectors, and each may cost a pass.
LANCZOS_VECTORS = 8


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

    def squared_norm(self) -> Tensor:
        # One dot product saves a twentieth of a small model's step.
        return self.weight.flatten().dot(self.weight.flatten())

    def known_constants(self) -> dict[str, float]:
        return {"ell": self.l2} if self.l2 > 0 else {}

    def smoothness(self, passes: Passes) -> float:
        """Return L: the top eigenvalue of ZᵀZ/N, times the loss's greatest curvature, plus l2.

        Each call of `passes` yields the batches of one pass over the training set.
        """
        curvature = 2 / len(self.weight) if self.regresses else 1 / 4 if self.binary else 1 / 2
        return top_eigenvalue(passes, self.features) * curvature + self.l2


def top_eigenvalue(passes: Passes, features: int) -> float:
    """Return the top eigenvalue of ZᵀZ/N, from one pass if the features are few."""

    def mean(total_of: Callable[[Any], Any]) -> np.ndarray:
        total, samples = np.float64(0), 0
        for inputs, _ in passes():
            total, samples = total + total_of(_matrix(inputs)), samples + len(inputs)
        if not np.isfinite(total).all():
            raise InputError("The inputs are too large to square, or not finite. Scale them.")
        return np.asarray(total / samples)

    start = np.random.default_rng(0).standard_normal(features)
    if features > max(MAX_GRAM_FEATURES, LANCZOS_VECTORS):
        gram = LinearOperator((features,) * 2, lambda v: mean(lambda z: z.T @ (z @ v)), dtype=float)
        return float(eigsh(gram, 1, v0=start, ncv=LANCZOS_VECTORS, tol=1e-3)[0][0])
    # eigsh takes neither a single number nor a zero matrix.
    gram = mean(_gram)
    return float(eigsh(gram, 1, v0=start)[0][0] if features > 1 and gram.any() else gram[0, 0])


def _gram(rows: Any) -> np.ndarray:
    gram = rows.T @ rows
    return (gram if isinstance(gram, np.ndarray) else gram.toarray()).astype(np.float64)


def _matrix(inputs: Tensor) -> Any:
    if not (rows := flat(inputs).cpu().float()).is_sparse:
        return rows.numpy()
    rows = rows.coalesce()
    return csr_array((rows.values().numpy(), tuple(rows.indices().numpy())), rows.shape)
