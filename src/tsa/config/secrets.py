"""Keeps keys and tokens out of everything that is stored or logged."""

import re
from typing import Any

from tsa.errors import InputError

_SECRET_NAME = re.compile(
    r"(^|[._])(api_?key|secret(_access)?(_key)?|password|passwd|(access|auth|api|hf|hub)_?token)$"
    r"|(^|\.)token$",
    re.IGNORECASE,
)
_FROM_ENVIRONMENT = re.compile(r"\$\{oc\.env:\s*(\w+)")


def is_secret(key: str, written: Any) -> bool:
    """Whether a value, as it was written, is a secret that the environment supplies.

    A secret that is written out is refused, as it would have to be stored for resuming.
    """
    if not isinstance(written, str):
        return False
    variables = _FROM_ENVIRONMENT.findall(written)
    if _SECRET_NAME.search(key) and not variables:
        raise InputError(
            f"{key} looks like a secret, and the config is stored and logged. Put it in an "
            f"environment variable, and write '{key}=${{oc.env:NAME}}'."
        )
    return any(_SECRET_NAME.search(name) for name in (key, *variables))


def without_secrets(resolved: Any, written: Any, key: str = "") -> Any:
    """`resolved`, with each secret put back to the interpolation that it came from."""
    if isinstance(resolved, dict) and isinstance(written, dict):
        return {
            name: without_secrets(value, written.get(name), f"{key}.{name}".lstrip("."))
            for name, value in resolved.items()
        }
    if isinstance(resolved, list) and isinstance(written, list):
        return [without_secrets(*pair, key) for pair in zip(resolved, written, strict=True)]
    return written if is_secret(key, written) else resolved
