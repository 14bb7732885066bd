"""TSA's criterion for a recipe that the user has already tuned."""

import math

from tsa.schedules.checks import number
from tsa.schedules.observations import GradientSplit, Recipe, Setting, Step
from tsa.schedules.whole_steps import WholeStepSchedule

GROWTH = 1 / 6
"""The most that k gains in an update, on average. Faster, momentum lags behind a short run."""
LONGEST_WAIT = 16
"""Updates between two looks at k = 1. A look takes k = 2, which a recipe at its limit feels."""
HOLD = 1.4
"""Updates of 2 go on until k is under this, so that one low reading does not start a wait."""
UNDAMPED = 0.3
"""Of the haste, with no strong momentum. Such steps overshoot, and raise the noise floor sooner."""


class RecipeTSA(WholeStepSchedule):
    """Grows the batch while the gradient's noise, Q2, outweighs its signal, Q1.

    Q1 and Q2 are shares of the update's squared gradient in the optimizer's own norm, so they add
    up to 1. After each update, the recipe steps k that go into the next one move by

        k ← max(1, k + (haste · Q2 − Q1) / 6).

    For an optimizer with little or no momentum, 0.3 of the haste counts.

    Args:
        haste: k settles at this multiple of the size at which noise and signal are equal. More
            gives fewer updates and a higher loss, and 0 is the recipe itself.
        max_batch: the largest batch size.
        step_size: in tsa-train, the recipe's peak rate for plain SGD.
    """

    accelerates = True

    def __init__(
        self, haste: float = 1.0, max_batch: int | None = None, step_size: float | None = None
    ) -> None:
        super().__init__(max_batch, step_size)
        self.haste = number("schedule.haste", haste, least=0)
        self.is_damped = True
        self.noise: float | None
        self.k: float
        self.waited: int
        self._forget()

    def start(self, setting: Setting) -> None:
        super().start(setting)
        self.is_damped = setting.recipe is not None and setting.recipe.is_damped
        self._forget()

    def follow(self, recipe: Recipe) -> None:
        self.k *= self.n / recipe.batch_size
        self.is_damped = recipe.is_damped
        super().follow(recipe)

    def update(self, step: Step) -> None:
        if not self.haste:
            return
        self.waited += 1
        if step.split is not None and step.split.whole_square > 0:
            self.noise, self.waited = noise_share(step.split), 0
        if self.noise is not None:
            haste = self.haste if self.is_damped else UNDAMPED * self.haste
            self.k += GROWTH * (haste * self.noise - (1 - self.noise))
        most = min(self.largest_batch // self.n, self.epoch_steps or math.inf)
        self.k = max(1.0, min(self.k, most))
        pairs = self.waited >= LONGEST_WAIT or (step.recipe_steps > 1 and self.k >= HOLD)
        k = max(int(self.k), 2 if pairs else 1)
        # A look costs a forward pass, so it waits until k can have moved by some 8%.
        self.reads_split = self.waited + 1 >= min(k // 2, LONGEST_WAIT)
        self.take(self._evened(k, step.recipe_total))

    def metrics(self) -> dict[str, float]:
        return {"noise_share": math.nan if self.noise is None else self.noise}

    def _forget(self) -> None:
        self.k = 1.0
        self.noise = None
        self.waited = 0
        self.reads_split = self.haste > 0

    def _evened(self, k: int, done: int) -> int:
        """Up to k, such that no stub of an update is left at the end of the epoch or of the run."""
        ends = [self.epoch_steps - done % self.epoch_steps] if self.epoch_steps else []
        ends += [self.steps - done] if self.steps and self.steps > done else []
        return math.ceil(min(ends) / math.ceil(min(ends) / k)) if ends else k


def noise_share(split: GradientSplit) -> float:
    """Q2 by one batch. It errs to both sides of [0, 1], and only its wildest errors are cut off.

    >>> noise_share(GradientSplit(part_share=0.5, part_square=5.0, whole_square=4.0))
    0.25
    """
    odds = split.part_share / (1 - split.part_share)
    return min(3.0, max(-1.0, odds * (split.part_square / split.whole_square - 1)))
