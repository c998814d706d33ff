"""From bytes to text."""

import codecs
import re
from contextlib import suppress

from shiftzoo.models.core.errors import InputError

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# For each East Asian code page: the standard within it, and the range there of its everyday characters.
_EVERYDAY = {
    "cp932": ("shift_jis", b"\x81\x40", b"\x98\x72"),
    "cp949": ("euc_kr", b"\xa1\xa1", b"\xc8\xfe"),
    "gb18030": ("gb2312", b"\xa1\xa1", b"\xd7\xf9"),
    "cp950": ("big5", b"\xa1\x40", b"\xc6\x7e"),
}
# Accented Latin text can pass for these too, but then gives lone characters between ASCII letters.
_EAST_ASIAN = re.compile(r"[\u3040-\u30ff\u4e00-\u9fff\uac00-\ud7a3]{2}|(?<![A-Za-z])[年月日円値년월일▲△](?![A-Za-z])")
_TELLING = re.compile("[年月日期时時间間数數量价値值년월일날짜시기수]")


def decode(data: bytes, place: str, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _BOMS.items() if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > min(len(data), 200) / 10:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            text = data.decode(encoding or _legacy_encoding(data))
    except UnicodeError:
        raise InputError(
            f"{place} is not text in {encoding or 'any encoding that was tried'}; name its --encoding"
        ) from None
    except (LookupError, TypeError):
        raise InputError(f"there is no encoding named {encoding!r}") from None
    return text.lstrip("\ufeff").rstrip("\x1a")


def _legacy_encoding(data: bytes) -> str:
    """A table often has too few letters for a detector, so East Asian text is told by its everyday characters."""
    sample = b"\n".join([line for line in data.split(b"\n") if not line.isascii()][:200])
    merits = {}
    for name, (standard, first, last) in _EVERYDAY.items():
        with suppress(UnicodeDecodeError):
            if _EAST_ASIAN.search(text := sample.decode(name)):
                letters = {letter for letter in text if not letter.isascii()}
                codes = [letter.encode(standard, "ignore") for letter in letters]
                everyday = sum(len(code) == 2 and first <= code <= last for code in codes) / len(letters)
                merits[name] = everyday + 0.2 * min(len(set(_TELLING.findall(text))), 3)
    if merits and max(merits.values()) > 0.8:
        return max(merits, key=lambda name: merits[name])
    # Western European words have few accented letters in a row.
    if re.search(rb"[\xc0-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", sample) or "cp932" in merits:
        from charset_normalizer import from_bytes

        if best := from_bytes(sample, cp_isolation=[*merits, "cp1250", "cp1251", "cp1253", "cp1255", "cp1256"]).best():
            return best.encoding
    return "cp932" if "cp932" in merits else "cp1252"
