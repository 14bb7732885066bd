"""Which samples are held out for validation. The data alone decides, and no seed."""

import numpy as np

from tsa.errors import InputError

# So many places of a text are validated on, so that one odd chapter is not all of it.
STRETCHES = 10
# Shorter stretches would be mostly text whose surroundings were trained on.
SHORTEST_STRETCH = 32


def held_out(size: int, share: float, classes: np.ndarray | None = None) -> np.ndarray:
    """A mask of `share` of the samples, and of each class. No class loses its last sample."""
    count = _count(size, share)
    # Unlike a Generator, a RandomState gives the same numbers in every version of NumPy.
    order = np.random.RandomState(0).permutation(size)
    spare = np.ones(size, bool)
    if classes is not None:
        order = order[np.argsort(classes[order], kind="stable")]
        spare[np.unique(classes[order], return_index=True)[1]] = False
    places = ((np.arange(count) + 0.5) * size / count).astype(np.int64)
    # Where a class's first sample is hit, its second goes instead.
    places = np.minimum(places + ~spare[places], size - 1)
    held = np.zeros(size, bool)
    held[order[places[spare[places]]]] = True
    if not held.any():
        raise InputError("data.val can hold nothing out without emptying a class. Set data.val=0.")
    return held


def held_out_stretches(size: int, share: float) -> np.ndarray:
    """A mask of `share` of the samples: the ends of a few equal parts of them."""
    count = _count(size, share)
    parts = min(STRETCHES, max(1, count // SHORTEST_STRETCH))
    held = np.zeros(size, bool)
    for part in range(1, parts + 1):
        length = count * part // parts - count * (part - 1) // parts
        end = (size - count) * part // parts + count * part // parts
        held[end - length : end] = True
    return held


def _count(size: int, share: float) -> int:
    if not 0 < share < 1:
        raise InputError(f"data.val is a share, from 0 up to but not 1, and not {share!r}.")
    count = max(1, round(size * share))
    if count >= size:
        raise InputError(
            f"data.val={share:g} leaves none of the {size:,} samples to train on. Lower it."
        )
    return count
