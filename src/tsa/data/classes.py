"""Whether a target is a class or a quantity, which classes a run keeps, and their numbers."""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np

from tsa.errors import InputError
from tsa.limits import MAX_CLASSES

Label: TypeAlias = int | float | str
DROPPED = -1
# A terminal's colour codes, padding with NUL, and spaces of no width.
_UNSEEN = re.compile(r"\x1b\[[\d;]*m|[\x00\u200b]")
Task: TypeAlias = Literal["auto", "classification", "regression"]
# So many different values are classes, whatever they are.
FEW_VALUES = 20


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


def renumber(labels: Iterable[Label], codes: np.ndarray, chosen: Sequence[Label]) -> np.ndarray:
    """For each of `codes`, which index `labels`, that label's position in `chosen`, or DROPPED."""
    positions = {label: position for position, label in enumerate(chosen)}
    return np.array([positions.get(label, DROPPED) for label in labels], np.int64)[codes]


def listed(names: Sequence[Label], most: int) -> str:
    """The first so many names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def _offer(present: Sequence[Label]) -> str:
    return f"The data's classes are {listed(present, 30) or 'none'}."


def check_task(task: str, classes: object) -> None:
    if task not in get_args(Task):
        raise InputError(f"data.task must be one of {', '.join(get_args(Task))}, not {task!r}.")
    if task == "regression" and classes is not None:
        raise InputError("data.classes is set, and a regression has none. Drop it or data.task.")


def is_regression(values: np.ndarray, codes_are_usual: bool = False) -> bool:
    """What `auto` takes these targets for.

    Args:
        codes_are_usual: whether the format numbers its classes in any way, as LIBSVM's does.
    """
    distinct, counts = np.unique(values, return_counts=True)
    seldom_repeat = 2 * len(distinct) > len(values)
    if (distinct != distinct.round()).any():
        return len(distinct) > 2 and (seldom_repeat or len(distinct) > FEW_VALUES)
    if codes_are_usual:
        return seldom_repeat and len(distinct) > FEW_VALUES
    if len(distinct) <= FEW_VALUES:
        return seldom_repeat and len(distinct) > 2 and not _counts_up(distinct)
    return not _counts_up(distinct) or counts.min() == 1


def warn_of_doubtful_classes(count: int, samples: int, are_numbers: bool) -> None:
    """For classes that `auto` chose, and that may be none."""
    if count > FEW_VALUES and are_numbers:
        warnings.warn(
            f"The target's {count:,} different numbers were taken for classes. Set "
            "data.task=regression if they are quantities, or else data.task=classification.",
            stacklevel=2,
        )
    elif count > FEW_VALUES and 2 * count > samples:
        doubt = f"The {samples:,} samples have {count:,} classes. Is that the right target?"
        warnings.warn(doubt, stacklevel=2)


def _counts_up(distinct: np.ndarray) -> bool:
    return distinct[0] in (-1, 0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1
