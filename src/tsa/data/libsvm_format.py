"""Parses the LIBSVM format: on each line a label, then index:value pairs."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from tsa.data.classes import Label, canonical
from tsa.data.memory import check_fits
from tsa.errors import InputError
from tsa.files.text import is_decoded, read_lines
from tsa.limits import MAX_FEATURES

MAX_LINE = 100_000_000

# A number can match in one way only, which keeps the search linear whatever the line holds.
_NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NO_PAIR = re.compile(rf"\s(?![0-9]+:{_NUMBER}(?!\S))\S")
_QUERY = re.compile(r"qid:\S+\s*")


@dataclass(frozen=True)
class Table:
    """The samples of a file, in its order.

    Attributes:
        rows: with the file's own indices as columns, in order, and no stored zero.
        labels: the distinct ones, in the order of their first lines.
        first_lines: the number of the line where each label first stands.
        label_of_row: positions in `labels`.
    """

    rows: csr_array
    labels: list[Label]
    first_lines: list[int]
    label_of_row: np.ndarray


class Parser:
    """Reads a file in one pass. The error for a bad line has its number."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.positions: dict[Label, int] = {}
        self.spellings: dict[str, int] = {}
        self.first_lines: list[int] = []

    def table(self) -> Table:
        blocks = []
        first_line, size = 1, 0
        for lines in read_lines(self.path, MAX_LINE):
            blocks.append(self.block(lines, first_line))
            first_line += len(lines)
            # Joining the blocks and picking the columns each make a copy.
            size += 3 * sum(array.nbytes for array in blocks[-1])
            check_fits(size, f"The samples of {self.path}", "Use fewer lines")
        if not self.positions:
            raise InputError(f"{self.path} holds no sample.")
        labels, lengths, indices, values = map(np.concatenate, zip(*blocks, strict=True))
        self.refuse_title(labels[lengths > 0])
        starts = np.concatenate([[0], lengths.cumsum()])
        rows = csr_array((values, indices, starts), shape=(len(labels), MAX_FEATURES + 1))
        rows.eliminate_zeros()
        return Table(rows, list(self.positions), self.first_lines, labels)

    def block(self, lines: list[str], first_line: int) -> tuple[np.ndarray, ...]:
        """The labels and lengths of the rows in `lines`, and all their indices and values."""
        numbers, labels, bodies = [], [], []
        for number, line in enumerate(lines, first_line):
            if not line.isascii():
                # Joined files have marks inside them, and word processors their own minus sign.
                line = line.replace("\ufeff", "").replace("\u2212", "-")
            fields = line.partition("#")[0].split(None, 1)
            if not fields:
                continue
            label = self.spellings.get(fields[0])
            labels.append(self.new_label(fields[0], number) if label is None else label)
            body = fields[1] if len(fields) == 2 else ""
            if query := _QUERY.match(body):
                body = body[query.end() :]
            if _NO_PAIR.search(f" {body}"):
                raise self.error(number, _fault(body))
            numbers.append(number)
            bodies.append(body)
        lengths = np.array([body.count(":") for body in bodies], np.int64)
        text = " ".join(bodies).replace(":", " ")
        pairs = np.loadtxt([text]).reshape(-1, 2) if lengths.any() else np.empty((0, 2))
        return (
            np.array(labels, np.int64),
            lengths,
            *self.entries(pairs, np.repeat(numbers, lengths)),
        )

    def entries(self, pairs: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The checked indices and values, with each line's indices in order."""
        indices, values = pairs.T
        for at in np.flatnonzero(indices > MAX_FEATURES)[:1]:
            fault = f"the index {indices[at]:.15g} is over the limit of {MAX_FEATURES:,}"
            raise self.error(lines[at], fault)
        for at in np.flatnonzero(np.abs(values) > np.finfo(np.float32).max)[:1]:
            raise self.error(lines[at], f"the value {values[at]:g} is too large for float32")
        places = lines * (MAX_FEATURES + 1) + indices.astype(np.int64)
        if (np.diff(places) <= 0).any():
            order = places.argsort()
            indices, values = indices[order], values[order]
            for at in np.flatnonzero(np.diff(places[order]) == 0)[:1]:
                raise self.error(lines[at], f"the index {indices[at]:.0f} stands twice")
        return indices.astype(np.int32), values.astype(np.float32)

    def new_label(self, spelling: str, line: int) -> int:
        if not is_decoded(spelling):
            raise self.error(line, "this is not Unicode text. Save the file as UTF-8")
        if ":" in spelling:
            raise self.error(line, f"it starts with {_quoted(spelling)}, and not with a label")
        if "," in spelling:
            raise self.error(line, f"{_quoted(spelling)} has a comma, and a line takes one label")
        if _is_not_finite(spelling):
            raise self.error(line, f"the label {_quoted(spelling)} is not a finite number")
        position = self.positions.setdefault(canonical(spelling), len(self.positions))
        if position == len(self.first_lines):
            self.first_lines.append(line)
        self.spellings[spelling] = position
        return position

    def refuse_title(self, labels_with_features: np.ndarray) -> None:
        """A word alone on a line among numeric labels would otherwise pass for a class."""
        used = set(np.unique(labels_with_features).tolist())
        words = {at: label for label, at in self.positions.items() if isinstance(label, str)}
        if words and used.isdisjoint(words):
            at = min(words)
            fault = f"{_quoted(words[at])} is not a sample. Begin a comment with #"
            raise self.error(self.first_lines[at], fault)

    def error(self, line: int, fault: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {fault}.")


def _fault(body: str) -> str:
    field = next(field for field in body.split() if _NO_PAIR.match(f" {field}"))
    if _is_not_finite(field.partition(":")[2]):
        return f"the value in {_quoted(field)} is not a finite number"
    return f"{_quoted(field)} is not an index:value pair, such as 3:0.5"


def _is_not_finite(text: str) -> bool:
    try:
        return not math.isfinite(float(text))
    except ValueError:
        return False


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "…")
