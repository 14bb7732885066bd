"""Checks of single arguments, shared by everything that users construct from Python."""

import math
from numbers import Integral, Real

from tsa.errors import InputError
from tsa.limits import MAX_BATCH


def count(name: str, value: object, *, least: int = 1, most: int = MAX_BATCH) -> int:
    """Return `value` as an int from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} is {value}, over the limit of {most:,}.")
    return int(value)


def as_int(value: object) -> object:
    """Convert a whole float, such as 1e6, to an int, and leave any other value alone."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def number(
    name: str,
    value: object,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    below: float = math.inf,
) -> float:
    """Return `value` as a finite float within the given bounds."""
    try:
        checked = float(value) if isinstance(value, Real) else math.nan
    except OverflowError:
        checked = math.inf
    if isinstance(value, bool) or not math.isfinite(checked):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if checked <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {value!r}.")
    if checked < least:
        raise InputError(f"{name} must be at least {least:g}, not {value!r}.")
    if checked >= below:
        raise InputError(f"{name} must be less than {below:g}, not {value!r}.")
    return checked


def choice(name: str, value: object, options: tuple[str, ...]) -> str:
    """Return `value`, if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}, not {value!r}.")
    return value


def estimate_of(value: object, step_size: float | None, for_single_samples: bool) -> str:
    """Return how L is measured on a model that is not convex. None picks the default.

    `first_weights` is the curvature there. `single_samples` is an L at whose 1/L a step on one
    sample is safe, which is of no use where the step size is given.
    """
    if value is None:
        value = "single_samples" if for_single_samples and step_size is None else "first_weights"
    return choice("schedule.estimate", value, ("first_weights", "single_samples"))
