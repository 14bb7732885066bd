"""The default rule, for a recipe that the user has already tuned."""

import math
from dataclasses import replace

from tsa.errors import InputError
from tsa.schedules import loss_trend, ramp
from tsa.schedules.checks import count, number
from tsa.schedules.observations import GradientSplit, Recipe, Savings, Setting, Step
from tsa.schedules.whole_steps import WholeStepSchedule

MOST_RATE = 2.0
"""The learning rate stays within this multiple of the user's peak."""
TIME_MARGIN = 0.03
"""A small start may add this fraction to the estimated time, and growth must save as much."""
GROWTH = 10
"""k ends at 1 plus this many times the fraction of a step's time that is paid once an update."""
NOISY = 8
"""SGD may diverge past a tuned peak, unless it has momentum and a noise scale of so many steps."""
UNDAMPED = 4
"""Without a strong momentum larger steps overshoot, as if the noise scale were this much lower."""
FRESH_EPOCHS = 4
"""Repeated samples are about as good as new ones for so many epochs (arXiv 2305.16264)."""
REPEATED_POWER = 0.25
"""A longer run may overfit, so under k = 1 an adaptive learning rate falls as k to this power."""
LEAST_FLOOR = 0.15
"""Noise limits a run once its floor is this fraction of the loss's fall in e times the steps."""
LEAST_UPDATES = 8
"""Until the cooldown, an epoch and the run keep so many updates."""
LONG_RUN = 200
"""The steps that a cooldown needs, and those that are assumed where nothing tells a length."""
OPEN_END = 2 / 3
"""A run whose end is unknown stays at this point of its ramp."""
MOST_COOLED = 32
"""The largest k of a cooldown."""
PAUSE, MEMORY = 8, 5
"""The noise is measured at every so many updates, and so many measurements are averaged."""
LEAST_SIGNAL = 0.01
"""A signal under this fraction of the squared gradient is too faint to give a noise scale."""


