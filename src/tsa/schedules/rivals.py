"""Published rules that choose the batch size from what they observe in training.

docs/rivals.md has their sources, and where they depart from them.
"""

import math

from tsa.errors import InputError
from tsa.schedules.base import Schedule
from tsa.schedules.checks import choice, count, number
from tsa.schedules.observations import GradientNoise, Probe, Setting, Step, Vector
from tsa.schedules.whole_steps import WholeStepSchedule


class VarianceTest(Schedule):
    """Grow the batch to the smallest size at which a test on its gradients would pass."""

    default_n0 = 2
    reads_noise = True

    def update(self, step: Step) -> None:
        # One sample has no variance to test.
        required = 2 if step.noise is None else self.required_size(step, step.noise)
        if required == math.inf:
            # Gradients that cancel fail the test at any size. That is no reason for the largest.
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
    than `gamma` ‖g‖, that length replaces ‖g‖, but V is still split along g.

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


class CABS(Schedule):
    """n = α · mean(V) / mean(loss), rounded and clipped, of Balles, Romero and Hennig (2017).

    As in the authors' code, the moving means start from 0 and 1, and V divides by n, not n − 1.

    Examples:
        >>> from tsa.schedules import GradientNoise
        >>> rule = CABS(decay=0)
        >>> noise = GradientNoise(squared_norm=1, variance=160, inner_product_variance=3)
        >>> rule.update(Step(1, batch_size=16, step_size=0.1, samples=16, loss=0.5, noise=noise))
        >>> rule.batch_size
        30
    """

    default_n0 = 16
    reads_noise = True

    def __init__(
        self,
        decay: float = 0.95,
        min_batch: int = 16,
        n0: int | None = 16,
        max_batch: int | None = 2048,
        step_size: float | None = None,
    ) -> None:
        super().__init__(n0, max_batch, step_size)
        self.decay = number("schedule.decay", decay, least=0, below=1)
        # One sample has no variance, and the rule could never leave it.
        self.min_batch = max(2, count("schedule.min_batch", min_batch))
        self.mean_variance = 0.0
        self.mean_loss = 1.0

    def update(self, step: Step) -> None:
        wanted = float(self.batch_size)
        if step.noise is not None and math.isfinite(step.noise.variance + step.loss):
            variance = step.noise.variance * (1 - 1 / step.batch_size)
            self.mean_variance = self.decay * self.mean_variance + (1 - self.decay) * variance
            self.mean_loss = self.decay * self.mean_loss + (1 - self.decay) * step.loss
            if self.mean_loss > 0:
                wanted = step.step_size * self.mean_variance / self.mean_loss
        self.resize(round(min(max(wanted, self.min_batch), self.largest_batch)))


class AdaDamp(Schedule):
    """n = ⌈n0 (F0 − F*) / (F − F*)⌉, chosen every `dwell` steps (arXiv 1910.08222).

    Where n would pass the largest batch, the step size falls by the same factor instead.

    Examples:
        >>> rule = AdaDamp(n0=4, dwell=1, decay=0)
        >>> rule.start(Setting(learning_rate=0.1))
        >>> for k, loss in enumerate([2.0, 1.0, 0.25], 1):
        ...     rule.update(Step(k, rule.batch_size, step_size=0.1, samples=0, loss=loss))
        ...     print(rule.batch_size)
        4
        8
        32

    Args:
        loss: `running` takes F from a moving mean of the batch losses, which costs nothing, and
            never goes under n0. `exact` computes F on the whole set, and is charged for it.
        optimum: F*.
        decay: of the moving mean.
    """

    def __init__(
        self,
        loss: str = "running",
        optimum: float = 0.0,
        dwell: int = 20,
        decay: float = 0.95,
        n0: int | None = 1,
        max_batch: int | None = None,
        step_size: float | None = None,
    ) -> None:
        super().__init__(n0, max_batch, step_size)
        self.exact = choice("schedule.loss", loss, ("running", "exact")) == "exact"
        self.optimum = number("schedule.optimum", optimum)
        self.dwell = count("schedule.dwell", dwell)
        self.decay = number("schedule.decay", decay, least=0, below=1)

    def start(self, setting: Setting) -> None:
        super().start(setting)
        self.first_batch, self.first_alpha = self.batch_size, self.alpha
        self.first_gap = self.mean_gap = 0.0
        if self.exact:
            self.first_gap = self._exact_gap(setting.probe)
            if self.first_gap <= 0:
                raise InputError(
                    f"schedule.optimum ({self.optimum:g}) is not under the objective at the start "
                    f"({self.first_gap + self.optimum:g}). Lower it."
                )

    def update(self, step: Step) -> None:
        if not self.exact:
            self._record_gap(step.loss - self.optimum)
        if step.number % self.dwell:
            return
        gap = self._exact_gap(step.probe) if self.exact else self.mean_gap
        # At or under the stated optimum the rule has no answer, and the size stays.
        if gap > 0 and math.isfinite(wanted := self.first_batch * (self.first_gap / gap)):
            self.resize(math.ceil(wanted if self.exact else max(wanted, self.first_batch)))
            self.alpha = self.first_alpha * (self.largest_batch / max(wanted, self.largest_batch))

    def _record_gap(self, gap: float) -> None:
        if not math.isfinite(gap):
            return
        if self.first_gap > 0:
            self.mean_gap = self.decay * self.mean_gap + (1 - self.decay) * gap
        else:
            self.first_gap = self.mean_gap = gap

    def _exact_gap(self, probe: Probe | None) -> float:
        if probe is None:
            raise InputError("schedule.loss=exact needs a model and a training set to evaluate.")
        return probe.loss() - self.optimum


class Seesaw(WholeStepSchedule):
    """k is the recipe's highest learning rate so far over its present one (arXiv 2510.14717).

    So k is 1 through a warm-up, and at a constant learning rate. Where the recipe halves it, the
    batch doubles, and Adam's scaled learning rate falls by √2.
    """

    def __init__(self, max_batch: int | None = None, step_size: float | None = None) -> None:
        super().__init__(max_batch, step_size)
        self.peak_rate = 0.0

    def start(self, setting: Setting) -> None:
        super().start(setting)
        self.peak_rate = 0.0

    def update(self, step: Step) -> None:
        if step.recipe_rate > 0:
            self.peak_rate = max(self.peak_rate, step.recipe_rate)
            # A rate cut tenfold is to give 10, whichever way its float was rounded.
            self.take(self.peak_rate / step.recipe_rate + 1e-6)
