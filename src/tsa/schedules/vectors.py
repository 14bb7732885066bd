"""Arithmetic on NumPy arrays, flat tensors, and a large model's separate gradient tensors."""

import math
from collections.abc import Callable

from tsa.schedules.observations import Vector


def blend(
    total: Vector, kept: float, gradient: Vector, weight: float = 1.0, coarse: bool = False
) -> Vector:
    """Return `kept` × `total` + `weight` × `gradient`, where `total` starts as 0.0 or None.

    For a large model it works in place, and a `coarse` total is stored in 16 bits: enough for a
    sum that forgets within a few steps.
    """
    if hasattr(gradient, "blend_into"):
        return gradient.blend_into(total, kept, weight, coarse)
    added = gradient if weight == 1 else gradient * weight
    return total * kept + added if kept and is_vector(total) else added


def is_vector(total: Vector) -> bool:
    """Return True if a running sum has had anything added to it."""
    return total is not None and not isinstance(total, float)


def top_curvature(
    product: Callable[[Vector], Vector], direction: Vector, iterations: int, tolerance: float = 0.0
) -> tuple[float, Vector]:
    """Return the Hessian's greatest absolute eigenvalue and its direction, by power iteration.

    The value is ‖Hv‖ for the last unit vector v, so it approaches the truth from below. A value
    of zero, or one that is not finite, ends the search and is returned as it is.

    Args:
        product: takes v to Hv.
        direction: where to start; of length one.
        iterations: the most products to take.
        tolerance: stop once a product changes the value by less than this fraction of it.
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