class RecipeTSA(WholeStepSchedule):
    """Start at one micro-batch, and raise the batch in a straight line over the run.

    k is the number of the user's steps in an update.

    1. Where the user accumulates, the line is as flat as the price of an update allows, so that
       the run takes about as long as the user's. Elsewhere it is steeper the more time it saves.
    2. k passes 1 only as far as the measured gradient noise scale, and as far as the learning
       rate can follow.
    3. The growth from one micro-batch to the user's batch takes the place of the first part of
       the learning rate's decay, unless the run has so many epochs that it may overfit.
    4. If the learning rate has not decayed by the run's last part, the batch grows in its place.
    5. Neither 2 nor 4 happens while the loss still falls far faster than noise holds it back.

    Args:
        haste: how much loss a saving of time is worth. More gives fewer updates and a higher
            loss, and 0 is the recipe itself.
        max_batch: the largest batch size.
        step_size: in tsa-train, the recipe's peak learning rate for plain SGD.
        min_batch: the smallest batch size. None is one micro-batch on each process, unless the
            user's code runs at the step's boundary.
        cooldown: the last part of a run of known length, over which the batch grows in place of a
            learning-rate decay that the run lacks. 0 turns off 3 and 4.

    Attributes:
        measured_scale: the last measured noise scale, in samples, or None.
    """

    def __init__(
        self,
        haste: float = 1.0,
        max_batch: int | None = None,
        step_size: float | None = None,
        min_batch: int | None = None,
        cooldown: float = 0.3,
    ) -> None:
        super().__init__(max_batch, step_size)
        self.haste = number("schedule.haste", haste, least=0)
        self.min_batch = None if min_batch is None else count("schedule.min_batch", min_batch)
        if (self.min_batch or 0) > (self.max_batch or math.inf):
            raise InputError(f"schedule.min_batch, {min_batch}, is over max_batch, {max_batch}.")
        self.cooldown = number("schedule.cooldown", cooldown, least=0)
        if self.cooldown > 1:
            raise InputError(f"schedule.cooldown is a fraction of the run, so not {cooldown}.")
        self._take_facts(Recipe(1))
        self._forget()

    def _take_facts(self, recipe: Recipe) -> None:
        self.micro_batches = recipe.micro_batches
        self.is_damped, self.is_adaptive = recipe.is_damped, recipe.is_adaptive
        self.may_cool_down, self.may_end_early = recipe.may_cool_down, recipe.may_end_early

    def _forget(self) -> None:
        # The steps so far, the user's highest learning rate, and that over the present one.
        self.done, self.peak_rate, self.decay = 0.0, 0.0, 1.0
        self.savings: dict[str, float] | None = None
        self.rate_k: float | None = None
        self.is_cooling, self.reads_split = False, True
        # The running means of a step's noise and of the signal, and the last noise fraction.
        self.means: list[float] = []
        self.noise: float | None = None
        self.measured_scale: float | None = None
        self.waited = self.measurements = 0
        # The running mean of a step's squared noise, in the optimizer's norm.
        self.noise_square, self.trend = 0.0, list(loss_trend.EMPTY)

    def start(self, setting: Setting) -> None:
        super().start(setting)
        assert setting.recipe is not None
        self._forget()
        self.follow(setting.recipe)

    def follow(self, recipe: Recipe) -> None:
        self.means = self.means and [self.means[0] * self.n / recipe.batch_size, self.means[1]]
        self._take_facts(recipe)
        super().follow(recipe)
        self._choose()

    def update(self, step: Step) -> None:
        self.waited += 1
        if (split := step.split) is not None and split.whole_square > 0:
            if step.split_distance is not None:
                # The part's own square has the same mean as this sum, and varies far more.
                split = replace(split, part_square=split.whole_square + step.split_distance)
            # The floor is the product of a clipped step with the loss's own gradient.
            square = split.whole_square * step.clipping
            self._record_noise(noise_share(split), square, step.recipe_steps)
        self.reads_split = self.waited + 1 >= PAUSE or self.measurements < MEMORY
        if step.recipe_rate > 0:
            self.peak_rate = max(self.peak_rate, step.recipe_rate)
            self.decay = self.peak_rate / step.recipe_rate
        self.done = step.recipe_total
        # A cooldown lowers the loss by itself.
        if math.isfinite(step.loss) and self.done > 0 and not self.is_cooling:
            self.trend = loss_trend.with_point(self.trend, self.done, step.recipe_steps, step.loss)
        self.savings = dict(vars(step.savings)) if step.savings else None
        self._choose()

    def rate_factor(self, k: float, rate: float, is_adaptive: bool) -> float:
        """Return the multiple of the user's learning rate, `rate`, for an update of k steps."""
        if k == 1 and self.rate_k is None and self.micro_batches == 1:
            return 1.0
        k, decay = min(k, self.rate_k or k), max(1.0, self.peak_rate / rate) if rate > 0 else 1.0
        power = 0.5 if k > 1 else REPEATED_POWER if self._may_overfit() else 0
        wanted = k**power if is_adaptive else k
        factor = min(wanted, self._most_rate(is_adaptive) * decay)
        if not self.holds_rate:
            return factor
        # The growth since the small start has done some of the decay's work. The rate is held up
        # by as much, but not over the user's peak, nor over a linear cooldown from that peak.
        growth = math.sqrt(min(1, k) / self._least())
        ceiling = decay * min(1, (1 - self.done / self._length()) / self.cooldown)
        return max(factor, min(wanted * growth, min(1, wanted) * ceiling))

    @property
    def holds_rate(self) -> bool:
        """Whether growth from a small start may take the place of the user's early decay."""
        may_cool_down = self.may_cool_down and self.cooldown > 0 and self._has_known_end()
        return may_cool_down and self.haste > 0 and self._least() < 1 and not self._may_overfit()

    def metrics(self) -> dict[str, float]:
        values = {"noise_share": self.noise, "noise_scale": self.measured_scale}
        return {name: math.nan if value is None else value for name, value in values.items()}

    def reasons(self, small: float, has_grown: bool) -> list[str]:
        """Return the summary's sentences, for a run with the fraction `small` under k = 1."""
        if not self.haste:
            return ["haste=0 keeps your own run.", *self._verdict()]
        notes, savings = [], self.savings and Savings(**self.savings)
        if savings and self.micro_batches > 1 and self._least() < 1:
            notes.append(
                f"The batch was smaller than yours for {small:.0%} of the samples. By estimate, "
                f"each further update adds {savings.further_update:.1%} to the time of a step."
            )
        if self.holds_rate and self.decay > 1 and self.batch_size > self._least() * self.n + 1:
            notes.append("The learning rate decayed later than yours, as the batch grew instead.")
        if self.is_cooling:
            notes.append("At the end the batch grew, in place of a decay of the learning rate.")
        elif not has_grown and small < 0.9:
            notes.append(f"The batch did not grow past yours, because {self._restraint()}.")
        return notes

    def _choose(self) -> None:
        """Set the size of the next update, and the k that its learning rate follows."""
        self.rate_k, self.is_cooling = None, False
        if not self.haste:
            return self.take(1)
        base, heat = self._on_ramp(self._noise_limit()), self._heat()
        k, power = base, 2 if self.is_adaptive else 1
        is_noisy = self.measurements < MEMORY or self._noise_scale() >= min(1, base)
        if heat < 1 and is_noisy and self._is_near_floor():
            k = max(base, min(base / heat**power, MOST_COOLED))
            k = ramp.nearest(k, self.micro_batches)
            self.is_cooling = k > base
        is_stale = self.waited >= max(4 * PAUSE, self.done / 3)
        is_unsure = self.measurements < MEMORY and self._noise_scale() >= NOISY
        needs_look = k == 1 == self.micro_batches and (is_stale or is_unsure)
        if needs_look and (heat < 1 or self._on_ramp(math.inf) > 1):
            # It takes two steps to measure the noise.
            k, self.rate_k = 2, 1.0
        if k < 1:
            self.batch_size = math.ceil(k * self.n - 1e-9)
        else:
            self.take(max(self._least(), self._evened(int(min(k, self.largest_batch / self.n)))))
        if self.is_cooling:
            self.rate_k = max(min(1, base), min(base, self.batch_size / self.n * heat**power))

    def _on_ramp(self, noise_limit: float) -> float:
        each, slope = self.micro_batches, self._top() - 1
        top = max(1, math.floor(min(1 + slope, noise_limit)))
        if top == 1 == each:
            return self._least()
        if self.savings and each > 1:
            most_time = 1 + TIME_MARGIN / self.haste
            slope = ramp.least_slope(Savings(**self.savings), each, top, most_time)
        progress = min(self.done / self._length(), 1 if self._has_known_end() else OPEN_END)
        k = min(top, 1 / each + (slope * progress if progress else 0))
        return max(self._least(), ramp.nearest(k, each))

    def _top(self) -> float:
        """Return the k at which the ramp ends, if the noise allows it."""
        if not self.savings:
            return 1
        savings = Savings(**self.savings)
        room = min(self._length(), self.epoch_steps or math.inf) / LEAST_UPDATES
        top = max(1, min(1 + self.haste * GROWTH * savings.per_update, self.haste * room))
        return top if ramp.mean_time(savings, 1, top - 1, top) < 1 - TIME_MARGIN / self.haste else 1

    def _noise_scale(self) -> float:
        """Return it in steps. It is infinite until a signal has been seen."""
        noise, signal = self.means or (1.0, 0.0)
        return noise / signal if signal > 0 else math.inf

    def _is_near_floor(self) -> bool:
        """Return False while the loss falls far faster than noise could hold it back.

        This is the paper's comparison of Q1 with Q2. At the learning rate α, noise keeps the loss
        α / 4 times a step's squared noise over its minimum. SGD's momentum adds to α.
        """
        rate = self.peak_rate * (10 if self.is_damped and not self.is_adaptive else 1)
        floor = rate * self.noise_square / 4
        return not floor or floor >= LEAST_FLOOR * loss_trend.fall(self.trend) / self.haste

    def _noise_limit(self) -> float:
        if not self._is_near_floor():
            return 1
        if self.micro_batches > 1 and self.measurements < 2:
            # A small start must not spend time that only a large batch could win back.
            return 1
        # Past this the learning rate could not keep up with k, and progress would be lost.
        kept_up = (self._most_rate(self.is_adaptive) * self.decay) ** (2 if self.is_adaptive else 1)
        return self.haste * min(kept_up, self._noise_scale() / (1 if self.is_damped else UNDAMPED))

    def _most_rate(self, is_adaptive: bool) -> float:
        """Return the highest learning rate, as a multiple of the user's peak."""
        is_noisy = self.measurements >= MEMORY and self._noise_scale() >= NOISY
        return MOST_RATE if is_adaptive or (self.is_damped and is_noisy) else 1.0

    def _heat(self) -> float:
        """Return the factor by which a linear decay over the cooldown would lower the rate now."""
        steps = self.steps or 0
        if not (self.cooldown and self.may_cool_down and steps >= LONG_RUN and steps > self.done):
            return 1.0
        return min(1.0, (1 - self.done / steps) / self.cooldown * self.decay)

    def _has_known_end(self) -> bool:
        return self.steps is not None and not self.may_end_early

    def _may_overfit(self) -> bool:
        """Return True for a run of many epochs that no early stopping watches."""
        fresh_steps = FRESH_EPOCHS * (self.epoch_steps or math.inf)
        return self._has_known_end() and self._length() > fresh_steps

    def _length(self) -> float:
        """Return the steps over which the ramp is planned."""
        if self.steps and self._has_known_end():
            return self.steps
        return min(self.epoch_steps or LONG_RUN, self.steps or math.inf)

    def _least(self) -> float:
        """Return the smallest k that `min_batch` allows."""
        each = self.micro_batches
        micro_batches = max(1, math.ceil((self.min_batch or 0) * each / self.n))
        return micro_batches / each if micro_batches < each else math.ceil(micro_batches / each)

    def _evened(self, k: int) -> int:
        """Return up to k, so that no short update is left at the end of the epoch or the run."""
        done = math.ceil(self.done)
        ends = [self.epoch_steps - done % self.epoch_steps] if self.epoch_steps else []
        ends += [self.steps - done] if self.steps and self.steps > done else []
        return math.ceil(min(ends) / math.ceil(min(ends) / max(1, k))) if ends else k

    def _record_noise(self, noise: float, square: float, k: float) -> None:
        # Over 1 + the noise, a measurement is bounded, and pure noise reads right in any dimension.
        latest = [k * noise / (1 + noise), (1 - noise) / (1 + noise)]
        # After a long pause, the earlier measurements count as one.
        self.measurements = 1 + min(self.measurements, MEMORY if self.waited < 4 * PAUSE else 1)
        pairs = zip(self.means or latest, latest, strict=True)
        self.means = [mean + (new - mean) / min(self.measurements, MEMORY) for mean, new in pairs]
        change = k * min(1, noise) * square - self.noise_square
        self.noise_square += change / min(self.measurements, MEMORY)
        self.noise, self.waited = noise, 0
        if self.means[1] > LEAST_SIGNAL:
            self.measured_scale = self._noise_scale() * self.n

    def _restraint(self) -> str:
        if self.max_batch is not None and self.max_batch < 2 * self.n:
            return f"max_batch={self.max_batch} leaves no room for two steps of {self.n} samples"
        if self.haste * min(self._length(), self.epoch_steps or math.inf) < 2 * LEAST_UPDATES:
            return "the run or its epochs have only a few steps"
        if not self._is_near_floor():
            return "the loss was still falling quickly. A longer run would gain more"
        if self._top() >= 2 > self._noise_limit():
            return "the gradient's noise is small beside its signal, or the rate could not follow"
        return "a larger one would save too little time. A higher haste accepts more loss"

    def _verdict(self) -> list[str]:
        if (scale := self.measured_scale) is None:
            return []
        verdict = "too large" if scale < self.n else "too small" if scale > 4 * self.n else None
        return [
            f"Your batch of {self.n:,} looks {verdict or 'about right'}: the noise scale is about "
            f"{scale:,.0f} samples."
        ]


def noise_share(split: GradientSplit) -> float:
    """Return the noise's fraction of an update's squared gradient. By chance it may be over 1.

    >>> noise_share(GradientSplit(part_share=0.5, part_square=5.0, whole_square=4.0))
    0.25
    """
    odds = split.part_share / (1 - split.part_share)
    return max(0.0, odds * (split.part_square / split.whole_square - 1))
