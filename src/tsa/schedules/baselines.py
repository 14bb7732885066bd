"""The schedules that the paper compares TSA with."""

from tsa.schedules.base import Schedule
from tsa.schedules.checks import count, estimate_of, number
from tsa.schedules.observations import Recipe, Setting, Step


class Constant(Schedule):
    """Plain SGD, with `n` samples in every batch. None is the DataLoader's own batch size."""

    default_n0 = 32
    plannable = True

    def __init__(
        self,
        n: int | None = None,
        max_batch: int | None = None,
        step_size: float | None = None,
        estimate: str | None = None,
    ) -> None:
        super().__init__(None if n is None else count("schedule.n", n), max_batch, step_size)
        self.estimate = estimate_of(estimate, step_size, for_single_samples=n == 1)

    def follow(self, recipe: Recipe) -> None:
        super().follow(recipe)
        self.resize(self.n0 or recipe.batch_size)


class Diminishing(Constant):
    """A fixed batch, and the step size α min(1, hold/k) at step k: by default min(1, 100/k)/L."""

    def __init__(
        self,
        n: int | None = 1,
        hold: int = 100,
        max_batch: int | None = None,
        step_size: float | None = None,
        estimate: str | None = None,
    ) -> None:
        super().__init__(n, max_batch, step_size, estimate)
        self.hold = count("schedule.hold", hold)

    def start(self, setting: Setting) -> None:
        super().start(setting)
        self.first_alpha = self.alpha

    def update(self, step: Step) -> None:
        self.alpha = self.first_alpha * min(1, self.hold / (step.number + 1))


class Exponential(Schedule):
    """The batch size n0 m^(k−1) at step k, rounded down, until it is the whole training set.

    Examples:
        >>> from tsa.schedules import Constants, batch_sizes
        >>> batch_sizes(Exponential(), Constants(L=1), steps=6, set_size=20)
        [1, 2, 4, 8, 16, 20]
    """

    plannable = True

    def __init__(
        self,
        n0: int | None = 1,
        m: float = 2,
        max_batch: int | None = None,
        step_size: float | None = None,
        estimate: str | None = None,
    ) -> None:
        super().__init__(n0, max_batch, step_size)
        self.estimate = estimate_of(estimate, step_size, for_single_samples=n0 == 1)
        self.m = number("schedule.m", m, above=1)

    def start(self, setting: Setting) -> None:
        super().start(setting)
        self.unrounded_size = float(self.batch_size)

    def update(self, step: Step) -> None:
        self.unrounded_size = min(self.m * self.unrounded_size, self.largest_batch)
        self.resize(self.unrounded_size)
