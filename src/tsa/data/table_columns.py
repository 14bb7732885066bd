"""Tells what each column of a table holds: numbers, categories, or nothing to learn from."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tsa.data.classes import folded
from tsa.data.table_cells import (
    MISSING,
    MISSING_NUMBER,
    TRUTH,
    AmbiguousDates,
    Readings,
    read_numbers,
    read_times,
)
from tsa.errors import InputError

# A column with fewer different numbers than this, and a word, is one of categories: 0, 1, 2, "3+".
_FEWEST_QUANTITIES = 10
_FEWEST_NAMES = 20
_FEATURE_WAY_OUT = "list the column in data.categorical or data.drop"
_IDENTIFIER = re.compile(
    r"(?i:(?:.*[ _.-])?(?:id|uuid|no\.?|nr\.?)|#|idx|index|key|row ?(?:num(?:ber)?)?"
    r"|unnamed(?:: \d+)?|serial)|.*[a-z]I[dD]"
)


def as_word(cell: str) -> str:
    """One spelling for Yes, yes and "yes."."""
    return folded(cell).removesuffix(".") or "."


class Column:
    """A column's different cells, `spellings`, and for each row the place of its cell in them."""

    def __init__(self, cells: pd.Series, missing: Collection[str]) -> None:
        self.name, self.lines = str(cells.name), cells.index
        self.codes, spellings = pd.factorize(cells.to_numpy())
        lower = [cell.lower() for cell in spellings]
        self.spellings: np.ndarray = spellings
        self.is_blank = np.array([cell in MISSING or cell in missing for cell in lower])
        self.is_filled = ~self.is_blank & [cell not in MISSING_NUMBER for cell in lower]
        self.filled: list[str] = spellings[self.is_filled].tolist()
        self.readings = read_numbers(self.filled) if self.filled else Readings(*np.empty((2, 0)))

    def has_words(self) -> bool:
        """Whether some cell is neither missing nor a number in figures."""
        is_word = np.isnan(self.readings).all(axis=0)
        return not self.filled or self.filled[0].lower() in TRUTH or bool(is_word.any())

    def decimal_mark(self) -> str | None:
        """The only one by which all the cells are numbers."""
        by_point, by_comma = (not np.isnan(values).any() for values in self.readings)
        return None if by_point == by_comma else "." if by_point else ","

    def numbers(self, mark: str | None, way_out: str, must_be: bool = False) -> np.ndarray | None:
        """A number or NaN for each row, or None for words.

        `mark` is the table's decimal mark, and `way_out` ends the error for a word among numbers.
        """
        point, comma = self.readings
        is_word = np.isnan(point) & np.isnan(comma)
        if is_word.any():
            if must_be or self._is_mostly_numbers(is_word):
                advice = f"Correct it, list it in data.missing, or {way_out}"
                raise self.error(is_word, f"is not a number. {advice}")
            return None
        mark = self.decimal_mark() or mark
        differs = (point != comma) & ~np.isnan(point + comma)
        # Where every cell is a thousand times the other reading, scaling removes the difference.
        if mark is None and differs.any() and not (differs | (point == 0)).all():
            raise self.error(differs, "can be read in two ways. Set data.decimal to point or comma")
        first, second = (comma, point) if mark == "," else (point, comma)
        values = np.where(np.isnan(first), second, first)
        if np.isinf(values).any():
            raise self.error(
                np.isinf(values), "is not finite. Correct it, or list it in data.missing"
            )
        return self._of_rows(values)

    def times(self, usually_day_first: bool | None = None) -> np.ndarray | None:
        seconds = read_times(self.filled, usually_day_first)
        return None if seconds is None else self._of_rows(seconds)

    def words(self) -> np.ndarray:
        """For each row its cell `as_word`, and "" if it is missing."""
        words = np.array([as_word(cell) for cell in self.spellings], object)
        return np.where(self.is_blank, "", words)[self.codes]

    def error(self, among_filled: np.ndarray, fault: str) -> InputError:
        """Names the first of the filled cells that are at fault."""
        code = np.flatnonzero(self.is_filled)[among_filled.argmax()]
        path, line = self.lines[(self.codes == code).argmax()]
        cell = self.spellings[code]
        return InputError(f"{path}, line {line}: {cell[:40]!r} in the column {self.name} {fault}.")

    def _of_rows(self, of_filled: np.ndarray) -> np.ndarray:
        values = np.full(len(self.spellings), np.nan)
        values[self.is_filled] = of_filled
        return values[self.codes]

    def _is_mostly_numbers(self, is_word: np.ndarray) -> bool:
        share = np.nanmean(self._of_rows(is_word))
        is_typo = is_word.sum() <= 3 or share < 0.1
        varied = (~is_word).sum() >= min(_FEWEST_QUANTITIES, len(self.codes) / 2)
        return bool(is_typo and varied and share < 0.5)


def decimal_mark(columns: Sequence[Column], separator: str | None) -> str | None:
    """The mark that a table's columns agree on, or else the one that goes with its separator."""
    marks = {column.decimal_mark() for column in columns} - {None}
    if len(marks) == 1:
        return marks.pop()
    has_commas = any("," in cell for c in columns if len(c.filled) for cell in _doubtful(c))
    return None if separator == ";" or (has_commas and separator not in (",", None)) else "."


def _doubtful(column: Column) -> list[str]:
    point, comma = column.readings
    return [column.filled[at] for at in np.flatnonzero(np.abs(point - comma) > 0)]


@dataclass(frozen=True)
class Unused:
    """A column that is left out, and why."""

    reason: str


def values_of(column: Column, mark: str | None, is_categorical: bool) -> np.ndarray | Unused:
    """For each row a float, NaN where it is missing; or for each row a word."""
    if is_categorical:
        return column.words()
    if not column.filled and column.is_blank.all():
        return Unused("empty")
    values = column.numbers(mark, _FEATURE_WAY_OUT) if column.filled else None
    if values is None and column.filled:
        try:
            if (times := column.times()) is not None:
                return times
        except AmbiguousDates:
            return Unused(f"is {column.filled[0]} day or month first? Write dates as 2024-01-31")
    seldom_repeat = 2 * len(column.filled) > column.is_filled[column.codes].sum()
    if _identifies(column, values):
        # Those that repeat tell a shop or a patient, whose number is no quantity.
        return Unused("an identifier") if seldom_repeat else column.words()
    if values is not None:
        return values
    is_free = seldom_repeat and len(column.filled) >= _FEWEST_NAMES
    return Unused("names or free text") if is_free else column.words()


def _identifies(column: Column, numbers: np.ndarray | None) -> bool:
    if numbers is not None and (numbers % 1 > 0).any():
        return False
    if column.name == "column 1" and numbers is not None:
        # With no header at all, only a count of the rows is sure to be one.
        return len(numbers) > 2 and bool((np.diff(numbers) == 1).all())
    never_repeats = len(column.filled) == len(column.codes) >= _FEWEST_NAMES
    return bool(_IDENTIFIER.fullmatch(column.name)) or (
        never_repeats and column.name.lower().endswith("id")
    )
