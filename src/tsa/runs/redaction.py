"""Keeps the values of the environment variables that a config reads out of messages and logs."""

import json
import os
import re
from collections.abc import Callable, Mapping
from typing import Any

# A shorter value, such as "cpu", is replaced only where it is a whole word.
_DISTINCTIVE_LENGTH = 8

hidden_variables: set[str] = set()
"""The names of the variables. The config adds each one as it reads it."""


def redacted(value: Any) -> Any:
    """Return `value` with ${NAME} in place of each hidden variable's text, at any depth."""
    names = {text: name for name in sorted(hidden_variables) if (text := os.environ.get(name))}
    pattern = "|".join(
        re.escape(text) if len(text) >= _DISTINCTIVE_LENGTH else rf"(?<!\w){re.escape(text)}(?!\w)"
        for text in sorted(names, key=len, reverse=True)
    )
    return _replaced(value, pattern, lambda found: f"${{{names[found[0]]}}}") if names else value


def unredacted(value: Any) -> Any:
    """Undo `redacted`, with the text that each variable has now."""
    names = "|".join(hidden_variables & os.environ.keys())
    return _replaced(value, rf"\$\{{({names})\}}", lambda m: os.environ[m[1]]) if names else value


def redacted_arguments(arguments: Any) -> Any:
    """Return hyperparameters for a logger, which would write out the attributes of any object."""
    if not hidden_variables:
        return arguments
    values = dict(arguments) if isinstance(arguments, Mapping) else vars(arguments)
    return redacted(json.loads(json.dumps(values, default=str, skipkeys=True)))


def redact_streams(*streams: Any) -> None:
    """Filter everything that is written to `streams`, including tracebacks and users' prints."""
    for stream in streams:
        if "write" not in vars(stream):
            stream.write = lambda text, write=stream.write: write(redacted(text))


def _replaced(value: Any, pattern: str, replace: Callable[[re.Match[str]], str]) -> Any:
    if type(value) is dict:
        return dict(_replaced(list(value.items()), pattern, replace))
    if type(value) in (list, tuple):
        return type(value)(_replaced(item, pattern, replace) for item in value)
    return re.sub(pattern, replace, value) if type(value) is str else value
