"""The top eigenvalue of ZᵀZ/N, for samples Z that come in dense or sparse batches."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor

from tsa.errors import InputError
from tsa.models.classifier import flat

Passes: TypeAlias = Callable[[], Iterable[Sequence[Tensor]]]

# Up to here ZᵀZ takes at most 128 MB, and one pass builds it. CIFAR-10 has 3,072 features.
MAX_GRAM_FEATURES = 4096
# eigsh tests for convergence only once it has this many vectors, and each may cost a pass.
LANCZOS_VECTORS = 8


def top_eigenvalue(passes: Passes, features: int) -> float:
    """Return the eigenvalue from one pass if the features are few, and otherwise from several."""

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
