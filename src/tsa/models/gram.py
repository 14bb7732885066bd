"""The top eigenvalue of ZᵀZ/N, for samples Z that come in batches, dense or sparse."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from tsa.errors import InputError
from tsa.models.classifier import flat

Passes: TypeAlias = Callable[[], Iterable[Sequence[Tensor]]]

# Up to here ZᵀZ takes at most 128 MB, and one pass builds it. CIFAR-10 has 3,072 features.
MAX_GRAM_FEATURES = 4096
# Building ZᵀZ costs a sample's length squared, which wastes the zeros of long sparse rows.
MAX_SPARSE_GRAM_FEATURES = 256
MAX_PRODUCTS = 300
TOLERANCE = 1e-4


def top_eigenvalue(passes: Passes, features: int) -> float:
    """From one pass where the features are few, and else from a few, by Lanczos' method."""
    if features > MAX_GRAM_FEATURES:
        return _lanczos(lambda vector: _product(passes, vector), features)
    gram = torch.zeros(features, features, dtype=torch.float64)
    samples = 0
    for rows in _rows(passes):
        samples += len(rows)
        if rows.is_sparse and features > MAX_SPARSE_GRAM_FEATURES:
            gram += _sparse_gram(rows)
        else:
            dense = rows.to_dense()
            gram += dense.t().mm(dense)
    mean = gram.div_(samples).numpy()
    return _lanczos(mean.dot, features)


def _rows(passes: Passes) -> Iterator[Tensor]:
    return (flat(inputs).cpu() for inputs, _ in passes())


def _sparse_gram(rows: Tensor) -> Tensor:
    from scipy.sparse import csr_array

    rows = rows.coalesce()
    matrix = csr_array((rows.values().double().numpy(), tuple(rows.indices().numpy())), rows.shape)
    gram = (matrix.T @ matrix).tocoo()
    places = torch.from_numpy(np.stack([gram.row, gram.col]))
    return torch.sparse_coo_tensor(places, gram.data, gram.shape, check_invariants=False)


def _product(passes: Passes, vector: np.ndarray) -> np.ndarray:
    """ZᵀZ v / N."""
    direction = torch.from_numpy(vector)
    total = torch.zeros_like(direction)
    samples = 0
    for rows in _rows(passes):
        samples += len(rows)
        exact = rows.double()
        if exact.is_sparse:
            # Entry by entry: torch's transposed product sorts, and visits every feature.
            exact = exact.coalesce()
            (row, column), values = exact.indices(), exact.values()
            margins = values.new_zeros(len(rows)).index_add_(0, row, values * direction[column])
            total.index_add_(0, column, values * margins[row])
        else:
            total += exact.t().mv(exact.mv(direction))
    return total.div_(samples).numpy()


def _lanczos(product: Callable[[np.ndarray], np.ndarray], size: int) -> float:
    """The top eigenvalue of a positive semi-definite matrix, in the fewest products.

    scipy's eigsh tests for convergence only after each restart, and keeps all its vectors. Here a
    product may be a charged pass over the data, and a vector may have 10⁸ numbers.
    """
    vector = np.random.default_rng(0).standard_normal(size)
    vector /= np.linalg.norm(vector)
    previous = np.zeros(size)
    diagonal: list[float] = []
    beside: list[float] = []
    top = 0.0
    for _ in range(MAX_PRODUCTS):
        residual = product(vector) - (beside[-1] if beside else 0.0) * previous
        diagonal.append(float(vector @ residual))
        residual -= diagonal[-1] * vector
        length = float(np.linalg.norm(residual))
        if not np.isfinite(length):
            raise InputError("The inputs are too large to square, or not finite. Scale them.")
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
        top = float(values[-1])
        # An eigenvalue lies within this distance of `top`, and as a rule far closer.
        if length * abs(vectors[-1, -1]) <= TOLERANCE * top or length == 0:
            break
        beside.append(length)
        previous, vector = vector, residual / length
    return top
