"""What the text of a table's cell stands for: nothing, a number, or a moment in time."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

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

_DRESS = re.compile(r"^['=]\"?|[\"']$|(?:US|R)?[$€£¥₹₽₩]|\b(?:USD|EUR|GBP|CHF)\b")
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


class Readings(NamedTuple):
    """Cells as numbers, by either decimal mark. NaN where a cell is no number by that mark."""

    point: np.ndarray
    comma: np.ndarray


class AmbiguousDates(ValueError):
    """Dates such as 01/02/2024, none of which tells the day from the month."""


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_NUMBER


def looks_numeric(cell: str) -> bool:
    return not np.isnan(_number(cell)).all()


def read_numbers(cells: Sequence[str]) -> Readings:
    """`cells` are a column's, and none of them is missing."""
    with suppress(ValueError):
        point = np.array(cells, np.float64)
        # Python would also read 2024_01 as a number.
        if "_" not in "".join(cells):
            decides = (
                v % 1 and not _MAYBE_GROUPED.fullmatch(c) for c, v in zip(cells, point, strict=True)
            )
            if not np.isfinite(point).all() or any(decides):
                return Readings(point, np.full(len(cells), np.nan))
    if all(cell.lower() in TRUTH for cell in cells):
        return Readings(*[np.array([TRUTH[cell.lower()] for cell in cells])] * 2)
    if (unit := _UNIT.search(cells[0])) and all(cell.endswith(unit[0]) for cell in cells):
        cells = [cell.removesuffix(unit[0]) for cell in cells]
    return Readings(*np.array([_number(cell) for cell in cells]).T)


def read_times(cells: Sequence[str], usually_day_first: bool | None = None) -> np.ndarray | None:
    """Seconds, if all of `cells` are dates or all are times of day."""
    if all(re.fullmatch(_CLOCK, cell) for cell in cells):
        parts = ([*map(float, cell.split(":")), 0][:3] for cell in cells)
        return np.array(list(parts)) @ [3600, 60, 1]
    if not all(map(_DATE.fullmatch, cells)):
        return None
    day_first = is_day_first(cells)
    if day_first is None and any(first != second for first, _, second in _short_dates(cells)):
        if usually_day_first is None:
            raise AmbiguousDates
        day_first = usually_day_first
    times = pd.to_datetime(pd.Series(cells), format="ISO8601", utc=True, errors="coerce")
    if times.isna().any():
        times = pd.to_datetime(
            pd.Series(cells), format="mixed", dayfirst=bool(day_first), utc=True, errors="coerce"
        )
    seconds = (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()
    return None if np.isnan(seconds).any() else seconds


def is_day_first(cells: Sequence[str]) -> bool | None:
    """None if no date tells."""
    short = _short_dates(cells)
    # Nobody puts the month first between dots.
    if any(first > 12 or mark == "." for first, mark, _ in short):
        return True
    return False if any(second > 12 for *_, second in short) else None


def _short_dates(cells: Sequence[str]) -> list[tuple[int, str, int]]:
    dates = (_DATE.fullmatch(cell) for cell in cells)
    return [(int(date[1]), date[2], int(date[3])) for date in dates if date and date[1]]


def _number(cell: str) -> tuple[float, float]:
    if cell.isdecimal():
        return float(cell), float(cell)
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    text = re.sub(r"^([-+(]) +", r"\1", _GROUPING.sub("", _DRESS.sub("", text)).strip())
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
