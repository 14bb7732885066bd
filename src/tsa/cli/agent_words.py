"""Turns what `wandb agent` writes, under any of its macros, into Hydra's overrides."""

import ast
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from tsa.config.defaults import PRESETS, top_level_keys
from tsa.errors import InputError
from tsa.files.text import read_text

OVERRIDE = re.compile(r"~|[^-{][^=]*=")
_SPECIAL = re.compile(r"[\\()\[\]{}:=, \t]")
# These list words from a data file, and "None" may be one of them.
_WORD_LISTS = ("data.classes", "data.missing", "data.drop", "data.categorical")


def as_overrides(words: list[str]) -> list[str]:
    """Return `words` as overrides. Hydra's flags and overrides are left unchanged.

    >>> as_overrides(["--seed", "3", "--keep_recipe", "stop={'loss': None, 'steps': 5}", "-m"])
    ['seed=3', 'keep_recipe=true', 'stop.loss=null', 'stop.steps=5', '-m']
    """
    done, rest = [], list(words)
    while rest:
        word = rest.pop(0)
        flag = re.match(r"--(\+*(\w+)[\w.]*)(=|$)", word)
        if flag and flag[2] in top_level_keys():
            word = word[2:]
            if not flag[3]:
                has_value = rest and not re.match(r"--|-[a-z]|~\w|\+*[\w./]+=", rest[0])
                word += f"={rest.pop(0) if has_value else 'true'}"
        if OVERRIDE.match(word):
            done += _with_python_values(word)
        elif word.startswith("{") or (word.endswith(".json") and Path(word).is_file()):
            done += [o for key, value in _json_object(word).items() for o in _overrides(key, value)]
        else:
            done.append(word)
    return done


def _json_object(word: str) -> dict[str, Any]:
    with suppress(ValueError):
        values = json.loads(word if word.startswith("{") else read_text(Path(word)))
        if isinstance(values, dict):
            return values
    raise InputError(f"{word:.80} is neither key=value nor a JSON object of keys and values.")


def _with_python_values(word: str) -> list[str]:
    """Translate None, dicts and nested lists. Hydra reads Python's other values itself."""
    key, _, text = word.partition("=")
    is_word_list = key.lstrip("+") in _WORD_LISTS and "'" not in text
    is_list = text.startswith("[") and re.search(r"None|[{\\]", text) and not is_word_list
    if text == "None" or text.startswith(("{'", '{"')) or is_list:
        with suppress(ValueError, SyntaxError, TypeError):
            if not isinstance(value := ast.literal_eval(text), tuple):
                return _overrides(key, value)
    return [word]


def _overrides(key: str, value: Any) -> list[str]:
    if value is None and key.lstrip("+") in PRESETS:
        return []
    if value is None and key.lstrip("+") == "logger":
        return ["logger=none"]
    if isinstance(value, dict) and key.lstrip("+") in top_level_keys():
        # Key by key, as checking and resuming go by the keys that a command names.
        return [f"{key}.{name}={_written(inner)}" for name, inner in value.items()]
    return [f"{key}={_written(value)}"]


def _written(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (_SPECIAL.sub(r"\\\g<0>", str(k)) + f":{_written(x)}" for k, x in value.items())
        return f"{{{','.join(pairs)}}}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_written, value))}]"
    if isinstance(value, str):
        return QuotedString(value, Quote.single).with_quotes()
    return "null" if value is None else str(value)
