"""TSA's criterion, with Q1 and Q2 measured while training.

docs/auto.md gives the reason for each constant.
"""

import math
from typing import NamedTuple

from tsa.schedules import cool_down
from tsa.schedules.checks import as_int, count
from tsa.schedules.observations import Setting, Step, Vector
from tsa.schedules.self_tuning import SelfTuning, clamp
from tsa.schedules.vectors import blend, is_vector


class Steering(NamedTuple):
    """The power p in n/α ∝ samples^p: `balanced` + `slope` ln(Q2/Q1), from `least` to `most`.

    It is zero for the first `wait` steps, while the window is too short to steer by.
    """

    balanced: float
    slope: float
    least: float
    most: float
    wait: int

    def power(self, rate_term: float, noise_floor: float) -> float:
        if not (rate_term > 0 and noise_floor > 0):
            return self.least
        imbalance = math.log(noise_floor) - math.log(rate_term)
        return clamp(self.balanced + self.slope * imbalance, self.least, self.most)


PLAIN_SGD = Steering(balanced=0.7, slope=1.2, least=0.0, most=2.0, wait=50)
# Gentler: momentum makes Q2 read too high, and the learning rate will not rise with the batch.
USERS_OPTIMIZER = Steering(balanced=0.1, slope=0.3, least=0.1, most=1.0, wait=15)
# With a budget the cool-down removes the noise, so before it the run can bear more.
BEFORE_COOL_DOWN = Steering(balanced=0.2, slope=0.5, least=0.0, most=2.0, wait=50)
OVERSHOOT_BEFORE_COOL_DOWN = 0.55

WINDOW = 1.5  # a step's weight in the sums is (samples then / samples now) to this power
SMOOTHING = 0.45  # of the gradient, before its noise is read
FLOOR_SHARE = 0.38  # 1/2 would make Q2 = αw / 4n

N0_GIVEN_L = 4  # the first size, where 1/L is known to be safe
GROWTH = 1.1  # the least change of size, so that a rounding error seldom decides one
FREE_GROWTH = 1 / 9  # samples a step, while the loss is what limits α
WHOLE_SET_RISE = 2.0  # of α, once the batch is the whole set
STREAM_GROWTH = 5  # the most samples a step, on average, on an endless stream


