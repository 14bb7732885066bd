"""Tells a table's samples from its other rows: units, sums, remarks and repeated headers."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from tsa.data.classes import listed
from tsa.data.table_cells import is_missing, looks_numeric, read_numbers
from tsa.data.table_files import Row, check_cells_fit
from tsa.errors import InputError

_CHECKED_EVERY_CELLS = 10_000
_SUM = re.compile(
    r"(grand |sub)?total[se]?\b.*|(sum|summe|gesamt|mean|average|avg|count|итого|合計|合计)\W*",
    re.IGNORECASE,
)
_RULER = re.compile(r"[-–—=:+_ ]+")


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
