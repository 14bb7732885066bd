"""Which classes a run keeps, and the numbers from 0 that stand for them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from tsa.errors import InputError
from tsa.limits import MAX_CLASSES

Label: TypeAlias = int | float | str
DROPPED = -1
# A terminal's colour codes, padding with NUL, and spaces of no width.
_UNSEEN = re.compile(r"\x1b\[[\d;]*m|[\x00\u200b]")


def canonical(label: Label) -> Label:
    """The number that a label spells, so that "+1" and "1.0" are both 1; or else its text."""
    try:
        value = float(label)
    except (ValueError, OverflowError):
        return label
    if not math.isfinite(value):
        return label
    # Long identifiers differ in digits that a float drops.
    if isinstance(label, int) or (isinstance(label, str) and label.lstrip("+-").isdecimal()):
        return int(label)
    return int(value) if value.is_integer() else value


def folded(text: str) -> str:
    """One spelling for those that differ in letter case, spacing, or how an accent is stored."""
    return " ".join(_UNSEEN.sub("", unicodedata.normalize("NFKC", text)).casefold().split())


def in_order(labels: Sequence[Label]) -> list[Label]:
    """`labels` sorted as numbers if all of them are numbers, and else as text."""
    as_text = sorted(labels, key=str)
    if any(isinstance(canonical(label), str) for label in labels):
        return as_text
    return sorted(as_text, key=canonical)


def choose(present: Sequence[Label], wanted: Sequence[Label] | None) -> list[Label]:
    """The labels that become 0, 1, …: those `wanted`, in that order, or else all `present`."""
    if wanted is None:
        chosen = list(present)
    else:
        by_spelling = {str(label): label for label in present}
        by_value = {canonical(label): label for label in present}
        chosen = []
        for label in wanted:
            match = by_spelling.get(str(label), by_value.get(canonical(label)))
            if match is None:
                raise InputError(
                    f"data.classes has {label!r}, which the data lacks. {_offer(present)}"
                )
            chosen.append(match)
        if len(set(chosen)) < len(chosen):
            raise InputError(f"data.classes names a class twice: {list(wanted)}. {_offer(present)}")
    if len(chosen) < 2:
        holder = "the data" if wanted is None else "data.classes"
        raise InputError(
            f"A classifier needs two classes or more, and {holder} has {len(chosen)}. "
            f"{_offer(present)}"
        )
    if len(chosen) > MAX_CLASSES:
        raise InputError(
            f"The data has {len(chosen):,} classes, over the limit of {MAX_CLASSES:,}."
        )
    return chosen


def renumber(labels: np.ndarray, chosen: Sequence[Label]) -> np.ndarray:
    """The position of each whole-number label in `chosen`, or DROPPED."""
    positions = {label: position for position, label in enumerate(chosen)}
    distinct, inverse = np.unique(labels, return_inverse=True)
    return np.array([positions.get(label, DROPPED) for label in distinct.tolist()], np.int64)[
        inverse
    ]


def listed(names: Sequence[Label], most: int) -> str:
    """The first so many names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def _offer(present: Sequence[Label]) -> str:
    return f"The data's classes are {listed(present, 30) or 'none'}."
