"""Finds the user's hooks, by where they were written. What they do is never inferred."""

from collections.abc import Iterable, Sequence

EARLY_STOPPERS = {"EarlyStopping", "EarlyStoppingCallback"}
PLATEAU_SCHEDULERS = {"ReduceLROnPlateau", "GreedyLR"}


def user_hook(owners: Iterable[object], names: Sequence[str], listed: Sequence[str]) -> str | None:
    """Return the name of the first of these hooks that is written outside the `listed` modules."""
    for owner in owners:
        for holder in (owner, *type(owner).__mro__):
            members = getattr(holder, "__dict__", {})
            for name in names:
                if (hook := members.get(name)) is None:
                    continue
                if not str(getattr(hook, "__module__", "")).startswith(("tsa.", *listed)):
                    return f"{getattr(holder, '__name__', type(owner).__name__)}.{name}"
    return None


def has_class(values: Iterable[object], names: set[str]) -> bool:
    """Return True if any value is an instance of a class with one of these names."""
    return any(kind.__name__ in names for value in values for kind in type(value).__mro__)
