"""Reading of a text table, a workbook or a Parquet file as rows of text."""

import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from tsa.data.memory import check_fits
from tsa.errors import InputError
from tsa.files.text import read_lines
from tsa.files.unpacking import open_bytes

Row: TypeAlias = tuple[int, list[str]]
"""A line number and the cells of that line."""

# The header must be within this many lines of the start.
HEAD_LINES = 200
# Of two separators that fit equally well, the first is less likely to occur inside a cell.
_SEPARATORS = ("\t", ";", "|", ",", " ")
# A cell takes this much as a Python string and in the arrays that are made from it.
_BYTES_PER_CELL = 120
_XML_BYTES_PER_CELL = 50
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_ZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"


def read_rows(
    path: Path,
    encoding: str | None,
    separator: str | None,
    is_wanted: Callable[[str], bool],
    notes: list[str],
) -> tuple[list[Row], str | None]:
    """Return all rows and their separator, which is None for a workbook or a Parquet file.

    The separator and the sheet are chosen so that a header cell satisfies `is_wanted`.
    """
    if sheets := _read_sheets(path):
        name = max(sheets, key=lambda name: _fit(sheets[name][:HEAD_LINES], is_wanted)[0])
        if len(sheets) > 1:
            notes.append(f"Read the sheet {name!r}, one of {len(sheets)}.")
        return sheets[name], None
    lines = chain.from_iterable(read_lines(path, encoding))
    head = list(islice(lines, HEAD_LINES))
    if any(line.lower().startswith(("@relation", "@attribute")) for line in head):
        raise InputError(f"{path} is an ARFF file, which cannot be read. Save it as CSV.")
    if head and (declared := _DECLARED_SEPARATOR.fullmatch(head[0])):
        head[0], separator = "", separator or declared[1]
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator is None:
        separator = max(_SEPARATORS, key=lambda one: _fit(_try_split(path, head, one), is_wanted))
    if len(separator) != 1:
        raise InputError(f"data.separator must be one character, tab or space, not {separator!r}.")
    rows, size = [], 0
    for row in _split(path, chain(head, lines), separator):
        rows.append(row)
        check_fits(size := size + _BYTES_PER_CELL * len(row[1]), "cells", path)
    return rows, separator


def usual_width(rows: Iterable[Row]) -> int:
    """Return the most common number of cells, not counting titles and remarks of one cell."""
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    return widths.most_common(1)[0][0] if widths else 1


def _fit(rows: list[Row], is_wanted: Callable[[str], bool]) -> tuple[bool, float]:
    """Return whether a row could be the header, and the fraction of rows with the usual width."""
    rows = [row for row in rows if any(row[1])]
    if (width := usual_width(rows)) == 1:
        return False, 0.0
    has_header = any(len(cells) > 1 and any(map(is_wanted, cells)) for _, cells in rows)
    return has_header, sum(len(cells) == width for _, cells in rows) / len(rows)


def _try_split(path: Path, lines: list[str], separator: str) -> list[Row]:
    try:
        return list(_split(path, lines, separator))
    except InputError:
        return [(0, line.split(separator)) for line in lines]


def _split(path: Path, lines: Iterable[str], separator: str) -> Iterator[Row]:
    # pandas' parser pads short rows silently, and does not tell a row's line.
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A quoted cell whose inner lines look like rows comes from a quote left open.
            for cell in cells if reader.line_num > line and separator != " " else ():
                counts = [inner.count(separator) for inner in cell.split("\n")[1:-1]]
                if counts and min(counts) >= max(1, len(cells) - 1):
                    raise csv.Error
            yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'{path}, line {line}: a quote (") opens a cell and is not closed. Close or remove it.'
        ) from None


def _read_sheets(path: Path) -> dict[str, list[Row]]:
    """Return the sheets of a workbook or the table of a Parquet file, and nothing for text."""
    with open_bytes(path) as stream:
        if (kind := stream.read(4)) not in (_ZIP, _OLD_EXCEL, _PARQUET):
            return {}
        content = io.BytesIO(kind + stream.read())
    try:
        if kind == _ZIP:
            size = sum(member.file_size for member in zipfile.ZipFile(content).infolist())
            check_fits(size * _BYTES_PER_CELL / _XML_BYTES_PER_CELL, "cells", path)
        if kind == _PARQUET:
            frame = pd.read_parquet(content)
            check_fits(frame.size * _BYTES_PER_CELL, "cells", path)
            frames = {"": pd.concat([frame.columns.to_frame().T, frame.astype(object)])}
        else:
            frames = pd.read_excel(content, None, header=None, dtype=object, na_filter=False)
    except (MemoryError, InputError):
        raise
    # Each of pandas' readers has its own errors, and names a package that it lacks.
    except Exception as error:
        raise InputError(f"Cannot read {path} as a table ({error}). Save it as CSV.") from None
    return {
        name: [
            (line, [str(value).strip() for value in values])
            for line, values in enumerate(frame.where(frame.notna(), "").to_numpy(), 1)
        ]
        for name, frame in frames.items()
    }
