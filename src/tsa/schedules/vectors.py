"""Arithmetic that suits a NumPy array, a flat tensor, and a large model's own gradient tensors."""

from tsa.schedules.observations import Vector


def blend(
    total: Vector, kept: float, gradient: Vector, weight: float = 1.0, coarse: bool = False
) -> Vector:
    """`kept` × `total` + `weight` × `gradient`, where `total` starts as 0.0 or None.

    For a large model it works in place, and a `coarse` total is stored in 16 bits: enough for a
    sum that forgets within a few steps.
    """
    if hasattr(gradient, "blend_into"):
        return gradient.blend_into(total, kept, weight, coarse)
    added = gradient if weight == 1 else gradient * weight
    return total * kept + added if kept and is_vector(total) else added


def is_vector(total: Vector) -> bool:
    """Whether a running sum has had anything added to it."""
    return total is not None and not isinstance(total, float)
