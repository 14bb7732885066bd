"""The greatest curvature, from Hessian-vector products alone."""

import math
from collections.abc import Callable

from tsa.schedules.observations import Vector


def top_curvature(
    product: Callable[[Vector], Vector], direction: Vector, iterations: int, tolerance: float = 0.0
) -> tuple[float, Vector]:
    """The Hessian's greatest eigenvalue in absolute value, and its direction, by power iteration.

    The value is ‖Hv‖ for the last unit vector v, so it approaches the truth from below. A value
    of zero, or one that is not finite, ends the search and is returned as it is.

    Args:
        product: takes v to Hv.
        direction: where to start; of length one.
        iterations: the most products to take.
        tolerance: stop once a product changes the value by less than this share of it.
    """
    value = 0.0
    for _ in range(iterations):
        image = product(direction)
        previous, value = value, math.sqrt(float(image @ image))
        if not 0 < value < math.inf:
            break
        direction = image / value
        if abs(value - previous) < tolerance * value:
            break
    return value, direction
