"""The one place that decodes users' text: any Unicode encoding, any line end, maybe compressed."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

from tsa.errors import InputError

_BLOCK = 1 << 20
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\x00\udc80-\udcff]")


def read_text(path: Path) -> str:
    """All the text of a file, with `\\n` for every line end and no byte-order mark."""
    with _opened(path) as stream:
        text = stream.read()
    if found := _UNDECODED.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{path}, line {line}: this is not Unicode text. Save the file as UTF-8.")
    return text


def read_lines(path: Path, longest: int) -> Iterator[list[str]]:
    """The lines of a file without their ends, about a megabyte of them at a time.

    Bytes that are not UTF-8 are let through, so that they do no harm in a comment: check what you
    keep with `is_decoded`. A line of more than `longest` characters is refused.
    """
    with _opened(path) as stream:
        lines_before = 0
        while block := stream.read(_BLOCK):
            lines = (block + stream.readline(longest + 1)).removesuffix("\n").split("\n")
            lines_before += len(lines)
            if len(lines[-1]) > longest:
                raise InputError(
                    f"{path}, line {lines_before}: the line is over the limit of {longest:,} "
                    "characters."
                )
            yield lines


def is_decoded(text: str) -> bool:
    """Whether text from `read_lines` is free of bytes that could not be decoded."""
    return _UNDECODED.search(text) is None


@contextmanager
def _opened(path: Path) -> Iterator[TextIO]:
    try:
        with ExitStack() as stack:
            stream = stack.enter_context(path.open("rb"))
            for magic, module in _DECOMPRESSORS.items():
                if stream.peek(len(magic)).startswith(magic):
                    stream = stack.enter_context(module.open(stream))
                    break
            encoding = _encoding(stream.peek(4)[:4])
            yield stack.enter_context(io.TextIOWrapper(stream, encoding, "surrogateescape"))
    except FileNotFoundError:
        raise InputError(f"There is no file {path}.") from None
    except (OSError, EOFError, UnicodeError, lzma.LZMAError, zlib.error) as error:
        # The decompressors raise OSError too, but with no error number.
        if isinstance(error, OSError) and error.errno is not None:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from None


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # With no mark, the zero bytes beside a first ASCII character tell the encoding, as in YAML.
    if start.startswith(b"\0\0\0"):
        return "utf-32-be"
    if start[1:] == b"\0\0\0":
        return "utf-32-le"
    if start.startswith(b"\0"):
        return "utf-16-be"
    if start[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8-sig"
