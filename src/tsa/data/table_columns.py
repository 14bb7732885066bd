"""A table of cells, and the numbers or words in each of its columns."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tsa.data.classes import folded
from tsa.data.table_cells import MISSING, MISSING_NUMBER, TRUTH, read_numbers
from tsa.errors import InputError

# A column with a word and fewer distinct numbers than this is categorical, as in 0, 1, 2, "3+".
_FEWEST_QUANTITIES = 10


def as_word(cell: str) -> str:
    """Return one spelling for "Yes", "yes" and "yes."."""
    return folded(cell).removesuffix(".") or "."


def plain_name(name: str) -> str:
    """Return one spelling for the column names "Unit price", "unit_price" and "#unit price"."""
    return re.sub(r"[\s_]+", " ", folded(name).lstrip("#").strip(" '"))


def find_name(name: str, names: Collection[str]) -> str | None:
    """Return `name` if it is in `names`, or else the only other spelling of it there."""
    alike = [name] if name in names else [n for n in names if plain_name(n) == plain_name(name)]
    return alike[0] if len(alike) == 1 else None


class Column:
    """A column's distinct cells, `spellings`, and for each row the index of its cell, `codes`.

    Attributes:
        filled: the spellings that are not missing.
        point, comma: their values by each decimal mark, or NaN.
        is_word, is_ambiguous: which of them are a number by no mark, or another one by each.
        shown_mark: the only decimal mark by which all of them are numbers, or None.
    """

    def __init__(self, title: str, cells: pd.Series, missing: Collection[str]) -> None:
        self.title, self.name, self.lines = title, str(cells.name), cells.index
        self.codes, distinct = pd.factorize(cells.to_numpy())
        self.spellings = np.array([str(cell).strip() for cell in distinct], object)
        lower = [cell.lower() for cell in self.spellings]
        self.is_blank = np.array([cell in MISSING or cell in missing for cell in lower], bool)
        self.is_filled = ~self.is_blank & np.array([c not in MISSING_NUMBER for c in lower], bool)
        self.filled: list[str] = self.spellings[self.is_filled].tolist()
        self.point, comma = read_numbers(self.filled)
        # A DataFrame's floats have no decimal mark to misread.
        is_float = list(map(pd.api.types.is_float, distinct[self.is_filled]))
        self.comma = np.where(is_float, self.point, comma)
        self.is_word = np.isnan(self.point) & np.isnan(self.comma)
        self.is_ambiguous = (self.point != self.comma) & ~np.isnan(self.point + self.comma)
        by_point, by_comma = (not np.isnan(values).any() for values in (self.point, self.comma))
        self.shown_mark = None if by_point == by_comma else "." if by_point else ","

    def is_quantity(self, allow_typos: bool) -> bool:
        """Return whether the cells are numbers in digits, as opposed to yes and no."""
        is_numeric = self.is_numeric() and (allow_typos or not self.is_word.any())
        return is_numeric and self.filled[0].lower() not in TRUTH

    def is_numeric(self) -> bool:
        """Return whether all cells are numbers, apart from a few likely typos."""
        if not self.is_word.any():
            return bool(self.filled)
        fraction = np.nanmean(self.by_row(self.is_word))
        is_varied = (~self.is_word).sum() >= min(_FEWEST_QUANTITIES, len(self.codes) / 2)
        return bool(is_varied and fraction < (0.5 if self.is_word.sum() <= 3 else 0.1))

    def is_all_ambiguous(self) -> bool:
        """Return whether the decimal mark decides only a factor of 1,000 for the whole column."""
        return bool(self.is_ambiguous.any() and (self.is_ambiguous | (self.point == 0)).all())

    def values(self, mark: str | None) -> np.ndarray:
        """Return the number in each filled spelling, preferably by the decimal `mark`, or NaN."""
        first, second = (self.comma, self.point) if mark == "," else (self.point, self.comma)
        return np.where(np.isnan(first), second, first)

    def numbers(self, mark: str | None, advice: str) -> np.ndarray:
        """Return a number or NaN for each row. `advice` ends the error for a word."""
        values = self.values(mark)
        self.refuse(self.is_word, f"is not a number. Correct it, {advice}")
        self.refuse(np.isinf(values), "is not finite. Correct it, or list it in data.missing")
        if mark is None:
            fault = "can be read in two ways. Set data.decimal to point or comma"
            self.refuse(self.is_ambiguous, fault)
        return self.by_row(values)

    def words(self) -> np.ndarray:
        """Return each row's cell by `as_word`, or "" where it is missing."""
        words = np.array([as_word(cell) for cell in self.spellings], object)
        return np.where(self.is_blank, "", words)[self.codes]

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Spread a value for each filled spelling over the rows. Missing cells become NaN."""
        spread = np.full(len(self.spellings), np.nan)
        spread[self.is_filled] = values
        return spread[self.codes]

    def refuse(self, is_faulty: np.ndarray, fault: str) -> None:
        """Raise an error for the first row whose filled spelling `is_faulty`, if there is one."""
        if is_faulty.any():
            row = (self.by_row(is_faulty) == 1).argmax()
            cell = f"{self.spellings[self.codes[row]][:40]!r} in the column {self.name}"
            raise InputError(f"{self.title}, line {self.lines[row]}: {cell} {fault}.")


@dataclass
class Table:
    """Cells indexed by their line numbers. `decimal` is the decimal mark, if it is known."""

    title: str
    cells: pd.DataFrame
    separator: str | None
    missing: Collection[str] = ()
    decimal: str | None = None
    dropped: Collection[str] = ()
    _columns: dict[str, Column] = field(default_factory=dict, init=False)

    def __getitem__(self, name: str) -> Column:
        if (found := find_name(name, self.cells.columns)) is None:
            raise InputError(f"{self.title} has no column {name}, which the model needs.")
        if found not in self._columns:
            self._columns[found] = Column(self.title, self.cells[found], self.missing)
        return self._columns[found]

    def rows(self, is_kept: np.ndarray) -> "Table":
        return self if is_kept.all() else replace(self, cells=self.cells[is_kept])

    @cached_property
    def shown_mark(self) -> str | None:
        """The decimal mark that the columns agree on, or None."""
        marks = {self[name].shown_mark for name in self.cells if name not in self.dropped} - {None}
        return marks.pop() if len(marks) == 1 else None

    def decimal_mark(self, column: Column, default: str | None = None) -> str | None:
        """Return the decimal mark of `column`, or None if the table leaves it open."""
        if mark := column.shown_mark or self.decimal or default:
            return mark
        cells = "".join(column.filled[at] for at in np.flatnonzero(column.is_ambiguous))
        # Another column's "1,2" may be a list, so between commas it does not make 5.897 thousands.
        if "." in cells and self.separator in (",", None):
            return None if self.shown_mark == "," else "."
        if self.shown_mark or not cells:
            return self.shown_mark
        # Files have semicolons because their numbers have decimal commas.
        if self.separator == ";":
            return "," if "," in cells and column.is_all_ambiguous() else None
        # Money does not have three decimals.
        if "," not in cells or re.search("[$£]", cells):
            return "."
        return "." if self.separator in (",", None) and not column.is_all_ambiguous() else None
