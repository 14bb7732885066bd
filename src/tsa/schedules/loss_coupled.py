"""Rivals whose batch grows as the loss falls.

docs/rivals.md has their sources, and where they depart from them.
"""

import math

from tsa.errors import InputError
from tsa.schedules.base import Schedule
from tsa.schedules.checks import choice, count, number
from tsa.schedules.observations import Probe, Setting, Step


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
            self._note(step.loss - self.optimum)
        if step.number % self.dwell:
            return
        gap = self._exact_gap(step.probe) if self.exact else self.mean_gap
        # At or under the stated optimum the rule has no answer, and the size stays.
        if gap > 0 and math.isfinite(wanted := self.first_batch * (self.first_gap / gap)):
            self.resize(math.ceil(wanted if self.exact else max(wanted, self.first_batch)))
            self.alpha = self.first_alpha * (self.largest_batch / max(wanted, self.largest_batch))

    def _note(self, gap: float) -> None:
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
