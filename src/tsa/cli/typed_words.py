"""Quotes what Hydra would refuse or misread in an override, so that it counts as typed."""

import os
import re
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from tsa.config.composed import PATH_KEYS

_PATHS = ("resume", "hydra.run.dir", "hydra.sweep.dir", *PATH_KEYS)
_TEXTS = ("label", "data.target", "logger.project", "logger.entity", "logger.group")


def as_typed(override: str, is_sweep: bool) -> str:
    """Return `override`, quoted if Hydra would not read it as it was meant.

    >>> print(as_typed("label=Adam (tuned),plain", is_sweep=True))
    label='Adam (tuned)',plain
    """
    written_key, _, value = override.partition("=")
    key = written_key.lstrip("+")
    if is_sweep and key not in _PATHS + _TEXTS and "None" in _split(value):
        return f"{written_key}={','.join('null' if x == 'None' else x for x in _split(value))}"
    if value in ("", "null") or _is_understood(key, value, is_sweep):
        return override
    is_one = key.startswith("hydra.") or (key in _PATHS and _exists(value))
    parts = _split(value) if is_sweep and not is_one else [value]
    return f"{written_key}={','.join(_quoted(key, part) for part in parts)}"


def _is_understood(key: str, value: str, is_sweep: bool) -> bool:
    parsed = _parsed(value)
    if parsed is None:
        return False
    if key in _PATHS:
        is_own_quoting = value.startswith(("'", '"')) or "${" in value
        return is_own_quoting or value == "null"
    if key not in _TEXTS:
        # W&B's agent starts single runs, and quotes no text.
        return is_sweep or not (parsed.is_sweep_override() and "WANDB_SWEEP_ID" in os.environ)
    if parsed.is_sweep_override():
        return is_sweep and all(map(_is_text, getattr(parsed.value(), "list", [])))
    return _is_text(parsed.value())


def _quoted(key: str, value: str) -> str:
    if _is_understood(key, value, is_sweep=False):
        return value
    if key not in _PATHS + _TEXTS and re.fullmatch(r"\[.*\]", value):
        return f"[{','.join(_quoted(key, item.strip()) for item in _split(value[1:-1]))}]"
    if key in _PATHS and value.startswith("~/"):
        # A shell expands no ~ after a key with a dot in it.
        value = f"{Path.home()}{value[1:]}"
    return QuotedString(value, Quote.single).with_quotes()


def _parsed(value: str) -> Override | None:
    try:
        return OverridesParser.create().parse_overrides([f"key={value}"])[0]
    except HydraException:
        return None


def _is_text(value: Any) -> bool:
    return not isinstance(value, bool | list | dict)


def _split(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    parts, depth = [""], 0
    for piece in re.findall(r"""(?<![^,\[])(?:'[^']*'|"[^"]*")(?![^,\]])|.""", text, re.DOTALL):
        depth = max(0, depth + (piece in ("(", "[", "{")) - (piece in (")", "]", "}")))
        if piece == "," and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return parts


def _exists(path: str) -> bool:
    try:
        return Path(path).expanduser().exists()
    except (OSError, RuntimeError):
        return False
