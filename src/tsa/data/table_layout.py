"""Finding a table among the rows of a file: its header, and the titles and remarks around it."""

import difflib
import re
from collections import Counter
from collections.abc import Collection

import pandas as pd

from tsa.data.classes import listed
from tsa.data.table_cells import is_missing, looks_numeric
from tsa.data.table_columns import find_name, plain_name
from tsa.data.table_files import HEAD_LINES, Row, usual_width
from tsa.errors import InputError

_RULER = re.compile(r"[-–—=:+_ ]*")


def split_header(rows: list[Row], target: str | int | None) -> tuple[Row, list[Row]]:
    """Return the header and the rows below it. None of `rows` may be empty.

    Titles, units, comments and repeated headers are left out. `target` helps to find the header.
    """
    head = rows[:HEAD_LINES]
    filled = [sum(map(bool, cells)) for _, cells in head]
    wanted = plain_name(target) if isinstance(target, str) else None
    named = [at for at, (_, cells) in enumerate(head) if wanted in [*map(plain_name, cells)]]
    # A title may name the target too, but it has fewer cells.
    least = max(2, min(usual_width(head), Counter(filled).most_common(1)[0][0]) - 1)
    start = next((at for at in (*named, *range(len(head))) if filled[at] >= least), 0)
    start = max(named, key=filled.__getitem__) if 0 < len(named) < 3 else start
    (line, header), below = head[start], head[start + 1 :]
    # R writes row names with no header cell.
    is_short = usual_width(below) == len(header) + 1 and all(cells[-1] for _, cells in below)
    if is_short and len({cells[0] for _, cells in head}) == len(head):
        header = ["", *header]
    # A number beyond the last column is a name, such as 2024.
    is_year = isinstance(target, int) and target > len(header) and str(target) in header
    if start in named or is_year or not _is_sample(header, below):
        body = [row for row in rows[start + 1 :] if row[1] != header]
        header = [header[0] or "unnamed", *header[1:]]
    else:
        line, header, body = 0, [""] * len(header), rows[start:]
    width = len(header)
    body = [row for row in body if len(row[1]) == width or not row[1][0].startswith(("#", "//"))]
    while len(body) > 1 and _is_units(body[0][1], body[1:], width):
        del body[0]
    return (line, header), body


def is_remark(body: list[Row], width: int) -> bool:
    """Return whether the last row has only a cell or two, of which the first is new text."""
    return bool(new_label(body)) and sum(map(bool, body[-1][1])) <= min(2, (width - 1) // 2 or 1)


def new_label(body: list[Row]) -> str:
    """Return the last row's first filled cell if it is text that is new in its column, or ""."""
    if len(body) < 2:
        return ""
    at, first = next((at, cell) for at, cell in enumerate(body[-1][1]) if cell)
    is_known = any(cells[at : at + 1] == [first] for _, cells in body[-1000:-1])
    return "" if is_known or looks_numeric(first) else first


def as_frame(title: str, header: list[str], body: list[Row], notes: list[str]) -> pd.DataFrame:
    """Return the cells indexed by line. Short rows are padded, and long rows are refused."""
    width = len(header)
    if short := [line for line, cells in body if any(header[len(cells) :])]:
        notes.append(f"Padded the short rows of {title} with empty cells: line {listed(short, 8)}.")
    for line, cells in body:
        if any(cells[width:]):
            raise InputError(
                f"{title}, line {line}: {len(cells)} cells, but the header has {width}. Put a cell "
                "that holds the separator in quotes."
            )
        cells[width:] = [""] * (width - len(cells))
    lines = [line for line, _ in body]
    return pd.DataFrame([cells for _, cells in body], lines, distinct_names(header), dtype=object)


def distinct_names(header: Collection[object]) -> list[str]:
    """Return the header with a name for each empty or repeated cell."""
    names: dict[str, None] = {}
    for place, cell in enumerate(header, 1):
        name = " ".join(str(cell).split()) or f"column {place}"
        names[f"{name} (column {place})" if name in names else name] = None
    return list(names)


def find_column(key: str, value: str | int | None, title: object, header: list[str]) -> str:
    """Return the column that `data.<key>` gives by its name, or by its place from 1 or from -1."""
    names = distinct_names(header)
    name = None if value is None else find_name(str(value), names)
    if key == "target" and name and header.count(name) > 1:
        raise InputError(f"{title} has two columns named {name}. Rename one, or give its number.")
    if name is None and isinstance(value, int) and 0 < abs(value) <= len(names):
        name = names[value - (value > 0)]
    if name is not None:
        return name
    if not any(header):
        raise InputError(f"{title} has no header. Set data.{key} to a number, 1 to {len(names)}.")
    fault = f"data.{key} has {value}, which {title} lacks."
    if value is None:
        fault = f"Set data.target to the column of {title} to predict."
    elif near := difflib.get_close_matches(str(value), names, n=1):
        fault += f" Did you mean {near[0]}?"
    raise InputError(f"{fault} Its columns are {listed(names, 30)}.")


def _is_sample(first: list[str], below: list[Row]) -> bool:
    """Return whether the first row is like the rows below it, so that there is no header."""
    if first == [str(number) for number in range(len(first))]:
        return False
    if numeric := [first[at] for at in _numeric_columns(below, len(first))]:
        return all(looks_numeric(cell) or is_missing(cell) for cell in numeric)
    columns = zip(first, *(cells for _, cells in below), strict=False)
    return 2 * sum(cell in others for cell, *others in columns) > len(first)


def _is_units(cells: list[str], below: list[Row], width: int) -> bool:
    """Return whether a row is a line of dashes, or has words above all the numbers."""
    over = [cells[at] for at in _numeric_columns(below, width) if at < len(cells)]
    words = [cell for cell in over if not is_missing(cell)]
    return all(map(_RULER.fullmatch, cells)) or (bool(words) and not any(map(looks_numeric, words)))


def _numeric_columns(rows: list[Row], width: int) -> list[int]:
    whole = [cells for _, cells in rows[:50] if len(cells) >= width]
    counts = [sum(looks_numeric(cells[at]) for cells in whole) for at in range(width)]
    return [at for at, count in enumerate(counts) if 2 * count > len(whole)]
