"""Decoding of users' text files."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from charset_normalizer import from_bytes

from tsa.errors import InputError
from tsa.files.unpacking import NotText, open_bytes

MAX_LINE = 100_000_000
_CODE_PAGES = (
    *("cp1252", "cp1251", "cp1250", "gb18030", "cp932", "cp949", "big5", "euc_jp", "cp1254"),
    *("cp1253", "cp1256", "cp1255", "cp1257", "cp874", "koi8_r", "cp866", "iso8859_2"),
    *("mac_roman", "cp850"),
)
# The most common come first, because a table has too few letters to tell the others apart.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", *_CODE_PAGES]
_ENCODINGS += ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
_BLOCK = 1 << 20
_SAMPLE = 1 << 23
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_text(path: Path) -> str:
    """Return a file's text, with `\\n` for every line end and no byte-order mark."""
    return "".join(read_blocks(path))


def read_lines(path: Path, encoding: str | None = None) -> Iterator[list[str]]:
    """Yield a file's lines without their ends, about a megabyte of them at a time."""
    rest, count = "", 0
    for block in read_blocks(path, encoding):
        *lines, rest = (rest + block).split("\n")
        count += len(lines)
        if len(rest) > MAX_LINE:
            raise InputError(
                f"{path}, line {count + 1}: over the limit of {MAX_LINE:,} characters."
            )
        yield lines
    yield [rest] if rest else []


def read_blocks(path: Path, encoding: str | None = None) -> Iterator[str]:
    """Yield a file's text, about a megabyte at a time. With no `encoding`, it is detected."""
    with open_bytes(path) as stream:
        encoding = encoding or _detect_encoding(path, stream.read(_SAMPLE))
        stream.seek(0)
        try:
            text, line = io.TextIOWrapper(stream, encoding, "surrogateescape"), 1
            while block := text.read(_BLOCK):
                if not block.isascii() and (bad := _UNDECODED.search(block)):
                    line += block.count("\n", 0, bad.start())
                    raise UnicodeError(f"line {line}")
                line += block.count("\n")
                # Joined files have byte-order marks inside, and DOS files an end-of-file mark.
                yield block.replace("\ufeff", "").replace("\x1a", "")
        except (LookupError, UnicodeError) as error:
            advice = "Set data.encoding, or save the file as UTF-8"
            raise InputError(f"Cannot read {path} as {encoding} ({error}). {advice}.") from None


def _detect_encoding(path: Path, sample: bytes) -> str:
    is_wide = sample.count(0) > len(sample) / 20
    # A full sample of UTF-8 or a code page may end inside a character.
    if len(sample) == _SAMPLE and not is_wide:
        sample = sample.rpartition(b"\n")[0]
    matches = from_bytes(sample, threshold=1e9, cp_isolation=_ENCODINGS, preemptive_behaviour=False)
    # Symbols count as chaos, so Unicode and the most common code page need a head start.
    lead = {"utf_8": 0 if is_wide else 1e9, "utf_16": 1e9, "utf_32": 1e9, "cp1252": 0.5}
    chaos = {name: round(each.chaos, 1) for each in matches for name in each.could_be_from_charset}
    score, _, best = min(
        (chaos.get(x, 2e9) - lead.get(x, 0), at, x) for at, x in enumerate(_ENCODINGS)
    )
    if score >= 1 or sample.startswith(b"%PDF-"):
        raise NotText(f"{path} is not a text file. Set data.encoding, or add a suffix such as .gz.")
    if best in _CODE_PAGES:
        advice = "If that is wrong, set data.encoding or save it as UTF-8"
        warnings.warn(f"{path.name} was read as {best}. {advice}.", stacklevel=2)
    return best
