"""Turns a table's columns into a model's inputs. Only the training rows decide how."""

import warnings
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from tsa.data.classes import canonical, listed
from tsa.data.memory import check_fits
from tsa.data.table_cells import AmbiguousDates, is_day_first
from tsa.data.table_columns import Column, Unused
from tsa.errors import InputError

# Of one column. Rarer ones are treated as those that training never saw.
MAX_CATEGORIES = 1000
_FEWEST_ROW_NUMBERS = 10

Block: TypeAlias = tuple[np.ndarray, int]
"""One input's floats, or the codes of so many categories."""


@dataclass(frozen=True)
class Feature:
    """What the training rows have settled of a column.

    Attributes:
        categories: None for numbers and times.
        marks_gaps: whether one more input tells where the number is missing.
        decimal, day_first: how its cells were written, as a few new ones may not tell.
    """

    name: str
    categories: list[str] | None = None
    mean: float = 0.0
    deviation: float = 1.0
    marks_gaps: bool = False
    is_time: bool = False
    decimal: str | None = None
    day_first: bool | None = None

    def blocks(self, values: np.ndarray) -> list[Block]:
        """Numbers get mean 0 and deviation 1, and each category an input that is 0 or 1."""
        if self.categories is not None:
            return [(pd.Index(self.categories).get_indexer(values), len(self.categories))]
        is_gap = np.isnan(values)
        scaled = np.where(is_gap, 0, (values - self.mean) / self.deviation)
        return [(scaled, 1), (is_gap.astype(float), 1)] if self.marks_gaps else [(scaled, 1)]

    def read(self, column: Column, mark: str | None) -> np.ndarray:
        """The values of new rows, whose decimal mark is `mark` unless they show another."""
        if self.categories is not None:
            # pandas reads the category 01 as 1, or as 1.0 beside a gap.
            known = {canonical(word): word for word in self.categories}
            known |= {word: word for word in self.categories}
            words = (known.get(word) or known.get(canonical(word), word) for word in column.words())
            return np.array(list(words), object)
        if self.is_time and column.filled:
            try:
                values = column.times(self.day_first)
            except AmbiguousDates:
                raise InputError(f"Write the dates in {self.name} as 2024-01-31.") from None
        else:
            values = column.numbers(mark, "leave the cell empty", must_be=True)
        if values is None:
            raise InputError(f"The column {self.name} must hold dates or times, as in training.")
        return values


def feature_of(column: Column, own: np.ndarray, mark: str | None) -> Feature:
    """`own` are the column's values in the training rows."""
    if own.dtype == object:
        counts = pd.Series(own, dtype=object).value_counts().sort_index()
        return Feature(column.name, sorted(counts.nlargest(MAX_CATEGORIES).index))
    is_time = bool(np.isnan(column.readings).all(axis=0).any())
    return Feature(
        column.name,
        None,
        *scale_of(own),
        marks_gaps=bool(np.isnan(own).any()),
        is_time=is_time,
        decimal=column.decimal_mark() or mark,
        day_first=is_day_first(column.filled) if is_time else None,
    )


def warn_of_identifier(feature: Feature, values: np.ndarray) -> None:
    """A model can learn the training rows by heart from names or row numbers."""
    rows, distinct = len(values), len(pd.unique(values))
    if feature.categories is not None and distinct > min(2 * rows**0.5, MAX_CATEGORIES):
        finding = (
            f"has {distinct:,} different values in {rows:,} rows, and makes "
            f"{len(feature.categories):,} inputs. If they are names or identifiers"
        )
    elif (
        feature.categories is None
        and not feature.is_time
        and distinct == rows >= _FEWEST_ROW_NUMBERS
        and (values % 1 == 0).all()
        and (np.ptp(values) < 2 * rows or (np.diff(values) > 0).all())
    ):
        finding = "counts up, with another whole number in each row. If they are row numbers"
    else:
        return
    warnings.warn(
        f"The column {feature.name} {finding}, the model will overfit: add it to data.drop.",
        stacklevel=2,
    )


def inputs_of(
    columns: dict[str, tuple[Feature, np.ndarray] | Unused], notes: list[str]
) -> np.ndarray:
    """The last input is always 1, as model=logistic has no bias of its own."""
    skipped, numbers, categories, gaps, unseen = [], [], [], [], []
    blocks: list[Block] = []
    for name, column in columns.items():
        if isinstance(column, Unused):
            skipped.append(f"{name} ({column.reason})")
            continue
        feature, values = column
        blocks += feature.blocks(values)
        if feature.categories is not None:
            categories.append(f"{name} ({len(feature.categories):,})")
            unseen += [f"{name} ({count:,})"] if (count := (blocks[-1][0] < 0).sum()) else []
        else:
            numbers.append(name)
            gaps += [f"{name} ({count:,})"] if (count := np.isnan(values).sum()) else []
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
    return _side_by_side(blocks)


def scale_of(values: np.ndarray) -> tuple[float, float]:
    """The mean, and a standard deviation that can be divided by."""
    return float(np.nanmean(values)), float(np.nanstd(values)) or 1.0


def _side_by_side(blocks: list[Block]) -> np.ndarray:
    rows, width = len(blocks[0][0]), sum(count for _, count in blocks) + 1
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
