"""The one place that decodes users' text: any usual encoding, any line end, maybe compressed."""

import codecs
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from tsa.errors import InputError
from tsa.files.unpacking import NotText, unpacked

_BLOCK = 1 << 20
_SAMPLE = 1 << 16
# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UTF8 = "utf-8-sig"
_UNDECODED = re.compile("[\x00\udc80-\udcff]")
_STRAY = re.compile("[\udc80-\udcff]")
_AS_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19]")
_OTHER_KINDS = {
    b"%PDF-": "a PDF",
    b"PAR1": "a Parquet file",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!\x1a": "a RAR archive",
}
# The usual ones, the commonest first. Rarer ones win by chance on short texts.
_CODE_PAGES = (
    *("cp1252", "cp1251", "cp1250", "gb18030", "cp932", "cp949", "big5", "euc_jp", "cp1254"),
    *("cp1253", "cp1256", "cp1255", "cp1257", "cp874", "koi8_r", "cp866", "iso8859_2"),
    *("mac_roman", "cp850"),
)
_ASCII = re.compile(r"[\x00-\x7f]")
_WESTERN_LETTERS = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßœ"
_WESTERN = re.compile(rf"[{_WESTERN_LETTERS}‘’‚“”„–—…•€£¥¢§©®™°±²³µ·«»¼½¾¿¡ªº×÷´\xa0\xad]", re.I)
# Signs within a word, or a run of accents, are the letters of another script.
_GARBLED = re.compile(
    rf"[a-zA-Z][£¥¢§©±³¼½¾¿¡ªº][a-z]|[{_WESTERN_LETTERS}{_WESTERN_LETTERS.upper()}×÷]{{4}}"
    r"|[a-z][À-Ý][a-z]"
)


def read_text(path: Path) -> str:
    """All the text of a Unicode file, with `\\n` for every line end and no byte-order mark."""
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


def read_blocks(path: Path, encoding: str | None = None) -> Iterator[str]:
    """The text of a data file, about a megabyte at a time. A guessed code page is warned of."""
    with _opened(path, encoding or _found_encoding(path)) as stream:
        lines_before = 0
        while block := stream.read(_BLOCK):
            if not block.isascii() and (stray := _STRAY.search(block)):
                if encoding is not None:
                    line = lines_before + block.count("\n", 0, stray.start()) + 1
                    raise InputError(
                        f"{path}, line {line}: this is not {encoding}. Correct data.encoding."
                    )
                block = block.translate(_AS_WESTERN)
            lines_before += block.count("\n")
            # Joined files have marks inside them, and those of DOS one at their end.
            yield block.replace("\ufeff", "").replace("\x1a", "")


def _found_encoding(path: Path) -> str | None:
    """The code page of a file that is not Unicode."""
    with unpacked(path) as stream:
        start = stream.peek(4096)[:4096]
        _refuse_other_kinds(path, start)
        if _unicode_encoding(start) != _UTF8:
            return None
    sample = ""
    with _opened(path) as text:
        while len(sample) < _SAMPLE and (block := text.read(_BLOCK)):
            if not block.isascii() and _STRAY.search(block):
                sample += "\n".join(line for line in block.split("\n") if not line.isascii())
    if not (stray := _STRAY.search(sample)):
        return None
    sample = sample[max(0, sample.rfind("\n", 0, max(0, stray.start() - _SAMPLE // 2))) :]
    strays = len(_STRAY.findall(sample))
    # A code page's bytes are seldom valid UTF-8, so more of that means a few foreign lines.
    is_mixed = len(sample) - len(sample.encode("ascii", "ignore")) >= 2 * strays
    stored = sample[:_SAMPLE].encode(errors="surrogateescape")
    whole_lines = stored.rpartition(b"\n")[0] if len(sample) > _SAMPLE else stored
    page = "cp1252" if is_mixed else _likeliest_code_page(whole_lines or stored)
    if page is None:
        raise NotText(f"{path} is in no usual encoding. Set data.encoding, or save it as UTF-8.")
    word = re.findall(r"[^\s,;]{0,20}[\udc80-\udcff][^\s,;]{0,20}", sample[: 2 * _SAMPLE])[:1]
    shown = "".join(word).encode(errors="surrogateescape").decode(page, "replace")
    warnings.warn(
        f"{path.name} is not {'all ' * is_mixed}UTF-8, and {'the rest ' * is_mixed}was read as "
        f"{page}, as in {shown!r}. If that is wrong, set data.encoding.",
        stacklevel=2,
    )
    return None if is_mixed else page


def _refuse_other_kinds(path: Path, start: bytes) -> None:
    for magic, kind in _OTHER_KINDS.items():
        if start.startswith(magic):
            raise NotText(f"{path} is {kind}, and not text. Unpack it, or save it as text.")
    text = start.decode(_unicode_encoding(start), "replace").encode()
    if len(_CONTROLS.findall(text)) > len(text) / 100:
        raise NotText(f"{path} is not a text file. If it is one, set data.encoding.")


@contextmanager
def _opened(path: Path, encoding: str | None = None) -> Iterator[TextIO]:
    with unpacked(path) as stream:
        encoding = encoding or _unicode_encoding(stream.peek(4096)[:4096])
        try:
            text = io.TextIOWrapper(stream, encoding, "surrogateescape")
        except LookupError:
            raise InputError(f"data.encoding={encoding} is no encoding, as cp1252 is.") from None
        with text:
            yield text


def _unicode_encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # With no mark, the zero bytes beside ASCII characters tell the encoding, as in YAML.
    if start.startswith(b"\0\0"):
        return "utf-32-be"
    if start[2:4] == b"\0\0":
        return "utf-32-le"
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 50 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return _UTF8


def _likeliest_code_page(sample: bytes) -> str | None:
    """`sample` is the lines that are not ASCII. None if they are text in no usual code page."""
    # Detectors go by the letters' frequencies, of which a table with a few accents has too few.
    western = sample.decode("cp1252", "replace")
    others = _ASCII.sub("", western)
    oddities = len(_WESTERN.sub("", others)) + len(_GARBLED.findall(western))
    if oddities <= len(others) / 100:
        return "cp1252"
    for page in ("cp932", "euc_jp"):
        # Most of its bytes are also rare Korean syllables, but nothing else is full of kana.
        letters = _ASCII.sub("", sample.decode(page, "replace"))
        if "\ufffd" not in letters and len(re.findall("[ぁ-ヶ]", letters)) > len(letters) / 5:
            return page
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES), preemptive_behaviour=False).best()
    if best is None:
        return None if "\ufffd" in western else "cp1252"
    return min(best.could_be_from_charset, key=_CODE_PAGES.index)
