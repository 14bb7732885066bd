"""Tables as CSV and as Markdown, in which a name that a user chose stays text."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import fields
from itertools import zip_longest
from typing import Any

# An underscore between two letters starts no emphasis, and is left readable.
MARKUP = re.compile(r"[\\`*\[\]<>|&$~#]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.|^[-+](?!\d)")


def printable(text: str) -> str:
    """`text` on one line, with nothing that a terminal would act on."""
    # Persian and the Indic scripts spell with the two joiners.
    return "".join(c if c.isprintable() or c in "\u200c\u200d" else " " for c in text)


def width_of(text: str) -> int:
    """In columns, of which a Chinese character takes two."""
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in text)


def markdown(text: str) -> str:
    """`text` as Markdown that shows it as it is."""
    return MARKUP.sub(r"\\\g<0>", printable(text))


def markdown_table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    """A table that is aligned as plain text too: the first column left, the others right.

    A line of one cell is a heading. A column with nothing in it is left out.
    """
    cells = [
        [markdown(cell) for cell in line] if len(line) > 1 else [f"**{markdown(line[0])}**"]
        for line in (header, *lines)
    ]
    columns: list[list[str]] = []
    for name, *column in filter(lambda each: any(each[1:]), zip_longest(*cells, fillvalue="")):
        width = max(3, *map(width_of, (name, *column)))
        rule = "-" * (width - 1) + (":" if columns else "-")
        gaps = [(" " * (width - width_of(cell)), cell) for cell in (name, rule, *column)]
        columns.append([gap + cell if columns else cell + gap for gap, cell in gaps])
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*columns, strict=True))


def csv_table(record_type: type, records: Iterable[Any]) -> str:
    """Dataclass instances, a line each, under the names of their fields or of `metrics`' keys."""
    lines = [{**vars(record), **getattr(record, "metrics", {})} for record in records]
    names = [field.name for field in fields(record_type)] + [key for line in lines for key in line]
    names = [name for name in dict.fromkeys(names) if name != "metrics"]
    content = io.StringIO()
    writer = csv.writer(content, lineterminator="\n")
    writer.writerow(map(_csv_cell, names))
    writer.writerows([_csv_cell(line.get(name, "")) for name in names] for line in lines)
    return content.getvalue()


def whole(value: float) -> str:
    """A count, such as 60,933."""
    return f"{value:,.0f}" if math.isfinite(value) else "–"


def rounded(value: float, digits: int = 3) -> str:
    """A measurement to so many digits, with no exponent from 0.0001 to a billion."""
    if math.isnan(value):
        return "–"
    return whole(value) if 10**digits - 1 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def percent(change: float, decimals: int = 0) -> str:
    """A relative change with its sign, such as −49%; or a factor, where that is easier to read."""
    return f"{rounded(change + 1)}×" if change >= 9 else f"{change:+.{decimals}%}".replace("-", "−")


def _csv_cell(value: object) -> object:
    if isinstance(value, str):
        text = printable(value)
        # A spreadsheet would run such a cell as a formula.
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return value


def bullets(sentences: Iterable[str]) -> str:
    return "\n".join(f"- {markdown(sentence)}" for sentence in sentences)


def figure_list(names: Iterable[str]) -> str:
    links = (f"[{name.rpartition('/')[2].replace('_', ' ')}]({name}.png)" for name in names)
    return f"More figures: {', '.join(links)}."
