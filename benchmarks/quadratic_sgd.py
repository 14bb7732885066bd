"""SGD on the problem of `data=quadratic model=quadratic`, in NumPy and for all seeds at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tsa.schedules import Constants


@dataclass(frozen=True)
class Quadratic:
    """F(x) = ½ xᵀHx, with H diagonal from ell to L. A sample's gradient is Hx + N(0, w/dim · I).

    Both methods take steps of 1/L, and return F and ‖∇F‖² at the start and after each step.
    """

    constants: Constants
    dim: int = 20

    @property
    def curvatures(self) -> np.ndarray:
        return np.linspace(self.constants["ell"], self.constants["L"], self.dim)

    @property
    def start(self) -> np.ndarray:
        """Each coordinate holds an equal share of D."""
        return np.sqrt(2 * self.constants["D"] / self.dim / self.curvatures)

    def simulate(self, sizes: Sequence[int], seeds: int) -> tuple[np.ndarray, np.ndarray]:
        """Means over independent runs."""
        random = np.random.default_rng(0)
        h, x = self.curvatures, np.tile(self.start, (seeds, 1))
        squares = [self.start**2]
        for size in sizes:
            # The mean of a batch's Gaussian noise is drawn at once.
            noise = random.normal(0, np.sqrt(self.constants["w"] / self.dim / size), x.shape)
            x -= (h * x + noise) / self.constants["L"]
            squares.append(np.mean(x**2, axis=0))
        return self._measures(squares)

    def expect(self, sizes: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """Exact expectations, by the recursion of each coordinate's second moment."""
        alpha = 1 / self.constants["L"]
        kept = (1 - alpha * self.curvatures) ** 2
        squares = [self.start**2]
        for size in sizes:
            squares.append(kept * squares[-1] + alpha**2 * self.constants["w"] / self.dim / size)
        return self._measures(squares)

    def least_fixed_samples(self, epsilon: float, most_steps: int) -> int:
        """The fewest samples with which any fixed batch has an expected gap of ε."""
        start_part = self.expect([math.inf] * most_steps)[0][1:]
        noise_part = self.expect([1] * most_steps)[0][1:] - start_part
        possible = start_part < epsilon
        sizes = np.ceil(noise_part[possible] / (epsilon - start_part[possible]))
        return int(min(sizes * (np.flatnonzero(possible) + 1)))

    def _measures(self, squares: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        return np.array(squares) @ self.curvatures / 2, np.array(squares) @ self.curvatures**2
