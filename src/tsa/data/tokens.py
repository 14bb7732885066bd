"""Tokenization of text files into one array, a megabyte at a time."""

import re
import unicodedata
from array import array
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from tsa.data.classes import listed
from tsa.data.memory import check_fits
from tsa.errors import InputError
from tsa.files.text import read_blocks
from tsa.files.unpacking import NotText, files_under

Encoder: TypeAlias = Callable[[str], Any]

# Tokenizers split before the space between two words, so a cut there changes no token.
_LAST_GAP = re.compile(r".*\S(?= \S)", re.DOTALL)
_BREAKS = {"line": re.compile(r"\n"), "paragraph": re.compile(r"\n[^\S\n]*\n")}


def load_tokenizer(name: str | None) -> tuple[int, Encoder]:
    """Return the vocabulary's size and the encoder of a file, folder or model. None is bytes."""
    if name is None or name == "bytes":
        return 256, lambda text: np.frombuffer(text.encode(), np.uint8)
    path = Path(name).expanduser()
    file = path / "tokenizer.json" if path.is_dir() else path
    try:
        from tokenizers import Tokenizer

        loaded: Any = (
            Tokenizer.from_file(str(file)) if path.exists() else Tokenizer.from_pretrained(name)
        )
    # The library raises the bare class.
    except Exception as error:
        raise InputError(
            f"data.tokenizer={name} cannot be loaded ({str(error).splitlines()[0]}). Give a "
            "Hugging Face model's name or a tokenizer.json, and pip install tokenizers."
        ) from None
    # Saved truncation would drop most of a text. Since tokenizers 1.0, only a compiled one encodes.
    if hasattr(loaded, "compile"):
        loaded.truncation = loaded.padding = None
        loaded = loaded.compile()
    else:
        loaded.no_truncation()
        loaded.no_padding()
    size = max(loaded.get_vocab().values()) + 1
    return size, lambda text: loaded.encode(text, add_special_tokens=False).ids


def read_tokens(
    path: Path, size: int, encode: Encoder, encoding: str | None, unit: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the tokens of a file or a folder, and how many each line or paragraph has."""
    kind = np.min_scalar_type(size - 1)
    # These grow in place, whereas joining arrays would hold the text twice.
    stored, lengths = bytearray(), array("q")
    blocks = _blocks(path, encoding, unit, notes)
    for pieces in _cut_at(_BREAKS[unit], blocks) if unit in _BREAKS else _cut_between_words(blocks):
        for text in pieces:
            ids = np.asarray(encode(unicodedata.normalize("NFC", text)), kind)
            stored += ids.tobytes()
            lengths.append(len(ids))
        check_fits(len(stored), "tokens", path)
    notes.append(f"{path.name} has {len(stored) // kind.itemsize:,} tokens.")
    return np.frombuffer(stored, kind), np.asarray(lengths)


def _blocks(path: Path, encoding: str | None, unit: str, notes: list[str]) -> Iterator[str]:
    """Yield the text of each file in the order of their names, with one line end at its end."""
    skipped = []
    for file in map(Path, files_under(path)) if path.is_dir() else [path]:
        ends, is_empty = "", True
        try:
            for block in read_blocks(file, encoding):
                if text := block.rstrip("\n"):
                    yield ends + text
                    ends, is_empty = "", False
                ends += block[len(text) :]
        except NotText:
            if file == path:
                raise
            skipped.append(file.name)
        # A paragraph does not run on into the next file.
        yield "" if is_empty else "\n\n" if unit == "paragraph" else "\n"
    if skipped:
        notes.append(f"Skipped, as they are not text: {listed(skipped, 5)}.")


def _cut_at(breaks: re.Pattern[str], blocks: Iterable[str]) -> Iterator[list[str]]:
    """Yield the pieces between the breaks that are not blank, each with one line end."""
    rest = ""
    for block in chain(blocks, ["\n\n"]):
        *pieces, rest = breaks.split(rest + block)
        yield [piece.strip("\n") + "\n" for piece in pieces if piece.strip()]


def _cut_between_words(blocks: Iterable[str]) -> Iterator[list[str]]:
    rest = ""
    for block in filter(None, blocks):
        text = rest + block
        gap = _LAST_GAP.match(text, max(0, len(text) - 4096))
        cut = gap.end() if gap else len(text)
        yield [text[:cut]]
        rest = text[cut:]
    yield [rest]
