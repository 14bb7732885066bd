"""The package's `logistic` and `mlp` models in NumPy, on MNIST and Fashion-MNIST."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import expit, log_softmax

from tsa.data.downloaded import default_root
from tsa.schedules import Constants, GradientNoise

Array = np.ndarray
Measured = tuple[float, Array, GradientNoise | None]
FOLDERS = {"mnist": "MNIST", "fashion_mnist": "FashionMNIST"}
PAIR_SIZE = 12_000


class Logistic:
    """l2/2 ‖x‖² plus the mean of ln(1 + exp(−z·x)), where a row z is an input times its sign."""

    def __init__(self, rows: Array, test_rows: Array, l2: float) -> None:
        self.rows, self.test_rows, self.l2, self.size = rows, test_rows, l2, len(rows)
        self.squared_lengths = _row_squares(rows)
        gram, mean = (rows.T @ rows).astype(float) / self.size, rows.mean(axis=0)
        L = np.linalg.eigvalsh(gram)[-1] / 4 + l2
        self.constants = Constants(L, l2, w=(np.trace(gram) - mean @ mean) / 4, D=math.log(2))
        self.unit_step_size = 1 / float(L)
        self.optimum = self._objective(self._newton())

    def first_weights(self, random: np.random.Generator | None = None) -> Array:
        return np.zeros(self.rows.shape[1], self.rows.dtype)

    def measure(self, weights: Array, chosen: Array | slice, reads_noise: bool) -> Measured:
        rows = self.rows[chosen]
        n, margins = len(rows), rows @ weights
        loss = float(np.logaddexp(0, -margins).sum() / n + self.l2 / 2 * (weights @ weights))
        errors = expit(-margins)
        pull = errors @ rows / n
        gradient = self.l2 * weights - pull
        if not reads_noise:
            return loss, gradient, None
        scatter = errors**2 @ self.squared_lengths[chosen] - n * (pull @ pull)
        return loss, gradient, _noise(gradient, scatter, errors * (rows @ gradient))

    def gap_and_test_loss(self, weights: Array) -> tuple[float, float]:
        return self._objective(weights) - self.optimum, _logistic_loss(self.test_rows @ weights)

    def _objective(self, weights: Array) -> float:
        penalty = self.l2 / 2 * float(np.sum(weights**2, dtype=float))
        return _logistic_loss(self.rows @ weights) + penalty

    def _newton(self) -> Array:
        weights = self.first_weights()
        for _ in range(50):
            _, gradient, _ = self.measure(weights, slice(None), reads_noise=False)
            errors = expit(-(self.rows @ weights))
            scaled = self.rows * np.sqrt(errors * (1 - errors) / self.size)[:, None]
            move = np.linalg.solve(scaled.T @ scaled + self.l2 * np.eye(len(weights)), gradient)
            weights -= move
            if move @ gradient < 1e-10:
                return weights
        raise ArithmeticError("Newton's method did not find the optimum.")


class MLP:
    """One hidden layer of ReLUs under a softmax. With no known optimum, its gap is its loss."""

    constants = Constants()
    unit_step_size = 0.125

    def __init__(self, train: Sequence[Array], test: Sequence[Array], width: int = 128) -> None:
        self.train, self.test = ((_with_ones(inputs), labels) for inputs, labels in (train, test))
        self.size = len(train[1])
        self.shapes = (self.train[0].shape[1], width), (width + 1, int(train[1].max()) + 1)

    def first_weights(self, random: np.random.Generator) -> Array:
        layers = [random.uniform(-1, 1, m * n) / math.sqrt(m - 1) for m, n in self.shapes]
        return np.concatenate(layers).astype(self.train[0].dtype)

    def measure(self, weights: Array, chosen: Array | slice, reads_noise: bool) -> Measured:
        inputs, labels = (each[chosen] for each in self.train)
        n = len(labels)
        loss, hidden, log_shares = self._forward(weights, inputs, labels)
        outer = np.exp(log_shares)
        outer[np.arange(n), labels] -= 1
        inner = outer @ self._layers(weights)[1][:-1].T * (hidden[:, :-1] > 0)
        sides = (inputs, inner), (hidden, outer)
        gradient = np.concatenate([(before.T @ (after / n)).ravel() for before, after in sides])
        if not reads_noise:
            return loss, gradient, None
        # A sample's gradient in a layer is the outer product of the layer's two sides.
        squares = sum(_row_squares(before) @ _row_squares(after) for before, after in sides)
        products = sum(
            (before @ mean * after).sum(axis=1)
            for (before, after), mean in zip(sides, self._layers(gradient), strict=True)
        )
        return loss, gradient, _noise(gradient, squares - n * (gradient @ gradient), products)

    def gap_and_test_loss(self, weights: Array) -> tuple[float, float]:
        return self._forward(weights, *self.train)[0], self._forward(weights, *self.test)[0]

    def _layers(self, vector: Array) -> tuple[Array, Array]:
        cut = math.prod(self.shapes[0])
        return vector[:cut].reshape(self.shapes[0]), vector[cut:].reshape(self.shapes[1])

    def _forward(self, weights: Array, inputs: Array, labels: Array) -> tuple[float, Array, Array]:
        first, second = self._layers(weights)
        hidden = _with_ones(np.maximum(inputs @ first, 0))
        log_shares = log_softmax(hidden @ second, axis=1)
        return -float(log_shares[np.arange(len(labels)), labels].mean()), hidden, log_shares


def logistic(data: str, negative: Sequence[int], positive: Sequence[int], l2: float) -> Logistic:
    """Some classes against others. Of more than two classes, as many samples as two have."""
    splits = []
    for split in ("train", "t10k"):
        pixels, labels = _read(data, split)
        kept = np.flatnonzero(np.isin(labels, [*negative, *positive]))
        kept = kept if len(negative) == len(positive) == 1 else kept[:PAIR_SIZE]
        signs = np.where(np.isin(labels[kept], positive), 1, -1).astype(np.float32)
        splits.append(pixels[kept] * (signs / 255)[:, None])
    # The weight of a pixel that is always black stays at zero.
    used = splits[0].any(axis=0)
    return Logistic(*(np.ascontiguousarray(rows[:, used]) for rows in splits), l2)


def mlp(data: str) -> MLP:
    splits = (_read(data, split) for split in ("train", "t10k"))
    return MLP(*((pixels / np.float32(255), labels) for pixels, labels in splits))


def _noise(gradient: Array, scatter: float, products: Array) -> GradientNoise:
    centred, freedom = products - products.sum() / len(products), len(products) - 1
    variance = max(0.0, float(scatter)) / freedom
    return GradientNoise(float(gradient @ gradient), variance, float(centred @ centred) / freedom)


def _row_squares(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)


def _with_ones(rows: Array) -> Array:
    return np.concatenate([rows, np.ones((len(rows), 1), rows.dtype)], axis=1)


def _logistic_loss(margins: Array) -> float:
    return float(np.logaddexp(0, -margins.astype(float)).mean())


@cache
def _read(data: str, split: str) -> tuple[Array, Array]:
    folder = default_root() / FOLDERS[data] / "raw"
    if not folder.is_dir():
        raise SystemExit(f"{folder} is missing. `tsa-train data={data} stop.steps=1` fetches it.")
    pixels = np.fromfile(folder / f"{split}-images-idx3-ubyte", np.uint8, offset=16)
    labels = np.fromfile(folder / f"{split}-labels-idx1-ubyte", np.uint8, offset=8)
    return pixels.reshape(len(labels), -1), labels
