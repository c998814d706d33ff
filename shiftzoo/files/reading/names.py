"""Finds the column or sheet that a user means."""

import re
import unicodedata

from shiftzoo.models.core.errors import InputError


def _words(latin: str, others: str = "") -> re.Pattern[str]:
    """Matches any of ``latin`` as a whole word or a part of a camelCase name, and any of ``others`` anywhere."""
    pattern = rf"(?i)(?:(?<![^\W\d_])|(?-i:(?<=[a-z])(?=[A-Z])))(?:{latin})(?![^\W\d_])"
    return re.compile(f"{pattern}|{others}" if others else pattern)


TIME_NAME = _words(
    "date|time|day|week|month|quarter|year|period|index|dat(?:um|a|etime)|timestamp|epoch|fecha|jahr|zeit|année|año|t|ds",
    "日|年|時|时|날짜|시점|일시|일자|연도|년|기간",
)
# The parts of a time, for a table that has a column for each.
PART_NAMES = {
    "year": _words("year|yr|yyyy|yy|jahr|année|annee|año|ano|anno|jaar|år|rok", "^(?:年度?|年份|西暦|년도?|연도)$"),
    "quarter": _words("quarter|qtr|quartal|trimestre", "^(?:四半期|季度|분기)$"),
    "month": _words("month|mon|mo|mm|monat|mois|mes|mês|mese|maand", "^(?:月份?|월)$"),
    "week": _words("week|wk|woche|kw|semaine|semana", "^(?:週|周|주)$"),
    "day of year": _words("doy|yday|julian|jday|day.?of.?year"),
    "day": _words("day|dd|dy|tag|jour|día|dia|giorno|dag", "^(?:日|일)$"),
    "hour": _words("hour|hr|hh|stunde|heure|hora", "^(?:時|时|시)$"),
    "minute": _words("minute|min|mn|mm", "^(?:分|분)$"),
    "second": _words("second|sec|ss", "^(?:秒|초)$"),
}
KEY_NAME = _words(
    "entity|country|region|state|province|county|city|area|geo|location|site|station|store|ticker|symbol|series|id"
    "|shop|sensor|device",
    "地域|都道府県|地点|銘柄|지점|지역|地区",
)
FLAG_NAME = _words(
    "flags?|status|quality|qc|notes?|footnotes?|remarks?|comments?|sources?|checked|provisional|zone|tz|season|weekday",
    "備考|注|品質|曜日|비고",
)


def loose(text: str) -> str:
    return "".join(unicodedata.normalize("NFKC", text).split()).casefold()


def match_name(names: list[str], wanted: str | int, complaint: str, positions: list[str] | None = None) -> str:
    """By the name itself, then regardless of case and spaces, then by position."""

    positions = names if positions is None else positions
    if isinstance(wanted, str):
        matches = [name for name in names if name == wanted] or [name for name in names if loose(name) == loose(wanted)]
        if len(matches) == 1:
            return matches[0]
    if str(wanted).isdecimal() and int(wanted) < len(positions):
        return positions[int(wanted)]
    raise InputError(f"{complaint} {wanted!r}; it has {listed(positions)}")


def listed(names: list[str], most: int = 40) -> str:
    shown = ", ".join(name.replace("\0", "") for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")
