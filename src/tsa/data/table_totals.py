"""Detection of the rows of a table that are totals or subtotals of the rows beside them.

A row is a total if its numbers add up, and too many digits match for that to be chance. A label
such as "Total" lowers the number of digits needed, but never drops a row by itself.
"""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from tsa.data.table_columns import Table
from tsa.errors import InputError

_TOTAL = re.compile(
    r"\b(?:(?:grand |sub-?)?total[se]?|sum|(?:zwischen)?summe|gesamt|итого)\b|[小合][計计]"
    r"|^(?:mean|average|avg|count)\W*$"
)
# The matching digits that make a row a total or doubtful, and how many its label is worth.
_SURE, _DOUBTFUL, _NAMED, _MENTIONED = 6, 5, 5, 3
_CHUNK, _NESTED_GROUPS = 256, 20


def find_totals(table: Table, target: str, categorical: Collection[str]) -> np.ndarray:
    """Return a mask of the totals, and refuse a row with a target that may be one."""
    columns = [table[name] for name in table.cells]
    numeric = [column for column in columns if 2 * column.is_word.sum() < len(column.filled)]
    values = [column.by_row(column.values(table.decimal_mark(column))) for column in numeric]
    numbers = np.reshape(values, (-1, len(table.cells))).T
    numbers[np.isinf(numbers)] = np.nan
    labels = [
        each for name in table.cells if name not in categorical for each in _labels(table, name)
    ]
    is_total, is_doubtful, worth = np.zeros((3, len(numbers)), np.int8)
    for rows, value in labels:
        worth[rows] = np.maximum(worth[rows], value)
    is_blank = np.stack([column.is_blank[column.codes] for column in columns], axis=1)
    # A total stands below its rows, or else above them.
    for direction in (1, -1):
        rows = np.flatnonzero(is_total == 0)[::direction]
        evidence = _scan(numbers[rows], is_blank[rows], worth[rows])
        is_total[rows] = evidence >= _SURE
        is_doubtful[rows] |= (evidence >= _DOUBTFUL) | (worth[rows] == _NAMED)
    for rows, _ in labels:
        # A label that repeats and seldom adds up is a category, as in "partial" and "total".
        if len(rows) > 1 and is_total[rows].mean() < 0.5:
            is_total[rows] = is_doubtful[rows] = 0
    for line in table.cells.index[(is_doubtful > is_total) & (table[target].words() != "")]:
        raise InputError(
            f"{table.title}, line {line}: this row may be a total of other rows. If it is, delete "
            "it. If it is a sample, move it, or list the column of its label in data.categorical."
        )
    return is_total > 0


def _labels(table: Table, name: str) -> list[tuple[np.ndarray, int]]:
    """Return the rows of each label in a column that speaks of a total, and the label's worth."""
    if not (column := table[name]).is_word.any():
        return []
    words, labels = column.words(), []
    groups = {"", *words}
    for word in filter(_TOTAL.search, groups):
        # "North total" names a total where North is a group. "Total Energies" only has the word.
        worth = _NAMED if _TOTAL.sub("", word).strip(" :.,-()*0123456789") in groups else _MENTIONED
        rows = np.flatnonzero(words == word)
        # "Subtotal" is never a category, so each of its rows is judged alone.
        labels += [(each, worth) for each in (rows[:, None] if word[:3] == "sub" else [rows])]
    return labels


def _scan(numbers: np.ndarray, is_blank: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """Return for each row the evidence, in digits, that it adds up the rows before it."""
    steps = np.array([_step(column) for column in numbers.T])
    # An amount that repeats in its column equals a sum far more often than its digits suggest.
    # So does the 3 in any column that counts 1, 2, 3.
    repeats = np.array([pd.Index(x).duplicated(False) for x in numbers.T], bool).T
    is_telling = ~repeats.reshape(numbers.shape) & (abs(numbers) > 3 * steps) | (worth > 0)[:, None]
    has_gap = (is_blank & ~np.roll(is_blank, 1, axis=0)).any(axis=1)
    is_set_apart = has_gap | (np.arange(len(worth)) == len(worth) - 1)
    bonus = np.maximum(worth, _MENTIONED * is_set_apart)
    # The less a row looks like a total, the more terms it needs.
    least = np.select([worth == _NAMED, (worth > 0) | has_gap], [1, 2], 3)
    # The sums and the counts of the rows before each row, and at each place where a group starts.
    terms = np.stack([np.nan_to_num(numbers), ~np.isnan(numbers)])
    before, removed = terms.cumsum(axis=1) - terms, np.zeros_like(terms[:, :1])
    starts, evidence, first = [removed], np.zeros(len(numbers)), 0
    while first < len(numbers):
        rows = slice(first, first + _CHUNK)
        cells, label = numbers[rows], worth[rows, None]
        groups = before[:, rows] - removed - np.array(starts[:1] + starts[1:][-_NESTED_GROUPS:])
        sums, counts = groups[:, 0], groups[:, 1]
        # The terms of a labelled total may have been rounded after they were added.
        tolerance = steps / 2 * np.where(label, np.sqrt(counts), 1) + 1e-9 * abs(cells)
        is_sum = abs(sums - cells) <= tolerance
        is_mean = abs(sums / counts.clip(1) - cells) <= steps / 2
        is_counted = (is_sum | is_mean & (label == _NAMED)) & (counts >= least[rows, None])
        digits = np.ceil(np.log10(1 + abs(cells) / np.maximum(steps, tolerance)))
        digits = np.where(is_counted & is_telling[rows], digits, 0).sum(axis=2)
        matches, filled = (is_sum | is_mean).sum(axis=2), (~np.isnan(cells)).sum(axis=1)
        # Ratios and the like do not add up, but only a label makes up for a column that does not.
        limit = np.select([matches == filled, 2 * matches >= filled], [np.inf, _DOUBTFUL], 0)
        found = np.maximum(np.minimum(digits + bonus[rows], limit), (digits + 2) * (label.T > 0))
        evidence[rows] = (found * (digits > 0)).max(axis=0)
        hits = first + np.flatnonzero(evidence[rows] >= _SURE)[:1]
        first = hits[0] + 1 if len(hits) else first + _CHUNK
        if len(hits):
            starts.append(before[:, hits] - removed)
            removed = removed + terms[:, hits]
    return evidence


def _step(column: np.ndarray) -> float:
    """Return the largest power of ten of which all the numbers are multiples."""
    some = column[~np.isnan(column)][:1000]
    return next(
        (10.0**-n for n in range(-9, 9) if np.allclose(some, some.round(n), 1e-12, 0)), 1e-9
    )
