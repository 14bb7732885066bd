"""The rival that follows a table written beforehand."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise

from tsa.errors import InputError
from tsa.schedules.base import Schedule
from tsa.schedules.checks import count, number
from tsa.schedules.observations import Step


class Milestones(Schedule):
    """Each row of `table` is (samples used, batch size from then on).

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
        self.sizes = [count("schedule.table's batch size", _whole(size)) for _, size in table]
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


def _whole(size: object) -> object:
    """A parser may have made 16.0 of 16."""
    return int(size) if isinstance(size, float) and size.is_integer() else size
