"""How one column of a table becomes inputs of a model. Only the training rows set the scales."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from tsa.data.classes import canonical
from tsa.data.table_cells import is_day_first, read_times
from tsa.data.table_columns import Column, Table
from tsa.errors import InputError

# Rarer categories of a column are treated like those that training never saw.
MAX_CATEGORIES = 1000
_FEWEST_NAMES = 20
_FEWEST_ROW_NUMBERS = 10
_DROP = "add it to data.drop, or the model will learn the rows by heart."
# These match whole words only, so amount_paid is no identifier.
_ID_NAME = re.compile(r"(?i:(?:.*[ _.-])?(?:id|uuid|no\.|nr\.?)|unnamed(?:: \d+)?)|.*[a-z]I[dD]")
_COUNTER_NAME = re.compile(r"(?i:(?:.*[ _.-])?no|#|idx|index|key|row ?(?:num(?:ber)?)?|serial)")

IdTest: TypeAlias = Callable[[Column, np.ndarray | None], bool]


@dataclass(frozen=True)
class Feature:
    """What the training rows have decided about a column. Checkpoints store these fields.

    Attributes:
        categories: None for numbers and times.
        marks_gaps: whether one more input tells where the number is missing.
        decimal, day_first: how the cells were written, which a few new cells may not tell.
        is_scale_open: whether the numbers could also be read 1,000 times larger or smaller.
    """

    name: str
    categories: list[str] | None = None
    mean: float = 0.0
    deviation: float = 1.0
    marks_gaps: bool = False
    is_time: bool = False
    decimal: str | None = None
    day_first: bool | None = None
    is_scale_open: bool = False

    @property
    def width(self) -> int:
        """The number of inputs."""
        return 1 + self.marks_gaps if self.categories is None else len(self.categories)

    def write(self, table: Table, separator: str | None, inputs: np.ndarray) -> None:
        """Write the column into `inputs`, which holds zeros.

        `separator` is that of the training file, whose decimal mark holds for files like it.
        """
        column = table[self.name]
        if self.categories is not None:
            # pandas reads the category 01 as 1, or as 1.0 beside a missing value.
            known = {canonical(word): at for at, word in enumerate(self.categories)}
            known |= {word: at for at, word in enumerate(self.categories)}
            codes, words = pd.factorize(column.words())
            places = np.array([known.get(x, known.get(canonical(x), -1)) for x in words], int)
            places = places[codes]
            inputs[places >= 0, places[places >= 0]] = 1
            return
        mark = table.decimal_mark(column, self.decimal if table.separator == separator else None)
        is_gap = np.isnan(values := self._values(column, mark))
        inputs[:, 0] = np.where(is_gap, 0, (values - self.mean) / self.deviation)
        inputs[:, 1:] = is_gap[:, None]

    def _values(self, column: Column, mark: str | None) -> np.ndarray:
        if self.is_time and column.filled:
            seconds = read_times(column.filled, is_day_first(column.filled, bool(self.day_first)))
            if seconds is None:
                raise InputError(
                    f"The column {self.name} must hold dates or times, as in training."
                )
            return column.by_row(seconds)
        values = column.numbers(mark, "or leave the cell empty")
        if self.is_scale_open and not column.is_all_ambiguous():
            ratios = np.abs(column.values(mark)) / np.hypot(self.mean, self.deviation)
            fault = f"is far from the training mean of {self.mean:g}. Train with data.decimal set"
            column.refuse((ratios > 100) | ((ratios > 0) & (ratios < 0.01)), fault)
        return values


def is_identifier(column: Column, numbers: np.ndarray | None) -> bool:
    """Return whether a column of words or whole numbers identifies rows or groups of rows."""
    if _ID_NAME.fullmatch(column.name):
        return True
    if numbers is None or len(numbers) < 3:
        return False
    if column.name == "column 1":
        return bool((np.diff(numbers) == 1).all())
    return bool(_COUNTER_NAME.fullmatch(column.name)) and _counts_rows(numbers)


def fit_feature(table: Table, name: str, is_training: np.ndarray, is_id: IdTest) -> Feature | str:
    """Return the feature for a column, or the reason why the column is left out."""
    column, numbers, day_first = table[name], None, None
    # Standardising removes a factor of 1,000, so either decimal mark gives the same inputs.
    is_scale_open = column.is_all_ambiguous() and not table.decimal
    mark = table.decimal_mark(column) or ("." if is_scale_open else None)
    if column.is_blank.all():
        return "empty"
    if column.is_numeric():
        advice = "list it in data.missing, or list the column in data.categorical or data.drop"
        numbers = column.numbers(mark, advice)
    elif (
        seconds := read_times(column.filled, day_first := is_day_first(column.filled))
    ) is not None:
        if day_first is None:
            return f"is {column.filled[0]} day or month first? Write dates as 2024-01-31"
        numbers = column.by_row(seconds)
    is_time = numbers is not None and bool(column.is_word.any())
    seldom_repeat = 2 * len(column.filled) > column.is_filled[column.codes].sum()
    if not is_time and (numbers is None or not (numbers % 1 > 0).any()) and is_id(column, numbers):
        # An identifier that repeats names a shop or a patient, and is no quantity.
        return "an identifier" if seldom_repeat else fit_categories(column, is_training)
    if numbers is None and seldom_repeat and len(column.filled) >= _FEWEST_NAMES:
        return "names or free text"
    if numbers is None:
        if len(column.filled) > min(2 * len(is_training) ** 0.5, MAX_CATEGORIES):
            finding = f"has {len(column.filled):,} different values in {len(is_training):,} rows"
            warnings.warn(f"The column {name} {finding}. If they are names, {_DROP}", stacklevel=2)
        return fit_categories(column, is_training)
    if len(pd.unique(training := numbers[is_training])) < 2:
        return "one value"
    if not is_time and len(numbers) >= _FEWEST_ROW_NUMBERS and _counts_rows(numbers):
        warnings.warn(f"The column {name} counts up. If it has row numbers, {_DROP}", stacklevel=2)
    mean, deviation = float(np.nanmean(training)), float(np.nanstd(training)) or 1.0
    has_gaps = bool(np.isnan(training).any())
    return Feature(name, None, mean, deviation, has_gaps, is_time, mark, day_first, is_scale_open)


def fit_categories(column: Column, is_training: np.ndarray) -> Feature | str:
    """Return a feature with the column's most common words, or the reason why there is none."""
    counts = pd.Series(column.words()[is_training], dtype=object).value_counts().sort_index()
    words = sorted(counts.nlargest(MAX_CATEGORIES).index)
    return Feature(column.name, words) if len(words) > 1 else "one value"


def _counts_rows(numbers: np.ndarray) -> bool:
    """Return whether whole numbers never repeat, and either rise or nearly fill their range."""
    is_dense = np.ptp(numbers) < 2 * len(numbers) or (np.diff(numbers) > 0).all()
    return bool(is_dense and (numbers % 1 == 0).all() and len(set(numbers)) == len(numbers))