class AutoTSA(SelfTuning):
    """Grow the batch so as to keep the rate term Q1 level with the noise floor Q2.

    Both are measured from the batch gradients g, over a window that lengthens with the run:

        Q1 = ‖Σ αg‖² / Σ α         what the window's steps have taken off the loss
        Q2 ≈ Σ ‖αg‖² / (2 Σ α)     what their noise has left on it

    The further Q1 falls under Q2, the faster n/α grows. Where the schedule sets α, it keeps it as
    large as is stable, and n follows. The batch never shrinks.

    Args:
        n0: the first batch size. None is the DataLoader's own, or else 16; 4 where L is given.
        max_batch: the largest batch size. Once there, an adapted step size falls instead.
        step_size: a fixed step size, lowered only if training diverges. None adapts it.
        budget: the samples that the run will use, if that is known. Its second half then removes
            noise: α falls to zero, and n rises.

    Attributes:
        heat: the fraction of the cool-down that is still to come.
    """

    default_n0 = 16
    borrows_gradient = True
    has_rough_sizes = True

    def __init__(
        self,
        n0: int | None = None,
        max_batch: int | None = None,
        step_size: float | None = None,
        budget: int | None = None,
    ) -> None:
        super().__init__(n0, max_batch, step_size)
        self.budget = (
            None if budget is None else count("schedule.budget", as_int(budget), most=2**62)
        )
        self.heat = 1.0
        if self.budget:
            self.overshoot = OVERSHOOT_BEFORE_COOL_DOWN

    def start(self, setting: Setting) -> None:
        super().start(setting)
        if self.tuning and setting.constants.L and not (self.n0 or setting.loader_batch_size):
            # A given L holds everywhere. A measured one holds only at the first weights, and tiny
            # batches at that step size cost a network some of its units.
            self.resize(max(N0_GIVEN_L, cool_down.first_batch(self.budget or 0)))
        self.users_optimizer = setting.learning_rate is not None and not setting.users_plain_sgd
        self.set_size = setting.set_size
        self.first_batch = self.batch_size
        self.wanted = float(self.batch_size)
        self.free_size = 0.0
        self.ceiling = math.inf
        self.travel: Vector = 0.0
        self.smoothed: Vector = 0.0
        self.duration = self.scatter = 0.0
        self.rate_term = self.noise_floor = math.nan

    def inner_products(self, gradient: Vector) -> dict[str, tuple[Vector, Vector]]:
        pairs = super().inner_products(gradient)
        for name, total in (("smoothed", self.smoothed), ("travel", self.travel)):
            if is_vector(total):
                pairs |= {name: (total, total), f"along {name}": (gradient, total)}
        return pairs

    def update(self, step: Step) -> None:
        square = self.product(step, "square")
        if not (0 < square < math.inf and step.step_size > 0):
            return
        self.measure_terms(step, kept=(1 - step.batch_size / step.samples) ** WINDOW)
        if self.budget and step.samples >= self.budget:
            cool_down.warn_if_past(step, self.budget)
            return
        if self.heat == 1:
            self.steer(step, square)
        elif self.tuning:
            self.record_means(step, square)
        # A batch of the whole set has no noise to remove.
        if self.budget and step.batch_size != self.set_size:
            self.heat = cool_down.heat_left(step.samples, self.budget)
        self.grow(step.number)
        if self.budget:
            self.resize(cool_down.size_within(self.budget, step, self.batch_size))

    def safe_step_size(self, step: Step) -> float:
        factor = cool_down.step_factor(self.heat) if self.tuning else 1.0
        return factor * super().safe_step_size(step)

    def steer(self, step: Step, square: float) -> None:
        """Move n/α by the balance of Q1 and Q2, and α toward its limit."""
        steering = BEFORE_COOL_DOWN if self.budget else PLAIN_SGD
        steering = USERS_OPTIMIZER if self.users_optimizer else steering
        if step.number > steering.wait:
            fraction = step.batch_size / step.samples
            self.wanted *= math.exp(fraction * steering.power(self.rate_term, self.noise_floor))
        if self.tuning:
            before = self.alpha
            self.tune_step_size(step, square)
            if step.batch_size == self.set_size:
                # With no noise to stir the stiff directions, α would see its limit only past it.
                self.ceiling = min(self.ceiling, WHOLE_SET_RISE * before)
                self.alpha = min(self.alpha, self.ceiling)
            self.wanted *= self.alpha / before
            # Where the loss limits α, a larger batch shortens g and α rises with it, at no cost.
            self.free_size += FREE_GROWTH * min(1.0, 2 * self.reach_used)

    def measure_terms(self, step: Step, kept: float) -> None:
        """Add a step to the window, of which the fraction `kept` stays."""
        alpha = step.step_size

        def blended_square(name: str, kept: float, weight: float) -> float:
            # From the products of the old sum, so that the device is waited for only once.
            old, along = self.product(step, name), self.product(step, f"along {name}")
            new = weight * weight * self.product(step, "square")
            return max(0.0, kept * kept * old + 2 * kept * weight * along + new)

        # Smoothing keeps white noise as it is, and mutes stiff directions, which settle at once
        # and would otherwise speak for all the others.
        noise = (1 - SMOOTHING**2) * blended_square("smoothed", SMOOTHING, 1.0)
        travelled = blended_square("travel", kept, alpha)
        self.smoothed = blend(self.smoothed, SMOOTHING, step.gradient, coarse=True)
        self.travel = blend(self.travel, kept, step.gradient, alpha)
        self.duration = kept * self.duration + alpha
        self.scatter = kept * kept * self.scatter + alpha * alpha * noise
        self.rate_term = travelled / self.duration
        self.noise_floor = FLOOR_SHARE * self.scatter / self.duration

    def grow(self, steps: int) -> None:
        """Bring the batch up to the wanted size, as far as the limits allow."""
        limit = self.largest_batch
        if self.set_size is None:
            # Balance asks for geometric growth, and no set's size would ever end it.
            limit = min(limit, self.first_batch + STREAM_GROWTH * steps)
        if self.wanted > limit:
            # A batch of the whole set has no noise left for a smaller step to lower.
            if self.tuning and limit != self.set_size:
                self.alpha *= limit / self.wanted
            self.wanted = float(limit)
        least = max(self.wanted, self.free_size) * cool_down.batch_factor(self.heat, self.tuning)
        while self.batch_size < min(round(least), limit):
            self.resize(math.ceil(GROWTH * self.batch_size))

    def metrics(self) -> dict[str, float]:
        return {"Q1": self.rate_term, "Q2": self.noise_floor}
