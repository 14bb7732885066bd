"""Turns a table's columns into a model's inputs. Only the training rows decide how."""

import numpy as np
import pandas as pd

from tsa.data.classes import listed
from tsa.data.memory import check_fits
from tsa.data.table_columns import Unused
from tsa.errors import InputError

# Of one column. Rarer ones are treated as those that training never saw.
MAX_CATEGORIES = 1000


def inputs_of(
    columns: dict[str, np.ndarray | Unused], is_training: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Numbers get mean 0 and deviation 1, and each category an input that is 0 or 1.

    The last input is always 1, as model=logistic has no bias of its own.
    """
    skipped, numbers, categories, gaps, unseen = [], [], [], [], []
    blocks: list[tuple[np.ndarray, int]] = []
    for name, values in columns.items():
        if not isinstance(values, Unused) and len(pd.unique(values[is_training])) < 2:
            values = Unused("one value")
        if isinstance(values, Unused):
            skipped.append(f"{name} ({values.reason})")
        elif values.dtype == object:
            known = _commonest(values[is_training])
            codes = pd.Index(known).get_indexer(values)
            blocks.append((codes, len(known)))
            categories.append(f"{name} ({len(known):,})")
            unseen += [f"{name} ({count:,})"] if (count := (codes < 0).sum()) else []
        else:
            is_gap = np.isnan(values)
            mean, deviation = scale_of(values[is_training])
            blocks.append((np.where(is_gap, 0, (values - mean) / deviation), 1))
            blocks += [(is_gap.astype(float), 1)] if is_gap[is_training].any() else []
            numbers.append(name)
            gaps += [f"{name} ({is_gap.sum():,})"] if is_gap.any() else []
    if not blocks:
        raise InputError(
            f"No column is left to learn from. Skipped: {listed(skipped, 12) or 'all'}."
        )
    for title, names in (
        ("Numbers", numbers),
        ("Categories", categories),
        ("Skipped columns", skipped),
        ("Missing numbers, given the mean", gaps),
        ("Rows with a category that is rare or absent in training", unseen),
    ):
        notes += [f"{title}: {listed(names, 12)}."] if names else []
    return _side_by_side(blocks, len(is_training))


def scale_of(values: np.ndarray) -> tuple[float, float]:
    """The mean, and a standard deviation that can be divided by."""
    return float(np.nanmean(values)), float(np.nanstd(values)) or 1.0


def _commonest(words: np.ndarray) -> list[str]:
    counts = pd.Series(words, dtype=object).value_counts().sort_index()
    return sorted(counts.nlargest(MAX_CATEGORIES).index)


def _side_by_side(blocks: list[tuple[np.ndarray, int]], rows: int) -> np.ndarray:
    """A block is one input's floats, or the codes of so many categories."""
    width = sum(count for _, count in blocks) + 1
    # They are held twice while the splits are taken out of them.
    check_fits(8 * rows * width, f"{rows:,} rows of {width:,} inputs", "Use data.drop")
    inputs = np.zeros((rows, width), np.float32)
    start = 0
    for values, count in blocks:
        if values.dtype.kind == "f":
            inputs[:, start] = values
        else:
            known = np.flatnonzero(values >= 0)
            inputs[known, start + values[known]] = 1
        start += count
    inputs[:, -1] = 1
    return inputs
