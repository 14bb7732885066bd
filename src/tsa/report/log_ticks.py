"""Round ticks for a logarithmic axis, with one at or just past each end of its curves."""

import math

_MOST_TICKS = 8
_LEAST_SPACE = 0.09
"""Between an end's tick and its neighbour, as a share of the axis, so that both can be read."""


def log_ticks(low: float, high: float) -> list[float]:
    """The ticks for values from `low` to `high`, both above 0.

    >>> log_ticks(0.062, 0.69)
    [0.05, 0.1, 0.2, 0.5, 0.7]
    """
    first = max(tick for tick in _round_numbers(low, low, (1, 1.5, 2, 3, 5, 7)) if tick <= low)
    last = min(tick for tick in _round_numbers(high, high, (1, 1.5, 2, 3, 5, 7)) if tick >= high)
    decades = math.log10(last) - math.log10(first)
    inner = _round_numbers(first, last, (1, 2, 5) if decades < 2.5 else (1,))
    inner = inner[:: math.ceil(decades / _MOST_TICKS)] if decades > _MOST_TICKS else inner
    space = 10 ** (_LEAST_SPACE * decades)
    return [first, *(tick for tick in inner if first * space < tick < last / space), last]


def _round_numbers(low: float, high: float, digits: tuple[float, ...]) -> list[float]:
    powers = range(math.floor(math.log10(low)) - 1, math.floor(math.log10(high)) + 2)
    return [float(f"{digit}e{power}") for power in powers for digit in digits]
