"""Turns text files into one array of tokens, a megabyte at a time. No torch."""

import re
import unicodedata
from array import array
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tsa.data.classes import listed
from tsa.data.memory import check_fits
from tsa.errors import InputError
from tsa.files.text import read_blocks
from tsa.files.unpacking import NotText, files_under

# Tokenizers split before the space between two words, so a cut there changes no token.
_LAST_GAP = re.compile(r".*\S(?= \S)", re.DOTALL)
_GAP_SEARCH = 4096
_BREAKS = {"line": re.compile(r"\n"), "paragraph": re.compile(r"\n[^\S\n]*\n")}


class Vocabulary(NamedTuple):
    title: str
    size: int
    encode: Callable[[str], Any]


def vocabulary_named(name: str | None) -> Vocabulary:
    """Bytes for None, and else the tokenizer in a file or folder, or of a Hugging Face model."""
    if name in (None, "bytes"):
        return Vocabulary("bytes", 256, lambda text: np.frombuffer(text.encode(), np.uint8))
    try:
        from tokenizers import Tokenizer
    except ImportError:
        raise InputError("data.tokenizer needs a package: pip install tokenizers.") from None
    path = Path(str(name)).expanduser()
    file = path / "tokenizer.json" if path.is_dir() else path
    try:
        tokenizer = _for_whole_texts(
            Tokenizer.from_file(str(file)) if path.exists() else Tokenizer.from_pretrained(name)
        )
    # The library raises the bare class.
    except Exception as error:
        raise InputError(
            f"data.tokenizer={name} cannot be loaded ({str(error).splitlines()[0]}). Give a "
            "Hugging Face model's name, as in openai-community/gpt2, or a tokenizer.json."
        ) from None
    return Vocabulary(
        f"in {name}",
        max(tokenizer.get_vocab().values()) + 1,
        lambda text: tokenizer.encode(text, add_special_tokens=False).ids,
    )


def _for_whole_texts(tokenizer: Any) -> Any:
    """Many are saved with settings for a batch of sentences, which would drop most of a text."""
    # Since tokenizers 1.0, only a compiled one encodes.
    if hasattr(tokenizer, "compile"):
        tokenizer.truncation = tokenizer.padding = None
        return tokenizer.compile()
    tokenizer.no_truncation()
    tokenizer.no_padding()
    return tokenizer


def read_tokens(
    path: Path, vocabulary: Vocabulary, encoding: str | None, notes: list[str], unit: str
) -> tuple[np.ndarray, np.ndarray]:
    """The tokens of a file, or of a folder's text files in the order of their names.

    With them come the bounds between its lines or paragraphs, if `unit` names one of those.
    """
    kind = np.min_scalar_type(vocabulary.size - 1)
    # It grows in place, where joining arrays would hold the text twice.
    stored, bounds = bytearray(), array("q", [0])
    # A paragraph does not run on into the next file.
    gap = "\n" if unit == "paragraph" else ""
    blocks = _folder(path, encoding, notes, gap) if path.is_dir() else _file(path, encoding)
    for pieces in _cut_at(_BREAKS[unit], blocks) if unit in _BREAKS else _cut_between_words(blocks):
        for text in pieces:
            ids = vocabulary.encode(unicodedata.normalize("NFC", text))
            stored += np.asarray(ids, kind).tobytes()
            bounds.append(len(stored) // kind.itemsize)
        check_fits(len(stored), f"The tokens of {path}", "Use a part of the text")
    tokens = np.frombuffer(stored, kind)
    notes.append(f"{path.name} has {len(tokens):,} tokens.")
    return tokens, np.asarray(bounds)


def _file(path: Path, encoding: str | None) -> Iterator[str]:
    """Its text with one line end at the end, however many the editor left."""
    ends, is_empty = "", True
    for block in read_blocks(path, encoding):
        if text := block.rstrip("\n"):
            yield ends + text
            ends, is_empty = "", False
        ends += block[len(text) :]
    yield "" if is_empty else "\n"


def _folder(path: Path, encoding: str | None, notes: list[str], gap: str) -> Iterator[str]:
    files, skipped = [Path(file) for file in files_under(path)], []
    for file in files:
        try:
            yield from _file(file, encoding)
            yield gap
        except NotText:
            skipped.append(file.name)
    notes.append(f"Read {len(files) - len(skipped):,} files in {path.name}.")
    if skipped:
        notes.append(f"Skipped, as they are not text: {listed(skipped, 5)}.")


def _cut_at(breaks: re.Pattern[str], blocks: Iterable[str]) -> Iterator[list[str]]:
    """The pieces between the breaks that are not blank, each with one line end."""
    rest = ""
    for block in chain(blocks, ["\n\n"]):
        *pieces, rest = breaks.split(rest + block)
        yield [piece.strip("\n") + "\n" for piece in pieces if piece.strip()]


def _cut_between_words(blocks: Iterable[str]) -> Iterator[list[str]]:
    rest = ""
    for block in filter(None, blocks):
        text = rest + block
        gap = _LAST_GAP.match(text, max(0, len(text) - _GAP_SEARCH))
        cut = gap.end() if gap else len(text)
        yield [text[:cut]]
        rest = text[cut:]
    yield [rest]
