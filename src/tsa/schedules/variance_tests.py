"""Rivals that grow the batch when a test on its per-sample gradients fails.

docs/rivals.md has their sources, and where they depart from them.
"""

import math

from tsa.schedules.base import Schedule
from tsa.schedules.checks import count, number
from tsa.schedules.observations import GradientNoise, Step, Vector


class VarianceTest(Schedule):
    """Never shrinks the batch, and takes the least size at which the test would pass."""

    default_n0 = 2
    reads_noise = True

    def update(self, step: Step) -> None:
        # One sample has no variance to test.
        required = 2 if step.noise is None else self.required_size(step, step.noise)
        if required == math.inf:
            # Gradients that cancel fail the test at any size. That is no ground for the largest.
            self.resize(2 * self.batch_size)
        elif required > self.batch_size:
            self.resize(math.ceil(required))

    def required_size(self, step: Step, noise: GradientNoise) -> float:
        raise NotImplementedError


class NormTest(VarianceTest):
    """n ← max(n, ⌈V / (θ² ‖g‖²)⌉), of Byrd, Chin, Nocedal and Wu (2012).

    Examples:
        >>> rule = NormTest(theta=0.5)
        >>> noise = GradientNoise(squared_norm=1, variance=10, inner_product_variance=3)
        >>> rule.update(Step(number=1, batch_size=2, step_size=0.1, samples=2, noise=noise))
        >>> rule.batch_size
        40
    """

    def __init__(
        self,
        theta: float = 0.9,
        n0: int | None = 2,
        max_batch: int | None = None,
        step_size: float | None = None,
    ) -> None:
        super().__init__(n0, max_batch, step_size)
        self.theta = number("schedule.theta", theta, above=0)

    def required_size(self, step: Step, noise: GradientNoise) -> float:
        return _ratio(noise.variance, self.theta * self.theta * noise.squared_norm)


class InnerProduct(VarianceTest):
    """The augmented inner product test of Bollapragada, Byrd and Nocedal (2018).

    n ← max(n, ⌈Var(g_i·g) / (θ² ‖g‖⁴)⌉, ⌈V⊥ / (ν² ‖g‖²)⌉), V⊥ being the part of V orthogonal to g.

    The paper's safeguard is off. A `gamma` above 0 turns on an approximation, which asks for too
    large a batch: once n has held for `window` steps, and the mean of their gradients is shorter
    than `gamma` ‖g‖, that length stands in for ‖g‖, but V is still split along g.

    Examples:
        >>> rule = InnerProduct(theta=0.5)
        >>> noise = GradientNoise(squared_norm=1, variance=10, inner_product_variance=3)
        >>> rule.update(Step(number=1, batch_size=2, step_size=0.1, samples=2, noise=noise))
        >>> rule.batch_size
        12
    """

    def __init__(
        self,
        theta: float = 0.9,
        nu: float = 5.84,
        window: int = 10,
        gamma: float = 0.0,
        n0: int | None = 2,
        max_batch: int | None = None,
        step_size: float | None = None,
    ) -> None:
        super().__init__(n0, max_batch, step_size)
        self.theta = number("schedule.theta", theta, above=0)
        self.nu = number("schedule.nu", nu, above=0)
        self.window = count("schedule.window", window, most=1000)
        self.gamma = number("schedule.gamma", gamma, least=0, below=1)
        self.recent_gradients: list[Vector] = []

    @property
    def reads_gradient(self) -> bool:  # type: ignore[override]
        return self.gamma > 0

    def resize(self, batch_size: float) -> None:
        before = self.batch_size
        super().resize(batch_size)
        if self.batch_size != before:
            self.recent_gradients = []

    def required_size(self, step: Step, noise: GradientNoise) -> float:
        if self.gamma > 0:
            self.recent_gradients = [*self.recent_gradients, step.gradient][-self.window :]
        required = self._passing_size(noise, noise.squared_norm)
        if required <= self.batch_size and len(self.recent_gradients) == self.window:
            first, *others = self.recent_gradients
            mean: Vector = sum(others, first) / self.window
            squared_norm = float(mean @ mean)
            if squared_norm < self.gamma * self.gamma * noise.squared_norm:
                return self._passing_size(noise, squared_norm)
        return required

    def _passing_size(self, noise: GradientNoise, squared_norm: float) -> float:
        along = noise.inner_product_variance / noise.squared_norm if noise.squared_norm else 0.0
        return max(
            _ratio(along, self.theta * self.theta * squared_norm),
            _ratio(noise.variance - along, self.nu * self.nu * squared_norm),
        )


def _ratio(variance: float, tolerated: float) -> float:
    if tolerated == 0:
        return math.inf if variance > 0 else 0.0
    return variance / tolerated
