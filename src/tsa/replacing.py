"""Gives an object other attributes for a while."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


@contextmanager
def replaced(owner: Any, **values: Any) -> Iterator[None]:
    attributes = vars(owner)
    with ExitStack() as undo:
        for name in values:
            if name in attributes:
                undo.callback(attributes.__setitem__, name, attributes[name])
            else:
                undo.callback(attributes.pop, name)
        attributes.update(values)
        yield
