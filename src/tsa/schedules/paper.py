"""The two algorithms of Gao, Koppel and Ribeiro (arXiv 2007.01219).

Their terms are written for any step size α, through x = αL. At x = 1 they are the paper's listings.
"""

import math
import warnings
from fractions import Fraction

from tsa.errors import InputError
from tsa.schedules.base import Schedule
from tsa.schedules.checks import choice, count, estimate_of, number
from tsa.schedules.observations import Setting, Step


class TwoScale(Schedule):
    """Keep the batch size until the rate term Q1 is about to fall under the noise floor Q2.

    Args:
        variant: `post` carries the noise of finished stages into Q1; `prior` does not.
        growth: `add` takes n to n + beta, and `multiply` takes it to ⌈m n⌉.
    """

    plannable = True

    def __init__(
        self,
        variant: str,
        growth: str,
        beta: int,
        m: float,
        n0: int | None,
        max_batch: int | None,
        step_size: float | None,
    ) -> None:
        super().__init__(n0, max_batch, step_size)
        self.variant = choice("schedule.variant", variant, ("post", "prior"))
        self.growth = choice("schedule.growth", growth, ("add", "multiply"))
        self.beta = count("schedule.beta", beta)
        self.m = number("schedule.m", m, above=1)

    def start(self, setting: Setting) -> None:
        super().start(setting)
        self.L, self.w, self.D = (setting.constants[name] for name in ("L", "w", "D"))
        self.rate_term = self.noise_floor = math.nan
        self.compared_terms = [math.nan, math.nan]
        if self.alpha * self.L >= 2:
            raise InputError(
                f"The step size {self.alpha:g} is not under 2/L = {2 / self.L:.4g} "
                f"(L = {self.L:.4g}), so TSA's bounds promise nothing. Lower the step size."
            )

    def update(self, step: Step) -> None:
        x = self.relative_step(step.step_size)
        if x >= 2:
            warnings.warn(
                f"The step size has reached 2/L = {2 / self.L:.4g}, where TSA's bounds promise "
                "nothing. The batch size stays as it is until the step size is lower.",
                stacklevel=2,
            )
        elif x > 0:
            self.advance_terms(x)
            self.compared_terms = [self.rate_term, self.noise_floor]
            if self.stage_is_over() and self.batch_size < self.largest_batch:
                if self.variant == "post":
                    self.carry_stage_noise()
                self.resize(self.grown_size())

    def relative_step(self, step_size: float) -> float:
        """Return x = αL. The rounding error of (1/L) L must not decide a tie of Q1 and Q2."""
        x = step_size * self.L
        return 1.0 if math.isclose(x, 1, rel_tol=1e-12) else x

    def grown_size(self) -> int:
        if self.growth == "add":
            return self.batch_size + self.beta
        # In floats 1.1 * 50 is just over 55, and would round up to 56.
        return math.ceil(Fraction(str(self.m)) * self.batch_size)

    def metrics(self) -> dict[str, float]:
        return dict(zip(("Q1", "Q2"), self.compared_terms, strict=True))

    def advance_terms(self, x: float) -> None:
        """Bring Q1 and Q2 up to date after a step of size x/L."""
        raise NotImplementedError

    def stage_is_over(self) -> bool:
        """Return True if one more step would take the rate term Q1 under the noise floor Q2."""
        raise NotImplementedError

    def carry_stage_noise(self) -> None:
        """Add to Q1 the noise that the finished stage has left."""
        raise NotImplementedError


class ConvexTSA(TwoScale):
    """Algorithm 1, for strongly convex problems.

    With r = 1 − ell/L, Q1 starts at D and Q2 = w / (2 ell n). After each step Q1 ← r Q1, and n
    grows if r Q1 ≤ Q2. The post variant then doubles Q1.

    Examples:
        >>> from tsa.schedules import Constants, batch_sizes
        >>> constants = Constants(L=2, ell=1, w=1, D=4)
        >>> batch_sizes(ConvexTSA(growth="multiply"), constants, steps=8)
        [1, 1, 2, 2, 4, 4, 8, 8]
    """

    needs = ("L", "ell", "w", "D")

    def __init__(
        self,
        variant: str = "post",
        growth: str = "add",
        beta: int = 5,
        m: float = 2,
        n0: int | None = 1,
        max_batch: int | None = None,
        step_size: float | None = None,
    ) -> None:
        super().__init__(variant, growth, beta, m, n0, max_batch, step_size)

    def start(self, setting: Setting) -> None:
        super().start(setting)
        self.ell = setting.constants["ell"]
        self.rate_term = self.D

    def advance_terms(self, x: float) -> None:
        self.contraction = 1 - self.ell / self.L * x * (2 - x)
        self.rate_term *= self.contraction
        self.noise_floor = x * self.w / (2 * self.ell * self.batch_size * (2 - x))

    def stage_is_over(self) -> bool:
        return self.contraction * self.rate_term <= self.noise_floor

    def carry_stage_noise(self) -> None:
        self.rate_term *= 2


class NonConvexTSA(TwoScale):
    """Algorithm 2, for any smooth problem.

    After k steps Q2 = w/n and Q1 = 2LD/k, and n grows if k/(k+1) Q1 ≤ Q2. The post variant adds
    K w / (n k) to Q1 for each finished stage of K steps at size n.

    Examples:
        >>> from tsa.schedules import Constants, batch_sizes
        >>> batch_sizes(NonConvexTSA(), Constants(L=1, w=1, D=1.25), steps=10)
        [1, 1, 2, 2, 4, 4, 4, 4, 4, 8]
    """

    needs = ("L", "w", "D")

    def __init__(
        self,
        variant: str = "prior",
        growth: str = "multiply",
        beta: int = 5,
        m: float = 2,
        n0: int | None = 1,
        max_batch: int | None = None,
        step_size: float | None = None,
        estimate: str | None = None,
    ) -> None:
        super().__init__(variant, growth, beta, m, n0, max_batch, step_size)
        self.estimate = estimate_of(estimate, step_size, for_single_samples=True)

    def start(self, setting: Setting) -> None:
        super().start(setting)
        # Both count steps at α = 1/L: k, and the K of this stage.
        self.progress = 0.0
        self.stage_length = 0.0
        self.carried_noise = 0.0

    def advance_terms(self, x: float) -> None:
        self.step_progress = x * (2 - x)
        self.progress += self.step_progress
        self.stage_length += x * x
        self.rate_term = (2 * self.L * self.D + self.carried_noise) / self.progress
        self.noise_floor = x * self.w / (self.batch_size * (2 - x))

    def stage_is_over(self) -> bool:
        shrinkage = self.progress / (self.progress + self.step_progress)
        return shrinkage * self.rate_term <= self.noise_floor

    def carry_stage_noise(self) -> None:
        self.carried_noise += self.stage_length * self.w / self.batch_size
        self.stage_length = 0.0
