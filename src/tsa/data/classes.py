"""Labels: their spellings, and whether they are classes or quantities."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from tsa.errors import InputError

Label: TypeAlias = int | float | str
Task: TypeAlias = Literal["auto", "classification", "regression"]
# The class number of a sample that data.classes leaves out.
DROPPED = -1
# Up to this many distinct values can be classes, whatever they are.
FEW_VALUES = 20
# A terminal's colour codes, padding with NUL, and spaces of no width.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00\u200b]")


def canonical(label: Label) -> Label:
    """Return the number that a label spells, so that "+1" and "1.0" are both 1, or its text."""
    try:
        value = float(label)
    except (ValueError, OverflowError):
        return label
    # Long identifiers differ in digits that a float drops.
    if isinstance(label, int) or (isinstance(label, str) and label.lstrip("+-").isdecimal()):
        return int(label)
    return int(value) if value.is_integer() else value if math.isfinite(value) else label


def folded(text: str) -> str:
    """Return one spelling for texts that differ in case, spacing, or how accents are stored."""
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).casefold().split())


def listed(names: Sequence[object], most: int) -> str:
    """Return the first `most` names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def is_regression(
    task: Task, classes: object, values: np.ndarray | None, has_codes: bool = False
) -> bool:
    """Return whether the targets are quantities. `values` is None if they are words.

    `has_codes` tells that the format numbers its classes in any way, as LIBSVM's does.
    """
    if task == "regression" and classes is not None:
        raise InputError("data.classes is set, but a regression has none. Unset it or data.task.")
    if task != "auto" or classes is not None or values is None:
        return task == "regression"
    distinct, counts = np.unique(values, return_counts=True)
    seldom_repeat, are_many = 2 * len(distinct) > len(values), len(distinct) > FEW_VALUES
    if (distinct != distinct.round()).any():
        return len(distinct) > 2 and (seldom_repeat or are_many)
    if has_codes:
        return seldom_repeat and are_many
    count_up = distinct[0] in (-1, 0, 1) and np.ptp(distinct) == len(distinct) - 1
    if are_many:
        return not count_up or counts.min() == 1
    return seldom_repeat and len(distinct) > 2 and not count_up
