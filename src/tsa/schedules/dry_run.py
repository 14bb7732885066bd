"""Run a schedule with no model and no data."""

import copy
from collections.abc import Iterator
from itertools import count, islice

from tsa.errors import InputError
from tsa.schedules.base import Schedule
from tsa.schedules.constants import Constants
from tsa.schedules.observations import Setting, Step


def dry_run(
    schedule: Schedule, constants: Constants, set_size: int | None = None
) -> Iterator[Step]:
    """Yield the steps that `schedule` would take, without end and without changing it."""
    if not schedule.plannable:
        raise InputError(
            f"{type(schedule).__name__} chooses its batch sizes from what it measures in training, "
            "so they cannot be listed beforehand. Use schedule=tsa_convex or tsa_nonconvex."
        )
    schedule = copy.deepcopy(schedule)
    schedule.start(Setting(constants, set_size))
    samples = 0
    for number in count(1):
        samples += schedule.batch_size
        step = Step(number, schedule.batch_size, schedule.alpha, samples)
        yield step
        schedule.update(step)


def batch_sizes(
    schedule: Schedule, constants: Constants, steps: int, set_size: int | None = None
) -> list[int]:
    """Return the batch size of each of the first `steps` steps."""
    return [step.batch_size for step in islice(dry_run(schedule, constants, set_size), steps)]
