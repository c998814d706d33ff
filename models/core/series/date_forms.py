"""The ways in which one time label is written."""

import re
import unicodedata
from collections.abc import Sequence
from functools import cache, lru_cache

# For each month: English, German, French, Spanish, Italian, Portuguese and Dutch, where they differ.
_SPELLINGS = (
    "january jan januar jän janvier janv enero ene gennaio gen janeiro januari",
    "february feb februar février févr fevrier febrero febbraio fevereiro fev februari",
    "march mar märz mär mrz mars marzo março maart mrt",
    "april apr avril avr abril abr aprile",
    "may mai mayo maggio mag maio mei",
    "june jun juni juin junio giugno giu junho",
    "july jul juli juillet juil julio luglio lug julho",
    "august aug août aout agosto ago augustus",
    "september sep sept septembre septiembre settembre set setembro",
    "october oct oktober okt octobre octubre ottobre ott outubro out",
    "november nov novembre noviembre novembro",
    "december dec dezember dez décembre déc diciembre dic dicembre dezembro",
)
MONTHS = {name: month for month, names in enumerate(_SPELLINGS, 1) for name in names.split()}
ROMAN = {"I": 1, "II": 2, "III": 3, "IV": 4}
# The year before each era's first.
ERAS = {"令和": 2018, "平成": 1988, "昭和": 1925, "大正": 1911, "明治": 1867, "民國": 1911, "民国": 1911}
ERAS |= {"R": 2018, "H": 1988, "S": 1925, "T": 1911, "M": 1867}

