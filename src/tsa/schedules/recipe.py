"""TSA's criterion for a recipe that the user has already tuned."""

import math
from dataclasses import replace

from tsa.schedules.checks import number
from tsa.schedules.observations import GradientSplit, Recipe, Savings, Setting, Step
from tsa.schedules.whole_steps import WholeStepSchedule

MOST = 1.5
"""The highest ratio of signal to noise that is accepted, however much time can be saved."""
UNDAMPED = 0.33
"""The same with no strong momentum. Such steps overshoot, and raise the noise floor sooner."""
PRICE = 12.0
"""The ratio that is accepted for each unit of `time_gain`."""
RISK = 0.2
"""Taken off that ratio, so that k stops where next to no time is left to save."""
LEAST_SAVING = 0.1
"""The batch grows only where updates take this share of the time."""
LAG = 12.0
"""A run, and an epoch, need so many updates for each unit of the accepted ratio."""
SHORTEST_EPOCH = 60
"""An epoch of fewer steps counts as this long, or a small data set would never leave k = 1."""
FEW_STEPS = 8
"""An epoch of fewer steps is named as the reason why k did not grow."""
GROWTH = 1 / 4
"""What k gains in an update while it grows."""
HOLD = 1.2
"""k falls only once it is this much too high, so that it does not follow every measurement."""
PAUSE = 1 / 8
"""Of the steps so far, between two measurements. A run changes ever more slowly."""
LONGEST_PAUSE = 12
"""The same in updates, at most."""
LONG_PAUSE = 2
"""Pauses are so many times as long where half the noise scale would still justify k. And at k = 1,
as a measurement takes k = 2, which a recipe feels."""
MEMORY = 0.4
"""Of the steps so far, the share over which measurements are averaged; and over four at most."""


