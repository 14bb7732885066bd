"""Keeps text that comes from `${oc.env:NAME}` out of the stored config.

The stored config holds the reference, which is resolved again whenever the run is opened.
"""

import hashlib
import json
import os
import re
from contextlib import suppress
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from omegaconf.resolvers import oc

from tsa.errors import InputError
from tsa.runs.redaction import hidden_variables

_REFERENCE = re.compile(r"\$\{oc\.env:\s*(\w+)")
_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?")
_SECRET_NAME = re.compile(
    r"(^|[._])(api_?key|secret(_access)?(_key)?|password|passwd|(access|auth|api|hf|hub)_?token)$"
    r"|(^|\.)token$",
    re.IGNORECASE,
)
# These keys exist only to be logged, so they are never resolved.
_LOGGED_KEYS = ("label", "logger.tags", "logger.group")


def stored_form(config: DictConfig) -> dict[str, Any]:
    """Return the resolved config, with a reference in place of each text from the environment."""
    resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    OmegaConf.register_new_resolver("oc.env", _reference_or_number, replace=True)
    try:
        masked = OmegaConf.to_container(config, resolve=True)
    finally:
        OmegaConf.register_new_resolver("oc.env", oc.env, replace=True)
    values: dict[str, Any] = _stored(resolved, masked, OmegaConf.to_container(config), "", True)
    return values


def with_environment(value: Any, key: str = "") -> Any:
    """Return a stored value with its references resolved. An unset variable's is left in place."""
    if key in _LOGGED_KEYS:
        return value
    if isinstance(value, dict):
        return {k: with_environment(v, f"{key}.{k}".lstrip(".")) for k, v in value.items()}
    if isinstance(value, list):
        return [with_environment(item, key) for item in value]
    if isinstance(value, str) and (names := _REFERENCE.findall(value)):
        hidden_variables.update(names)
        resolved = _resolved(value)
        # Hydra's `instantiate` would take a "${" in the text for another reference.
        return value if "${" in str(resolved) else resolved
    return value


def with_references(resolved: Any, stored: Any) -> Any:
    """Undo `with_environment`: return `resolved` with the references that `stored` has."""
    if isinstance(resolved, dict) and isinstance(stored, dict):
        return {key: with_references(value, stored.get(key)) for key, value in resolved.items()}
    return stored if _REFERENCE.search(str(stored)) else resolved


def environment_digests(values: dict[str, Any]) -> dict[str, str]:
    """Return a digest of each variable that may decide the result, by which a change is noticed.

    It has 16 bits, too few to recover the text. The data has its own fingerprint.
    """
    deciding = {k: v for k, v in values.items() if k not in ("data", "logger", "label", "device")}
    return {
        f"${{oc.env:{name}}}": hashlib.sha256(os.fsencode(os.environ[name])).hexdigest()[:4]
        for name in _REFERENCE.findall(str(deciding))
        if name in os.environ and not _SECRET_NAME.search(name)
    }


def refuse_plain_secret(key: str, written: Any) -> None:
    """Refuse a secret that is written out, since it would have to be stored for resuming."""
    if isinstance(written, str) and _SECRET_NAME.search(key) and not _REFERENCE.search(written):
        raise InputError(
            f"{key} looks like a secret, and the config is stored and logged. Put it in an "
            f"environment variable, and write '{key}=${{oc.env:NAME}}'."
        )


def _reference_or_number(name: str, *default: Any) -> str | None:
    text = oc.env(name, *default)
    if name not in os.environ or (_NUMBER.fullmatch(str(text)) and not _SECRET_NAME.search(name)):
        return text
    hidden_variables.add(name)
    return f"${{oc.env:{name}}}"


def _stored(resolved: Any, masked: Any, written: Any, key: str, takes_numbers: bool) -> Any:
    """Return the value to store. With `takes_numbers`, a variable's digits become a number."""
    if isinstance(resolved, dict) and isinstance(masked, dict) and resolved.keys() == masked.keys():
        # A user's class may expect text, such as an account's number.
        takes_numbers = str(resolved.get("_target_", "tsa.")).startswith(("tsa.", "torch."))
        parts = written if isinstance(written, dict) else {}
        return {
            k: _stored(v, masked[k], parts.get(k), f"{key}.{k}".lstrip("."), takes_numbers)
            for k, v in resolved.items()
        }
    if isinstance(resolved, list) and isinstance(masked, list):
        items = written if isinstance(written, list) else [None] * len(resolved)
        rows = zip(resolved, masked, items, strict=True)
        return [_stored(*row, key, takes_numbers) for row in rows]
    refuse_plain_secret(key, written)
    if isinstance(resolved, int | float | None):
        return resolved
    if resolved == masked and not (written and _SECRET_NAME.search(key)):
        is_number = _REFERENCE.match(str(written)) and _NUMBER.fullmatch(str(resolved))
        return json.loads(resolved) if is_number and takes_numbers else resolved
    for form in (masked, written):
        if _REFERENCE.search(str(form)) and _resolved(form) == resolved:
            return form
    raise InputError(
        f"{key} depends on the environment in a way that cannot be stored without the variable's "
        "text. Use ${oc.env:NAME} in it directly."
    )


def _resolved(text: str) -> Any:
    with suppress(OmegaConfBaseException):
        return OmegaConf.to_container(OmegaConf.create([text]), resolve=True)[0]  # type: ignore[index]
    return text
