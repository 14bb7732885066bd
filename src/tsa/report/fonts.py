"""Finds installed fonts for the characters that matplotlib's own font lacks."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

OWN_FAMILY = "DejaVu Sans"


def spelled(text: str) -> str:
    """`text`, with its code point for each character that no font has, as boxes all look alike."""
    return "".join(c if _family_of(c) else f"<U+{ord(c):04X}>" for c in text)


def missing_font_notes(names: Iterable[str]) -> list[str]:
    """A sentence on the characters that figures cannot draw, if there are any."""
    missing = sorted({c for name in names for c in name if c.isprintable() and not _family_of(c)})
    if not missing:
        return []
    return [
        f"No installed font has {' '.join(missing[:20])}, so figures show their code points. "
        "Install one, such as Debian's fonts-noto and fonts-noto-cjk, or put its file in "
        "~/.local/share/fonts, and make the report again."
    ]


def use_fallback_fonts(figure: Figure) -> bool:
    """Give each text the fonts that it needs, and say whether any needs another."""
    any_needed = False
    for text in figure.findobj(Text):
        families = dict.fromkeys(map(_family_of, text.get_text()))
        if others := [family for family in families if family not in (None, OWN_FAMILY)]:
            text.set_fontfamily([OWN_FAMILY, *map(str, others)])
            any_needed = True
    return any_needed


@cache
def _family_of(character: str) -> str | None:
    if character.isascii() or _has(font_manager.findfont(OWN_FAMILY), character):
        return OWN_FAMILY
    for family, path in _installed():
        if _has(path, character):
            # matplotlib's list of fonts is a cache, which misses those installed since.
            font_manager.fontManager.addfont(path)
            return family
    return None


def _has(path: str, character: str) -> bool:
    return bool(FT2Font(path).get_char_index(ord(character)))


@cache
def _installed() -> list[tuple[str, str]]:
    """Each font's family and file, upright sans-serif ones first."""
    fonts = []
    for path in font_manager.findSystemFonts():
        with suppress(OSError, RuntimeError):
            font = FT2Font(path)
            # A last-resort font has a box for every character.
            if font.scalable and "lastresort" not in font.family_name.lower().replace(" ", ""):
                is_plain = font.style_name in ("Regular", "Book")
                fonts.append((not is_plain, "Sans" not in font.family_name, font.family_name, path))
    return [(family, path) for *_, family, path in sorted(fonts)]