class RecipeTSA(WholeStepSchedule):
    """Grows the batch while the gradient's noise outweighs its signal, and time is saved by it.

    An update of k steps has a signal Q1 and a noise Q2 ∝ 1/k, which are equal at the noise scale
    k = B. With t the steps so far, or an epoch's if those are fewer, and e(k) the `time_gain` of
    a larger k, k steps are worth taking if

        k / B + 12 k / t ≤ min(1.5 · haste, 12 · haste · e(k) − 0.2).

    The left side stands for the cost in loss. k gains one in four updates while the next k is
    worth taking, and falls at once when its own is not. Where neither a strong momentum nor
    clipping damps the optimizer's steps, k / B must also stay under 0.33 · haste.

    Examples:
        >>> light, heavy = Savings(per_update=0.25), Savings(per_update=0.03)
        >>> [RecipeTSA().is_worth(k, 20, 1000, light) for k in (2, 4, 8)]
        [True, True, False]
        >>> RecipeTSA().is_worth(2, 20, 1000, heavy)
        False

    Args:
        haste: how much loss a saving of time is worth. More gives fewer updates and a higher
            loss, and 0 is the recipe itself.
        max_batch: the largest batch size.
        step_size: in tsa-train, the recipe's peak rate for plain SGD.

    Attributes:
        noise: Q2 by the last measurement, as a share of Q1 + Q2.
        means: those of k · Q2 and of Q1 over the last measurements. Their ratio is B.
        waited: the steps since that measurement.
    """

    accelerates = True

    def __init__(
        self, haste: float = 1.0, max_batch: int | None = None, step_size: float | None = None
    ) -> None:
        super().__init__(max_batch, step_size)
        self.haste = number("schedule.haste", haste, least=0)
        self.is_damped = True
        self.noise: float | None
        self.means: list[float]
        self.k: float
        self.waited: int
        self._forget()

    def start(self, setting: Setting) -> None:
        super().start(setting)
        self.is_damped = setting.recipe is not None and setting.recipe.is_damped
        self._forget()

    def follow(self, recipe: Recipe) -> None:
        ratio = self.n / recipe.batch_size
        self.k *= ratio if self.k >= 2 else 1
        self.means = self.means and [self.means[0] * ratio, self.means[1]]
        self.is_damped = recipe.is_damped
        super().follow(recipe)

    @property
    def noise_scale(self) -> float:
        """B, in steps; 0 until it is measured."""
        noise, signal = self.means or (0.0, 1.0)
        return noise / signal if signal > 0 else math.inf

    def is_worth(
        self, k: int, noise_scale: float, done: int, savings: Savings, slack: float = 1.0
    ) -> bool:
        """Whether updates of k steps save enough time for their cost in loss."""
        if savings.per_update * self.haste < LEAST_SAVING:
            return False
        signal = k / noise_scale if noise_scale > 0 else math.inf
        allowed = min(MOST * self.haste, PRICE * self.haste * time_gain(k, savings) - RISK)
        horizon = min(done, max(SHORTEST_EPOCH, self.epoch_steps or done))
        is_stable = self.is_damped or signal <= slack * UNDAMPED * self.haste
        return is_stable and signal + LAG * k / horizon <= slack * allowed

    def update(self, step: Step) -> None:
        if not self.haste:
            return
        done, savings = max(1, step.recipe_total), step.savings or Savings(per_update=1.0)
        self.waited += step.recipe_steps
        if (split := step.split) is not None and split.whole_square > 0:
            if step.split_distance is not None:
                # The part's own square has the same mean as this sum, and varies far more.
                split = replace(split, part_square=split.whole_square + step.split_distance)
            self._note(noise_share(split), step.recipe_steps, done)
        most = max(1, min(self.largest_batch // self.n, self.epoch_steps or math.inf))
        self.k = max(1.0, min(self.k, most))
        # A released checkpoint has a k and no means. That k stays until the next measurement.
        if self.means:
            self._move(done, savings, most)
        k = int(self.k)
        pause = min(PAUSE * done, LONGEST_PAUSE * max(k, 2))
        is_safe = self.is_worth(k, self.noise_scale / 2, done, Savings(per_update=1.0))
        is_due = self.waited >= (LONG_PAUSE * pause if k == 1 or is_safe else pause)
        # At k = 1 this costs nothing, and has the callback look for batches to merge.
        self.reads_split = is_due or k == 1
        if k == 1 and is_due and self.is_worth(2, math.inf, done, savings):
            k = 2
        self.take(self._evened(k, step.recipe_total))

    def restraint(self, done: int, savings: Savings | None) -> str:
        """Why k stayed near 1 in a run of so many steps."""
        if not self.haste:
            return "haste=0 keeps your own run"
        if self.max_batch is not None and self.max_batch < 2 * self.n:
            return f"max_batch={self.max_batch} leaves no room for two steps of {self.n} samples"
        if (self.epoch_steps or math.inf) < min(done, FEW_STEPS):
            return "an update never spans two epochs, and these have only a few steps"
        if savings and savings.per_update * self.haste < LEAST_SAVING:
            return (
                f"the optimizer's step is only about {savings.per_update:.1%} of the time, so "
                "fewer updates would save next to nothing"
            )
        if not (savings and self.is_worth(2, math.inf, max(1, done // 2), savings)):
            is_by_epoch = done // 2 > max(SHORTEST_EPOCH, self.epoch_steps or done)
            short = "the epochs are" if is_by_epoch else "the run is"
            return f"{short} too short for fewer updates to pay"
        return "the gradient's noise is small beside its signal. A higher haste accepts more loss"

    def metrics(self) -> dict[str, float]:
        return {"noise_share": math.nan if self.noise is None else self.noise}

    def _forget(self) -> None:
        self.k = 1.0
        self.noise, self.means = None, []
        self.waited = 0
        self.reads_split = self.haste > 0

    def _note(self, noise: float, k: int, done: int) -> None:
        # Over 1 + Q2, a measurement is bounded, and pure noise reads right in any dimension.
        latest = [k * noise / (1 + noise), (1 - noise) / (1 + noise)]
        weight = min(1.0, max(1 / 4, self.waited / (MEMORY * done)))
        pairs = zip(self.means or latest, latest, strict=True)
        self.means = [mean + weight * (new - mean) for mean, new in pairs]
        self.noise, self.waited = noise, 0

    def _move(self, done: int, savings: Savings, most: float) -> None:
        k, scale = int(self.k), self.noise_scale
        while k > 1 and not self.is_worth(k, scale, done, savings, HOLD):
            k -= 1
            self.k = float(k)
        if k < most and self.is_worth(k + 1, scale, done, savings):
            self.k = max(2.0, self.k + GROWTH)

    def _evened(self, k: int, done: int) -> int:
        """Up to k, such that no stub of an update is left at the end of the epoch or of the run."""
        ends = [self.epoch_steps - done % self.epoch_steps] if self.epoch_steps else []
        ends += [self.steps - done] if self.steps and self.steps > done else []
        return math.ceil(min(ends) / math.ceil(min(ends) / k)) if ends else k


def time_gain(k: int, savings: Savings) -> float:
    """By how many percent the time falls as k grows by one percent.

    >>> time_gain(3, Savings(per_update=0.75))
    0.5
    """
    per_update = savings.per_update / k
    return per_update / (max(0.0, 1 - savings.per_update) + per_update)


def noise_share(split: GradientSplit) -> float:
    """Q2 by one update, as a share of Q1 + Q2. By chance it may be over 1.

    >>> noise_share(GradientSplit(part_share=0.5, part_square=5.0, whole_square=4.0))
    0.25
    """
    odds = split.part_share / (1 - split.part_share)
    return max(0.0, odds * (split.part_square / split.whole_square - 1))
