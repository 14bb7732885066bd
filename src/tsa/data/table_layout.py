"""Finds a table among the rows of a file: its header, and the rows that are no samples."""

import difflib
import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from tsa.data.classes import folded, listed
from tsa.data.table_cells import is_missing, looks_numeric, read_numbers
from tsa.data.table_files import HEAD_LINES, Row, check_cells_fit, read_rows, usual_width
from tsa.errors import InputError

_CHECKED_EVERY_CELLS = 10_000
_SUM = re.compile(
    r"(grand |sub)?total[se]?\b.*|(sum|summe|gesamt|mean|average|avg|count|итого|合計|合计)\W*",
    re.IGNORECASE,
)
_RULER = re.compile(r"[-–—=:+_ ]+")


@dataclass(frozen=True)
class Sheet:
    """`cells` are text. Their index is the file and the line, and `target` names a column."""

    cells: pd.DataFrame
    target: str
    separator: str | None


def read_sheet(
    path: Path,
    target: str | int | None,
    encoding: str | None,
    separator: str | None,
    notes: list[str],
) -> Sheet:
    """`target` is a column's name, or its place: from 1, or from -1 for the last."""
    wanted = _plain(target) if isinstance(target, str) else None
    rows, separator, note = read_rows(path, encoding, separator, lambda c: _plain(c) == wanted)
    notes += filter(None, [note])
    if not (head := list(islice(rows, HEAD_LINES))):
        raise InputError(f"{path} is empty.")
    at = _header_place(head, wanted)
    header = head[at][1]
    width = usual_width(head[at + 1 :])
    if width == len(header) + 1 and all(cells[-1] for _, cells in head[at + 1 :]):
        # R writes the names of the rows under no heading.
        header = ["", *header] if len({c[0] for _, c in head}) == len(head) else header
    if isinstance(target, int) and target > len(header):
        # No place, but a name such as 2024.
        wanted = str(target)
    has_header = not _is_sample(header, head[at + 1 :]) or _names(header, wanted)
    # pandas and R write the numbers of the rows under no heading.
    names = distinct_names(
        [header[0] or "unnamed", *header[1:]] if has_header else [""] * len(header)
    )
    column = _target_column(path, names, header if has_header else None, target)
    skipped = [line for line, _ in head[:at]]
    body = sample_rows(
        path, chain(head[at + has_header :], rows), header, has_header, skipped, notes
    )
    if not body:
        raise InputError(f"{path} has a header and no rows.")
    if skipped:
        notes.append(
            f"Skipped in {path.name}, as titles, units, sums or remarks: "
            f"line{'s' * (len(skipped) > 1)} {listed(sorted(skipped), 8)}."
        )
    index = pd.MultiIndex.from_product([[str(path)], [line for line, _ in body]])
    cells = pd.DataFrame([cells for _, cells in body], index, names, dtype=object)
    return Sheet(cells, column, separator)


def column_named(name: str, names: list[str]) -> str | None:
    """The column of that very name, or else the only one that is but spelled in another way."""
    alike = [one for one in names if _plain(one) == _plain(name)]
    return name if name in names else alike[0] if len(alike) == 1 else None


def offer_columns(name: object, names: list[str]) -> str:
    near = [] if name is None else difflib.get_close_matches(str(name), names, n=1)
    return f"{f'Did you mean {near[0]}? ' if near else ''}Its columns are {listed(names, 30)}."


def _plain(name: str) -> str:
    return re.sub(r"[\s_]+", " ", folded(name).lstrip("#").strip(" '"))


def _names(cells: list[str], wanted: str | None) -> bool:
    return any(_plain(cell) == wanted for cell in cells)


def _header_place(head: list[Row], wanted: str | None) -> int:
    filled = [sum(map(bool, cells)) for _, cells in head]
    named = [at for at, (_, cells) in enumerate(head) if _names(cells, wanted)]
    # A line of the title may name the target too, but has fewer cells.
    least = min(usual_width(head), Counter(filled).most_common(1)[0][0]) - 1
    places = (at for at in (*named, *range(len(head))) if filled[at] >= max(2, least))
    return max(named, key=filled.__getitem__) if named and len(named) < 3 else next(places, 0)


def _is_sample(first: list[str], others: list[Row]) -> bool:
    """Whether the first row has what the others have, so that there is no header."""
    if first == [str(number) for number in range(len(first))]:
        return False
    numeric = [first[at] for at in numeric_places(others, len(first))]
    if not numeric:
        columns = zip(first, *(cells for _, cells in others), strict=False)
        return 2 * sum(cell in below for cell, *below in columns) > len(first)
    return all(looks_numeric(cell) or is_missing(cell) for cell in numeric)


