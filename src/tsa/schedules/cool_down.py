"""How tsa_auto spends the end of a known budget on removing noise."""

import math
import warnings

from tsa.schedules.observations import Step

SHARE = 0.5  # of the budget
STEP_POWER = 1.0  # α falls as what is left of the cool-down, to this power
BATCH_POWER = 0.5  # and n rises as one over it, to this power, which saves steps


def heat_left(samples: int, budget: int) -> float:
    """1 until the cool-down begins, then falling in a straight line to 0 at the budget.

    >>> [heat_left(samples, budget=100) for samples in (0, 50, 75, 100)]
    [1.0, 1.0, 0.5, 0.0]
    """
    return min(1.0, (budget - samples) / (SHARE * budget))


def step_factor(heat: float) -> float:
    return math.pow(heat, STEP_POWER)


def batch_factor(heat: float, step_size_falls: bool) -> float:
    """Where α is not the rule's to lower, the batch does its part too."""
    return math.pow(heat, -BATCH_POWER if step_size_falls else -BATCH_POWER - STEP_POWER)


def first_batch(budget: int) -> int:
    """A longer run can spare the samples of larger first batches, and so the steps.

    >>> [first_batch(budget) for budget in (3_000, 30_000, 300_000)]
    [4, 7, 12]
    """
    return round(math.pow(budget, 0.25) / 2)


def size_within(budget: int, step: Step, wanted: int) -> int:
    """`wanted`, or all that is left after `step` if that would not fill two such batches."""
    left = budget - step.samples
    return max(left, step.batch_size) if left < 2 * wanted else wanted


def warn_if_past(step: Step, budget: int) -> None:
    if step.samples - step.batch_size >= budget:
        warnings.warn(
            f"The run has gone past schedule.budget ({budget:,} samples), and keeps its last "
            "batch size and step size. Stop it there (stop.samples), or raise the budget.",
            stacklevel=2,
        )
