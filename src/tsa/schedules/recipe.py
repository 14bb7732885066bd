"""TSA's criterion for a recipe that the user has already tuned."""

import math
from dataclasses import replace

from tsa.errors import InputError
from tsa.schedules.checks import count, number
from tsa.schedules.observations import GradientSplit, Recipe, Savings, Setting, Step
from tsa.schedules.whole_steps import WholeStepSchedule

LEAST_SAVING = 0.1
"""The batch grows past the user's only where updates take this share of the time."""
HEADROOM, NOISY = 3.0, 4.0
"""Growth is free once the rate has fallen, or far under the noise scale: see `RecipeTSA`."""
UNDAMPED = 4
"""Without a strong momentum larger steps overshoot, as if the noise scale were this much lower."""
LEAST_UPDATES = 8
"""The run so far, and an epoch, keep so many updates."""
GROWTH = 1 / 4
"""The most that k gains in an update, once it is over 1."""
PAUSE = 8
"""The noise is measured at every so many updates."""
MEMORY = 5
"""So many measurements are averaged."""


class RecipeTSA(WholeStepSchedule):
    """Keeps the batch small while the gradient's signal outweighs its noise, and then grows it.

    Updates of k steps need 1 + k / B times the fewest samples, where B is the gradient noise scale
    in steps (McCandlish et al., arXiv 1812.06162). Each sample takes 1 + p / k times the least
    time, where p is an update's price in steps. Their product is least at

        k = √(haste · p · B).

    k is under 1 only where the user accumulates gradients. It is over 1 only where that saves time
    and costs no loss: with d the highest rate so far over the present one, it stays under
    haste · max(min(3 d, B), B / 4).

    Examples:
        >>> light, heavy = Savings(per_update=0.5), Savings(per_update=0.03)
        >>> [RecipeTSA().is_worth(k, 36, 1000, light) for k in (2, 4, 8)]
        [True, True, False]
        >>> RecipeTSA().is_worth(2, 36, 1000, heavy)
        False

    Args:
        haste: how much loss a saving of time is worth. More gives fewer updates and a higher
            loss, and 0 is the recipe itself.
        max_batch: the largest batch size.
        step_size: in tsa-train, the recipe's peak rate for plain SGD.
        min_batch: the smallest batch size. None is one micro-batch on each process.

    Attributes:
        noise: the noise's share of the squared gradient, by the last measurement.
        means: those of a step's noise and of the signal. Their ratio is B.
        waited: the updates since that measurement.
        progress: by the formula above, the recipe's steps that the run so far is worth.
    """

    accelerates = True
    k: float
    progress: float
    peak_rate: float
    waited: int
    measurements: int
    means: list[float]

    def __init__(
        self,
        haste: float = 1.0,
        max_batch: int | None = None,
        step_size: float | None = None,
        min_batch: int | None = None,
    ) -> None:
        super().__init__(max_batch, step_size)
        self.haste = number("schedule.haste", haste, least=0)
        self.min_batch = None if min_batch is None else count("schedule.min_batch", min_batch)
        if (self.min_batch or 0) > (self.max_batch or math.inf):
            raise InputError(f"schedule.min_batch, {min_batch}, is over max_batch, {max_batch}.")
        self.is_damped, self.micro_batches = True, 1
        self._forget()

    def start(self, setting: Setting) -> None:
        super().start(setting)
        assert setting.recipe is not None
        self._forget()
        self.follow(setting.recipe)

    def follow(self, recipe: Recipe) -> None:
        ratio = self.n / recipe.batch_size
        self.k *= ratio if self.k >= 2 else 1
        self.means = self.means and [self.means[0] * ratio, self.means[1]]
        self.is_damped, self.micro_batches = recipe.is_damped, recipe.micro_batches
        super().follow(recipe)
        if self.batch_size == self.n or not self.progress:
            self._ask(self.k)

    @property
    def noise_scale(self) -> float:
        """B, in steps; 0 until it is measured."""
        noise, signal = self.means or (0.0, 1.0)
        return noise / max(signal, noise / 1e4) if noise else 0.0

    def is_worth(
        self, k: int, noise_scale: float, done: int, savings: Savings, slack: float = 1.0
    ) -> bool:
        """Whether updates of k > 1 steps save time, at no cost in loss."""
        return k <= slack * self._growth(noise_scale, done, savings)

    def update(self, step: Step) -> None:
        self.waited += 1
        if (split := step.split) is not None and split.whole_square > 0:
            if step.split_distance is not None:
                # The part's own square has the same mean as this sum, and varies far more.
                split = replace(split, part_square=split.whole_square + step.split_distance)
            self._note(noise_share(split), step.recipe_steps)
        scale, k, done = self.noise_scale, step.recipe_steps, step.recipe_total
        self.progress += k * (scale + 1) / (scale + k) if scale else k
        if step.recipe_rate > 0:
            self.peak_rate = max(self.peak_rate, step.recipe_rate)
            self.decay = self.peak_rate / step.recipe_rate
        savings = step.savings or Savings(per_update=1.0)
        growth = self._growth(scale, done, savings)
        pause, wanted = float(PAUSE), MEMORY
        if min(self.k, growth) < 2 and self.micro_batches == 1:
            # With nothing to split, a measurement takes an update of two steps, which costs loss.
            # So they get rarer as the run goes on, and the earlier ones count as one.
            pause, wanted = max(4 * PAUSE, done / 3), 1
            self.measurements = min(self.measurements, 1)
        self.reads_split = self.waited + 1 >= pause or self.measurements < wanted
        if not self.haste:
            return
        best = math.sqrt(self.haste * savings.further_update * scale)
        if best >= 1 or self.micro_batches == 1:
            # A measurement takes two steps, so it is made only where pure noise would allow them.
            is_looking = self.reads_split and self.micro_batches == 1
            best = max(growth, min(2, self._growth(math.inf, done, savings)) * is_looking)
            best = max(1.0, min(best, max(2.0, self.k + GROWTH)))
        self.k = best
        self._ask(self._evened(int(best), round(done)) if best >= 1 else best)

    def restraint(self, done: int, savings: Savings | None) -> str:
        """Why k stayed near 1 in a run of so many steps."""
        if not self.haste:
            return "haste=0 keeps your own run"
        if self.max_batch is not None and self.max_batch < 2 * self.n:
            return f"max_batch={self.max_batch} leaves no room for two steps of {self.n} samples"
        if (self.epoch_steps or math.inf) < min(done, 2 * LEAST_UPDATES):
            return "an update never spans two epochs, and these have only a few steps"
        if savings and savings.per_update * self.haste < LEAST_SAVING:
            return (
                f"fewer would save at most {savings.per_update:.0%} of the time, net of summing "
                "the gradients"
            )
        if not (savings and self.is_worth(2, math.inf, done // 2, savings)):
            return "the run is too short for fewer updates to pay"
        reason = "the gradient's noise is small beside its signal"
        if self.noise_scale >= 2:
            reason = f"fewer would save at most {savings.per_update:.0%} of the time, and cost loss"
        return f"{reason}. A higher haste accepts more loss"

    def advice(self, done: int) -> str | None:
        """What the noise scale says of the user's batch, or of the length of the run."""
        if not self.haste and self.means:
            scale, size = self.noise_scale, f"Your batch of {self.n:,}"
            verdict = "too large" if scale < 1 else "too small" if scale > NOISY else "about right"
            return (
                f"{size} looks {verdict}: the noise scale is about {scale * self.n:,.0f} samples."
            )
        if (length := done / (self.progress or math.inf)) and length <= 0.9:
            length = max(0.5, math.ceil(10 * length) / 10)
            return f"To turn the lower loss into time, try a run {length:.0%} as long."
        return None

    def metrics(self) -> dict[str, float]:
        if self.noise is None:
            return {"noise_share": math.nan, "noise_scale": math.nan}
        return {"noise_share": self.noise, "noise_scale": self.noise_scale * self.n}

    def _forget(self) -> None:
        self.k, self.progress, self.peak_rate, self.decay = 0.0, 0.0, 0.0, 1.0
        self.noise: float | None = None
        self.means = []
        self.waited = self.measurements = 0
        self.reads_split = True

    def _note(self, noise: float, k: float) -> None:
        # Over 1 + the noise, a measurement is bounded, and pure noise reads right in any dimension.
        latest = [k * noise / (1 + noise), (1 - noise) / (1 + noise)]
        self.measurements += 1
        pairs, weight = (
            zip(self.means or latest, latest, strict=True),
            1 / min(self.measurements, MEMORY),
        )
        self.means = [mean + weight * (new - mean) for mean, new in pairs]
        self.noise, self.waited = noise, 0

    def _growth(self, scale: float, done: float, savings: Savings) -> float:
        """The k of 1 or more."""
        if savings.per_update * self.haste < LEAST_SAVING:
            return 1.0
        price = savings.per_update / max(1e-3, 1 - savings.per_update)
        scale /= 1 if self.is_damped else UNDAMPED
        free = max(min(HEADROOM * self.decay, scale), scale / NOISY)
        room = min(done, self.epoch_steps or done) / LEAST_UPDATES
        # k is rounded down, and beats k - 1 for as long as k (k - 1) ≤ p B.
        best = 0.5 + math.sqrt(0.25 + self.haste * price * scale)
        return min(best, self.haste * min(free, room))

    def _ask(self, k: float) -> None:
        """For k steps, or for the nearest count of micro-batches."""
        parts, size = self.micro_batches, self.n / self.micro_batches
        # A measurement compares two micro-batches.
        least = max(1 + self.reads_split, math.ceil((self.min_batch or 0) / size))
        wanted = max(least, round(k * parts))
        if self.haste and wanted < parts:
            self.batch_size = math.ceil(wanted * size)
        else:
            self.take(max(k, math.ceil((self.min_batch or 0) / self.n)) if self.haste else 1)

    def _evened(self, k: int, done: int) -> int:
        """Up to k, such that no stub of an update is left at the end of the epoch or of the run."""
        ends = [self.epoch_steps - done % self.epoch_steps] if self.epoch_steps else []
        ends += [self.steps - done] if self.steps and self.steps > done else []
        return math.ceil(min(ends) / math.ceil(min(ends) / k)) if ends else k


def noise_share(split: GradientSplit) -> float:
    """The noise's share of an update's squared gradient. By chance it may be over 1.

    >>> noise_share(GradientSplit(part_share=0.5, part_square=5.0, whole_square=4.0))
    0.25
    """
    odds = split.part_share / (1 - split.part_share)
    return max(0.0, odds * (split.part_square / split.whole_square - 1))
