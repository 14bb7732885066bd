"""The rows of a text table, a workbook or a Parquet file, as the text of their cells."""

import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from tsa.data.memory import check_fits
from tsa.errors import InputError
from tsa.files.text import read_blocks
from tsa.files.unpacking import ZIP

Row: TypeAlias = tuple[int, list[str]]
"""The number of a line, and its cells."""

# The header is looked for in so many lines.
HEAD_LINES = 200
# Of two that fit equally, the first is the less likely to be part of a cell.
SEPARATORS = ("\t", ";", "|", ",", " ")
# A cell as a Python string in its row, and the arrays that are made of it.
BYTES_PER_CELL = 120
_XML_BYTES_PER_CELL = 50
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


class Rows(NamedTuple):
    """`separator` is None where the file stores numbers as numbers."""

    rows: Iterator[Row]
    separator: str | None
    note: str | None = None


def read_rows(
    path: Path, encoding: str | None, separator: str | None, is_target: Callable[[str], bool]
) -> Rows:
    """The rows that are not empty. `is_target` tells a cell of the header."""
    if stored := _stored_tables(path):
        sheets = {name: list(_cells(frame)) for name, frame in stored.items()}
        name = max(sheets, key=lambda name: _fit(sheets[name][:HEAD_LINES], is_target)[0])
        note = f"Read the sheet {name!r}, one of {len(sheets)}." if len(sheets) > 1 else None
        return Rows(iter(sheets[name]), None, note)
    lines = _lines(path, encoding)
    head = list(islice(lines, HEAD_LINES))
    if head and (declared := _DECLARED.fullmatch(head[0])):
        head[0], separator = "\n", separator or declared[1]
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator is None:
        separator = max(SEPARATORS, key=lambda one: _fit(_tried(path, head, one), is_target))
    if len(separator) != 1:
        raise InputError(f"data.separator must be one character, tab or space, not {separator!r}.")
    return Rows(_split(path, chain(head, lines), separator), separator)


def check_cells_fit(path: Path, cells: int) -> None:
    check_fits(cells * BYTES_PER_CELL, f"The cells of {path}", "Use fewer rows or columns")


def usual_width(rows: Iterable[Row]) -> int:
    """The commonest number of cells, other than 1, which is that of a title or a remark."""
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    return widths.most_common(1)[0][0] if widths else 1


def _fit(rows: list[Row], is_target: Callable[[str], bool]) -> tuple[bool, float]:
    """Whether a row could be the header, and the share of the rows that have one width."""
    width = usual_width(rows)
    if width == 1:
        return False, 0.0
    has_header = any(len(cells) > 1 and any(map(is_target, cells)) for _, cells in rows)
    return has_header, sum(len(cells) == width for _, cells in rows) / len(rows)


def _tried(path: Path, lines: list[str], separator: str) -> list[Row]:
    try:
        return list(_split(path, lines, separator))
    except InputError:
        return [(0, line.split(separator)) for line in lines]


def _lines(path: Path, encoding: str | None) -> Iterator[str]:
    rest = ""
    for block in read_blocks(path, encoding):
        whole, end, rest = (rest + block).rpartition("\n")
        check_fits(8 * len(rest), f"The cells on one line of {path}", "Use fewer columns")
        yield from io.StringIO(whole + end)
    yield rest


def _split(path: Path, lines: Iterable[str], separator: str) -> Iterator[Row]:
    """pandas' own parser pads a short row unseen, and cannot tell a row's line."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            spans_lines = reader.line_num > line
            if spans_lines and any(_holds_rows(cell, separator, len(cells)) for cell in cells):
                raise csv.Error
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'{path}, line {line}: a quote (") opens a cell and is not closed. Close or remove it.'
        ) from None


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    """Whether the lines within a quoted cell look like rows of the table."""
    counts = [line.count(separator) for line in cell.split("\n")[1:-1]]
    return separator != " " and bool(counts) and min(counts) >= max(1, width - 1)


def _stored_tables(path: Path) -> dict[str, pd.DataFrame] | None:
    """The sheets of a workbook, or a Parquet file's table, with the header as a row."""
    try:
        with path.open("rb") as file:
            start = file.read(4)
        if start == ZIP:
            with zipfile.ZipFile(path) as archive:
                if {"xl/workbook.xml", "content.xml"}.isdisjoint(archive.namelist()):
                    return None
                size = sum(member.file_size for member in archive.infolist())
                check_cells_fit(path, size // _XML_BYTES_PER_CELL)
        elif start not in (_OLD_EXCEL, b"PAR1"):
            return None
    except (OSError, zipfile.BadZipFile):
        # Reading it as text names the fault.
        return None
    try:
        if start == b"PAR1":
            frame = pd.read_parquet(path)
            check_cells_fit(path, frame.size)
            frame = frame.astype(object)
            return {"": pd.concat([frame.columns.to_frame().T, frame])}
        return pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False)
    except ImportError as error:
        package = "pyarrow" if start == b"PAR1" else "openpyxl xlrd odfpy"
        raise InputError(
            f"{path} needs a package to be read: pip install {package}. Or save it as CSV."
        ) from error
    except (MemoryError, InputError):
        raise
    # Each of the readers has errors of its own.
    except Exception as error:
        raise InputError(f"{path} is damaged, or is no table ({error}). Save it as CSV.") from None


def _cells(frame: pd.DataFrame) -> Iterator[Row]:
    filled = frame.where(frame.notna(), "")
    for line, values in enumerate(filled.itertuples(index=False, name=None), 1):
        if any(cells := [str(value).strip() for value in values]):
            yield line, cells
