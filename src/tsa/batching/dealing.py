"""Deals samples out to batches by length, so that the least padding is left."""

import numpy as np

# The search takes time in the square of this.
_MOST_CUTS = 96
# What a row costs beside its positions stays within this multiple of the user's.
_MOST_ROWS = 4


def deal(lengths: np.ndarray, count: int, widths: list[int], is_even: bool) -> list[np.ndarray]:
    """The rows of `count` batches, longest first.

    No batch has more positions than one of the user's, of equal rows and those `widths`.

    Args:
        lengths: a row for each padding, and a column for each sample.
        is_even: whether the batches must have equal numbers of rows.

    >>> [rows.tolist() for rows in deal(np.array([[2, 9, 2, 8, 3, 2]]), 2, [9], is_even=False)]
    [[1, 3], [4, 0, 2, 5]]
    """
    order = np.argsort(-lengths.sum(0), kind="stable")
    total, size = len(order), -(-len(order) // count)
    if is_even or count == 1 or size <= 2:
        return np.array_split(order, count)
    even = np.cumsum([0, *map(len, np.array_split(order, count))])
    cuts = np.union1d(np.arange(0, total, -(-total // _MOST_CUTS)), even)
    rows = cuts[None, :] - cuts[:, None]
    is_allowed = (rows >= max(2, size // 4)) & (rows <= _MOST_ROWS * size)
    cost = np.zeros(rows.shape)
    for each, width in zip(lengths[:, order], widths, strict=True):
        between = np.concatenate([[0], np.maximum.reduceat(each, cuts[:-1])])
        positions = rows * np.maximum.accumulate(np.where(rows > 0, between, 0), axis=1)
        is_allowed &= positions <= size * width
        cost += positions
    cost[~is_allowed] = np.inf
    # The least cost of the rows up to each cut, in one more batch at each turn.
    least, starts = cost[0], []
    for _ in range(count - 1):
        totals = least[:, None] + cost
        starts.append(totals.argmin(0))
        least = totals.min(0)
    chosen = [len(cuts) - 1]
    for start in reversed(starts):
        chosen.append(start[chosen[-1]])
    return np.split(order, cuts[chosen[:0:-1]])
