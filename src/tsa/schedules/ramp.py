"""The straight line along which `RecipeTSA` raises k, and the estimated time of a run on it."""

import math
from functools import lru_cache

from tsa.schedules.observations import Savings

_POINTS = 64
_SLOPES = (0.0, *(0.05 * 1.2**power for power in range(55)))


def nearest(k: float, micro_batches: int) -> float:
    """Return the nearest k that an update can have: whole steps, or an even part of one.

    >>> [nearest(k, micro_batches=4) for k in (0.25, 0.4, 0.7, 2.6)]
    [0.25, 0.5, 1.0, 3]
    """
    return round(k) if k >= 1 else math.ceil(micro_batches / round(1 / k)) / micro_batches


@lru_cache(maxsize=256)
def mean_time(savings: Savings, micro_batches: int, slope: float, top: float) -> float:
    """Return the time over the user's, if k rises by `slope` from one micro-batch up to `top`."""
    line = (1 / micro_batches + slope * (point + 0.5) / _POINTS for point in range(_POINTS))
    return sum(savings.time(nearest(min(k, top), micro_batches)) for k in line) / _POINTS


@lru_cache(maxsize=256)
def least_slope(savings: Savings, micro_batches: int, top: float, most_time: float) -> float:
    """Return the slope that keeps the batch smallest within `most_time`, or else infinity.

    >>> least_slope(Savings(0.0, further_update=0.005), micro_batches=4, top=1, most_time=1.03)
    0.0
    """
    fitting = (x for x in _SLOPES if mean_time(savings, micro_batches, x, top) <= most_time)
    return next(fitting, math.inf)
