"""Whether a target that is a number is a class or a quantity."""

from typing import Literal, TypeAlias, get_args

import numpy as np

from tsa.errors import InputError

Task: TypeAlias = Literal["auto", "classification", "regression"]
# So many different values are classes, whatever they are.
FEW_VALUES = 20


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


def doubt_about_classes(count: int, samples: int, are_numbers: bool) -> str | None:
    """A warning for classes that `auto` chose, and that may be none."""
    if count > FEW_VALUES and are_numbers:
        return (
            f"The target's {count:,} different numbers were taken for classes. Set "
            "data.task=regression if they are quantities, or else data.task=classification."
        )
    if count > FEW_VALUES and 2 * count > samples:
        return f"The {samples:,} samples have {count:,} classes. Is that the right target?"
    return None


def _counts_up(distinct: np.ndarray) -> bool:
    return distinct[0] in (-1, 0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1
