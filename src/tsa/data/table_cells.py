"""Parsing of a table's cells as numbers, dates and times."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "null", "?", "<na>", "\\n", "nat", "#n/a", "#nv", "(null)"}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "(blank)"}
)
# Among words these may be a category, as in "none, mild, severe".
MISSING_NUMBER = MISSING | {"none", "nil", "missing", "unknown", "undefined", "nd", "n.d.", "k.a."}
MISSING_NUMBER |= {"-", "--", "---", "–", "—", ".", "..", "...", "*"}
TRUTH = {"false": 0.0, "true": 1.0, "no": 0.0, "yes": 1.0}

_QUOTES_AND_CURRENCY = re.compile(r"^['=]\"?|[\"']$|(?:US|R)?[$€£¥₹₽₩]|\b(?:USD|EUR|GBP|CHF)\b")
_GROUPING = re.compile(r"(?<=\d)[ '’_](?=\d{3}(?!\d))")
_POWER = r"(?:[eE][-+]?\d+)?"
_WITH_POINT = re.compile(
    rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d{{2,3}})*,\d{{3}})(?:\.\d*)?|\.\d+){_POWER}"
)
_WITH_COMMA = re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:,\d*)?|,\d+){_POWER}")
_MAYBE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
_UNIT = re.compile(r"(?<=\d) ?[^\W\d][^\d]{0,7}$|(?<=\d) ?°\w?$")
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|(\d\d?)([-/.])(\d\d?)\2(?:\d\d){{1,2}}|\d{{4}}-\d\d"
    rf"|\d\d?[-. ]+{_MONTH}[-, ]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})"
    rf"(?:[T, ]+{_CLOCK} ?(?:[ap]m|z|utc|[-+]\d\d:?\d\d)?)?",
    re.IGNORECASE,
)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_NUMBER


def looks_numeric(cell: str) -> bool:
    return not np.isnan(_number(cell)).all()


def read_numbers(cells: Sequence[str]) -> np.ndarray:
    """Return a column's filled cells as two rows of numbers: by a decimal point, and by a comma.

    A cell that is no number by a decimal mark is NaN in that row.
    """
    # This shortcut serves clean columns. Python would also read 2024_01 as a number.
    with suppress(ValueError):
        point = np.array(cells, np.float64)
        shows_point = (
            value % 1 and not _MAYBE_GROUPED.fullmatch(cell)
            for cell, value in zip(cells, point, strict=True)
        )
        if "_" not in "".join(cells) and (not np.isfinite(point).all() or any(shows_point)):
            return np.stack([point, np.full(len(cells), np.nan)])
    if all(cell.lower() in TRUTH for cell in cells):
        return np.array([[TRUTH[cell.lower()] for cell in cells]] * 2)
    if (unit := _UNIT.search(cells[0])) and all(cell.endswith(unit[0]) for cell in cells):
        cells = [cell.removesuffix(unit[0]) for cell in cells]
    return np.array([_number(cell) for cell in cells]).T


def read_times(cells: Sequence[str], day_first: bool | None) -> np.ndarray | None:
    """Return seconds if all cells are dates or all are times of day, and otherwise None."""
    if cells and all(re.fullmatch(_CLOCK, cell) for cell in cells):
        return np.array([[*map(float, cell.split(":")), 0][:3] for cell in cells]) @ [3600, 60, 1]
    if not cells or not all(map(_DATE.fullmatch, cells)):
        return None
    dates = pd.Series(cells)
    times = pd.to_datetime(dates, format="ISO8601", utc=True, errors="coerce")
    if times.isna().any():
        times = pd.to_datetime(dates, "coerce", bool(day_first), utc=True, format="mixed")
    seconds = (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()
    return None if np.isnan(seconds).any() else seconds


def is_day_first(cells: Sequence[str], default: bool | None = None) -> bool | None:
    """Return whether dates such as 01/02/2024 begin with the day, or `default` if none tells."""
    matches = (_DATE.fullmatch(cell) for cell in cells)
    dates = [(int(date[1]), date[2], int(date[3])) for date in matches if date and date[1]]
    # Nobody puts the month first between dots.
    if any(first > 12 or mark == "." for first, mark, _ in dates):
        return True
    if any(second > 12 for *_, second in dates):
        return False
    return default if any(first != second for first, _, second in dates) else bool(default)


def _number(cell: str) -> tuple[float, float]:
    if cell.isdecimal():
        return float(cell), float(cell)
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    text = _GROUPING.sub("", _QUOTES_AND_CURRENCY.sub("", text)).strip()
    text = re.sub(r"^([-+(]) +", r"\1", text)
    # Accountants write a negative number in brackets, or with the sign last.
    text = re.sub(r"^\((.*?) ?\)$|^([\d.,]+)-$", r"-\1\2", text)
    if text.endswith("%"):
        text = text[:-1].rstrip() + "e-2"
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return float(text), float(text)
    return (
        float(text.replace(",", "")) if _WITH_POINT.fullmatch(text) else np.nan,
        float(text.replace(".", "").replace(",", ".")) if _WITH_COMMA.fullmatch(text) else np.nan,
    )