CLOCK = (
    r"(?P<hour>\d{1,2})[:時시]\s?(?P<minute>\d\d)?[分분]?(?::(?P<second>\d\d(?:[.,]\d+)?))?\s?(?P<half>[AaPp][Mm])?\s?"
)
CLOCK += r"(?P<zone>(?:UTC|GMT)?\s?[-+]\d\d:?(?:\d\d)?|[A-Z]{1,4})?"
_COMPACT_CLOCK = r"(?P<hour>\d\d)(?:(?P<minute>\d\d)(?P<second>\d\d)?)?(?P<zone>Z)?"
_ANY_MONTH = f"(?i:{'|'.join(MONTHS)})"
_NAME = rf"(?P<name>{_ANY_MONTH})\.?"
_ERA = rf"(?P<era>{'|'.join(ERAS)})\.?\s?(?P<year>\d{{1,3}}|元)(?:\s?\(\d{{4}}年?\))?"
_FULL = r"(?P<year>\d{4})"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_MONTH_DAY = r"\s?[-/.年년]\s?(?P<month>\d\d?)\s?[-/.月월]\s?(?P<day>\d\d?)\s?[日일.]?(?:\s?\(.{1,3}\))?"
_DAYS = (
    _FULL + _MONTH_DAY,
    r"(?P<one>\d\d?)(?P<mark>[-/.]) ?(?P<two>\d\d?)(?P=mark) ?(?P<year>\d{4}|\d\d)",
    rf"{_DAY}\.?(?: de |[- /])?{_NAME}(?: de |[- /,]*){_YEAR}",
    rf"{_NAME}[- ]{_DAY}[-, ]+{_YEAR}",
    rf"{_FULL}[- /]{_NAME}[- /]{_DAY}",
    _ERA + _MONTH_DAY,
    rf"{_FULL}M(?P<month>\d\d)D(?P<day>\d\d)",
)
_COMPACT = rf"{_FULL}(?P<month>\d\d)(?P<day>\d\d)"
# A part of a year, as it follows the year or stands alone.
_PARTS = (
    r"(?P<month>\d\d?)月?\s?[-~〜]\s?(?P<until>\d\d?)(?:月期?|\.)",
    r"(?:MM?)?(?P<month>\d\d?)\s?(?:[月월]末?份?|\.)?",
    rf"{_NAME}(?:\s?(?:-|to)\s?(?P<until>{_ANY_MONTH})\.?)?",
    r"(?i:Q|K|T|KW|Qtr\.?|Quarter)\s?0?(?P<quarter>[1-4])",
    r"第?(?P<quarter>[1-4])(?:\s?[QqT]|季度?|四半期|\s?분기|/4|(?:st|nd|rd|th|\.) (?i:quarter|quartal))",
    r"(?P<roman>IV|I{1,3})期?",
    r"[HS](?P<half_year>[12])",
    r"(?i:W|U|Week )(?P<week>\d\d?)(?:-(?P<weekday>[1-7]))?",
    r"第?(?P<week>\d\d?)\s?[週周주]",
)
_WEEKDAY = r"(?:(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_FORMS = [
    rf"{_FULL}/\s?{_PARTS[0]}",
    *(rf"{_WEEKDAY}{form}(?:,?[T _]?\s*(?<!\d){CLOCK})?" for form in _DAYS),
    rf"{_COMPACT}[T _]\s*{CLOCK}",
    rf"{_COMPACT}[T _]{_COMPACT_CLOCK}",
    rf"{_FULL}-(?P<month>\d\d)-(?P<day>\d\d)[T ](?P<hour>\d\d)",
    rf"(?:FY\s?)?{_FULL}\s?[-/\u2013]\s?(?P<next>\d{{4}})",
    rf"(?:FY|CY)\s?{_YEAR}(?:[-/]\d\d)?",
    rf"(?:Y|YR|X|F)?{_FULL}(?:\s?(?:年度?|년도?|FY|JJ00|\[YR\d{{4}}\]))?",
    rf"(?![TM]|S\d$){_ERA}(?:\s?年度?)?",
    *(rf"{_FULL}(?:\s?[-/:年년]\s?|\. |\.(?=\d/4|\D)| |(?=\D)){part}" for part in _PARTS),
    *(rf"{_ERA}\s?[-/.年]\s?{part}" for part in _PARTS[:2]),
    rf"{_NAME}[- /']{{1,2}}{_YEAR}",
    *(rf"{part}[- /,]*{_FULL}" for part in (_PARTS[2], _PARTS[3], _PARTS[4], _PARTS[6])),
    r"[Qq](?P<quarter>[1-4])[- /']{1,2}(?P<year>\d\d)",
    r"(?P<quarter>[1-4])Q(?P<year>\d\d)",
    rf"(?P<month>\d\d?)[-/]{_FULL}",
]
# Compiled only as far down the list as a file needs.
_compiled = cache(re.compile)
# Marks such as "provisional", and footnotes.
_FLAGS = re.compile(
    r"^(?:[pr] |['*])|(?:\s?\*+| [pre]|(?<=\d)[pr]|\s?\((?:[A-Za-z]|速報|確報|改)\)|\s?\[(?:note )?\w\])$"
)


def tidy(cell: str) -> str:
    return _FLAGS.sub("", " ".join(unicodedata.normalize("NFKC", cell).split()))


@lru_cache(4096)
def fields_of(cell: str) -> dict[str, str] | None:
    """The named parts of a label, or None if it is not one. A bare year counts."""
    # 元 stands for the first year of an era, and so takes the place of a digit.
    may_be_label = (len(cell) < 60 and any(map(str.isdigit, cell))) or "元" in cell
    return _match(tidy(cell), _FORMS) if may_be_label else None


def part_of_year(cell: str) -> dict[str, str] | None:
    """The same, for a month, quarter or week that lacks its year."""
    return _match(tidy(cell), _PARTS)


def is_date(cell: str) -> bool:
    """Whether it is a label that could not be a plain number."""
    return not tidy(cell).isdigit() and fields_of(cell) is not None


def _match(cell: str, forms: Sequence[str]) -> dict[str, str] | None:
    for form in forms:
        if found := _compiled(form).fullmatch(cell):
            return {name: text for name, text in found.groupdict().items() if text}
    return None