def distinct_names(header: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for place, cell in enumerate(header, 1):
        name = " ".join(cell.split()) or f"column {place}"
        names[f"{name} (column {place})" if name in names else name] = None
    return list(names)


def _target_column(
    path: Path, names: list[str], header: list[str] | None, target: str | int | None
) -> str:
    if len(names) < 2:
        raise InputError(f"{path} has only one column. If it has more, set data.separator.")
    name = None if target is None else column_named(str(target), names)
    if name is not None and header is not None and header.count(name) > 1:
        raise InputError(f"{path} has two columns named {name}. Rename one, or give its number.")
    if name is None and isinstance(target, int) and 0 < abs(target) <= len(names):
        name = names[target - (target > 0)]
    if name is not None:
        return name
    if header is None:
        raise InputError(
            f"{path} has no header. Set data.target to a column's number, from 1 to {len(names)}."
        )
    fault = (
        "Set data.target to the column to predict"
        if target is None
        else f"There is no column {target}"
    )
    raise InputError(f"{fault} in {path}. {offer_columns(target, names)}")


def sample_rows(
    path: Path,
    rows: Iterable[Row],
    header: list[str],
    has_header: bool,
    skipped: list[int],
    notes: list[str],
) -> list[Row]:
    """The rows that are samples, each of the header's width. The others go into `skipped`."""
    width, body = len(header), []
    for line, cells in rows:
        is_remark = len(cells) != width and cells[0].startswith(("#", "//"))
        if is_remark or (has_header and cells == header):
            skipped.append(line)
        else:
            body.append((line, cells))
        if not len(body) % (1 + _CHECKED_EVERY_CELLS // width):
            check_cells_fit(path, len(body) * width)
    while len(body) > 1 and _is_heading(body[0][1], body[1:51], width):
        skipped.append(body.pop(0)[0])
    while len(body) > 1 and _is_footer(body[-1][1], body[-1000:-1], width):
        skipped.append(body.pop()[0])
    if body and _adds_up(body[-1][1], body[:-1]):
        skipped.append(body.pop()[0])
    short = []
    for line, cells in body:
        if len(cells) < width and any(header[len(cells) :]):
            short.append(line)
        if any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells, but the header has {width}. Put a cell "
                "that holds the separator in quotes."
            )
        cells[width:] = [""] * (width - len(cells))
    if short:
        notes.append(
            f"Rows that are shorter than the header were read as if their last cells were empty: "
            f"{path.name}, line {listed(short, 8)}."
        )
    return body


def _is_heading(cells: list[str], below: list[Row], width: int) -> bool:
    """Whether a row under the header is a line of dashes, or has units over all the numbers."""
    if all(_RULER.fullmatch(cell) for cell in cells if cell):
        return True
    over = [cells[at] for at in numeric_places(below, width) if at < len(cells)]
    words = [cell for cell in over if not is_missing(cell)]
    return bool(words) and not any(map(looks_numeric, words))


def _is_footer(cells: list[str], above: list[Row], width: int) -> bool:
    filled = [(at, cell) for at, cell in enumerate(cells) if cell]
    at, first = filled[0]
    if any(other[at : at + 1] == [first] for _, other in above):
        return False
    is_text = not looks_numeric(first)
    return is_text and (bool(_SUM.fullmatch(first)) or len(filled) <= min(2, (width - 1) // 2 or 1))


def _adds_up(cells: list[str], above: list[Row]) -> bool:
    """Whether each filled cell is the sum of its column, as a spreadsheet adds with no label."""
    for at, cell in enumerate(cells):
        if not cell:
            continue
        if not looks_numeric(cell):
            return False
        column = [row[at] for _, row in above if at < len(row) and not is_missing(row[at])]
        readings = read_numbers([*column, cell])
        if not any(
            x[-1] and np.count_nonzero(x) > 3 and math.isclose(x[:-1].sum(), x[-1], rel_tol=1e-6)
            for x in readings
        ):
            return False
    return True


def numeric_places(rows: list[Row], width: int) -> list[int]:
    whole = [cells for _, cells in rows[:50] if len(cells) >= width]
    counts = [sum(looks_numeric(cells[at]) for cells in whole) for at in range(width)]
    return [at for at, count in enumerate(counts) if 2 * count > len(whole)]
