"""The choice of validation samples, which depends on the data alone and on no seed."""

from typing import Any

import numpy as np

from tsa.errors import InputError

# A text is validated on several stretches, so that one odd chapter is not all of it.
STRETCHES = 10
# A shorter stretch would be mostly text whose surroundings were trained on.
SHORTEST_STRETCH = 32


def held_out(size: int, fraction: float, classes: Any = None) -> np.ndarray:
    """Return a mask of `fraction` of the samples of each class. No class loses its last sample."""
    count = _count(size, fraction)
    # Unlike a Generator, a RandomState gives the same numbers in every version of NumPy.
    order = np.random.RandomState(0).permutation(size)
    is_spare, held = np.ones(size, bool), np.zeros(size, bool)
    if classes is not None:
        order = order[np.argsort(np.asarray(classes)[order], kind="stable")]
        is_spare[np.unique(np.asarray(classes)[order], return_index=True)[1]] = False
    places = ((np.arange(count) + 0.5) * size / count).astype(np.int64)
    # If a class's first sample is hit, its second is held out instead.
    places = np.minimum(places + ~is_spare[places], size - 1)
    held[order[places[is_spare[places]]]] = True
    if count and not held.any():
        raise InputError("data.val can hold nothing out without emptying a class. Set data.val=0.")
    return held


def held_out_stretches(size: int, fraction: float) -> np.ndarray:
    """Return a mask of `fraction` of the samples: the ends of a few equal sections."""
    count, held = _count(size, fraction), np.zeros(size, bool)
    sections = min(STRETCHES, max(1, count // SHORTEST_STRETCH))
    for section in range(1, sections + 1):
        trained = (size - count) * section // sections
        held[
            trained + count * (section - 1) // sections : trained + count * section // sections
        ] = True
    return held


def _count(size: int, fraction: float) -> int:
    if (count := max(1, round(size * fraction)) if fraction else 0) >= size:
        raise InputError(f"data.val={fraction:g} leaves none of the {size:,} samples to train on.")
    return count
