"""Keeps the values of the environment variables that a config reads out of messages and logs."""

import os
import re
from collections.abc import Mapping
from typing import Any

# A shorter value, such as "cpu", is replaced only where it is a whole word.
_DISTINCTIVE_LENGTH = 8

hidden_variables: set[str] = set()
"""The names of the variables. The config adds each one as it reads it."""


def redacted(value: Any) -> Any:
    """Return `value` with ${NAME} in place of each hidden variable's text, at any depth."""
    if not hidden_variables:
        return value
    if isinstance(value, Mapping):
        return {redacted(key): redacted(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(redacted, value))
    names = {text: name for name in sorted(hidden_variables) if (text := os.environ.get(name))}
    patterns = (
        re.escape(text) if len(text) >= _DISTINCTIVE_LENGTH else rf"(?<!\w){re.escape(text)}(?!\w)"
        for text in sorted(names, key=len, reverse=True)
    )
    if not names or isinstance(value, int | float | None):
        return value
    clean, count = re.subn("|".join(patterns), lambda found: f"${{{names[found[0]]}}}", str(value))
    return clean if count else value


def redact_streams(*streams: Any) -> None:
    """Filter everything that is written to `streams`, including tracebacks and users' prints."""
    for stream in streams:
        if "write" not in vars(stream):
            stream.write = lambda text, write=stream.write: write(redacted(text))
