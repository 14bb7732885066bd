"""Tells which code page a text that is not Unicode is most likely in."""

import re

# Those that people's files come in, the commonest first. Rarer ones win by chance on short texts.
USUAL = (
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


def likeliest_code_page(sample: bytes) -> str | None:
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

    best = from_bytes(sample, cp_isolation=list(USUAL), preemptive_behaviour=False).best()
    if best is None:
        return None if "\ufffd" in western else "cp1252"
    return min(best.could_be_from_charset, key=USUAL.index)
