"""Schedules that are fixed in advance: the paper's baselines, and a table of sizes."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise

from tsa.errors import InputError
from tsa.schedules.base import Schedule
from tsa.schedules.checks import as_int, count, estimate_of, number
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


class Milestones(Schedule):
    """Follow a `table` whose rows are (samples used, batch size from then on).

    It grows the batch where one would decay the step size (Smith, Kindermans, Ying and Le, 2018).
    With `ramp` the size moves in a straight line from each row to the next, which is a warm-up.

    Examples:
        >>> from tsa.schedules import Constants, batch_sizes
        >>> batch_sizes(Milestones([[0, 2], [8, 10]]), Constants(L=1), steps=6)
        [2, 2, 2, 2, 10, 10]
        >>> batch_sizes(Milestones([[0, 2], [8, 10]], ramp=True), Constants(L=1), steps=6)
        [2, 4, 8, 10, 10, 10]
    """

    plannable = True

    def __init__(
        self,
        table: Sequence[Sequence[int | float]] = ((0, 16), (10_000, 64), (100_000, 256)),
        ramp: bool = False,
        max_batch: int | None = None,
        step_size: float | None = None,
    ) -> None:
        if not _is_list(table) or not table or any(not _is_list(r) or len(r) != 2 for r in table):
            raise InputError(
                "schedule.table must be a list of [samples used, batch size] pairs, such as "
                f"[[0,32],[50000,128]], not {table!r}."
            )
        self.starts = [number("schedule.table's samples used", start) for start, _ in table]
        self.sizes = [count("schedule.table's batch size", as_int(size)) for _, size in table]
        if self.starts[0] != 0 or any(a >= b for a, b in pairwise(self.starts)):
            raise InputError(
                f"schedule.table must start at 0 samples, and go up from row to row: {table!r}."
            )
        if not isinstance(ramp, bool):
            raise InputError(f"schedule.ramp must be true or false, not {ramp!r}.")
        self.ramp = ramp
        super().__init__(self.sizes[0], max_batch, step_size)

    def update(self, step: Step) -> None:
        row = bisect_right(self.starts, step.samples) - 1
        size: float = self.sizes[row]
        if self.ramp and row + 1 < len(self.starts):
            rise = (self.sizes[row + 1] - size) * (step.samples - self.starts[row])
            size += rise // (self.starts[row + 1] - self.starts[row])
        self.resize(size)


def _is_list(value: object) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)
