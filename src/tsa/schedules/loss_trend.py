"""A weighted least-squares line through the training loss, against the logarithm of the steps."""

import math
from collections.abc import Sequence

EMPTY = (0.0,) * 5
"""The weighted sums of 1, x, x², y and xy, before any point."""


def with_point(sums: Sequence[float], steps: float, k: float, loss: float) -> list[float]:
    """Add the loss of an update of k steps. Late updates weigh most."""
    x, weight = math.log(steps), k * steps**2
    terms = 1, x, x * x, loss, x * loss
    return [total + weight * term for total, term in zip(sums, terms, strict=True)]


def fall(sums: Sequence[float]) -> float:
    """Return how far the loss falls as the steps grow e-fold, or 0 if that is unknown.

    As for the paper's D, the loss is taken to stay positive, so it falls by no more than its mean.

    >>> round(fall(with_point(with_point(EMPTY, 10, 1, 3.0), 10 * math.e, 1, 2.5)), 6)
    0.5
    """
    weight, x, xx, y, xy = sums
    spread = weight * xx - x * x
    if spread <= 1e-9 * weight**2:
        return 0.0
    return min((x * y - weight * xy) / spread, y / weight)
