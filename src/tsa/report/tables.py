"""Tables as CSV and as Markdown, in which a name that a user chose stays text."""

import math
import re
from collections.abc import Iterable

from pandas import DataFrame

# An underscore between two letters starts no emphasis, and is left readable.
MARKUP = re.compile(r"[\\`*\[\]<>|&$~#]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.|^[-+](?!\d)")
WORDS = {"^label$": "run", "steps": "updates", "^val_": "validation ", "_": " "}
"""Turns the name of a CSV column into a header."""


def printable(text: str) -> str:
    """Return `text` on one line, with nothing that a terminal would act on."""
    # Persian and the Indic scripts spell with the two joiners.
    return "".join(c if c.isprintable() or c in "\u200c\u200d" else " " for c in text)


def markdown(text: str) -> str:
    """Escape `text`, so that Markdown shows it as it is."""
    return MARKUP.sub(r"\\\g<0>", printable(text))


def markdown_table(table: DataFrame, digits: int = 3) -> str:
    """Return a table without its empty columns. A line with only its first cell is a heading."""

    def cell(value: str | float) -> str:
        if isinstance(value, str):
            return markdown(value)
        return "diverged" if value == math.inf else rounded(value, digits).replace("nan", "")

    texts = table.map(cell)
    texts.columns = table.columns.to_series().replace(WORDS, regex=True).map(markdown)
    is_heading, names = table.iloc[:, 1:].isna().all(axis=1), texts.iloc[:, 0]
    texts.iloc[:, 0] = names.mask(is_heading, "**" + names + "**")
    texts = texts.loc[:, (texts != "").any()]
    alignment = ["left", *["right"] * (texts.shape[1] - 1)]
    return str(texts.to_markdown(index=False, disable_numparse=True, colalign=alignment))


def csv_table(table: DataFrame) -> str:
    """Return CSV with every digit of each number, and no text that a spreadsheet would run."""

    def cell(value: object) -> str:
        if isinstance(value, str):
            text = printable(value)
            return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
        return str(value).removesuffix(".0").replace("nan", "")

    return str(table.map(cell).to_csv(index=False, lineterminator="\n"))


def bullets(sentences: Iterable[str]) -> str:
    return "\n".join(f"- {markdown(sentence)}" for sentence in sentences)


def rounded(value: float, digits: int = 3) -> str:
    """Format a number to so many digits, or as a count such as 60,933."""
    return f"{value:,.0f}" if 10**digits - 1 <= abs(value) < 1e12 else f"{value:.{digits}g}"


def percent(change: float, decimals: int = 0) -> str:
    """Format a relative change, such as −49%, or as a factor where that is easier to read."""
    return f"{rounded(change + 1)}×" if change >= 9 else f"{change:+.{decimals}%}".replace("-", "−")
