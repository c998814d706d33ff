"""Finds the column or sheet that a user means."""

import unicodedata

from shiftzoo.models.core.errors import InputError


def match_name(names: list[str], wanted: str | int, complaint: str, positions: list[str] | None = None) -> str:
    """By the name itself, then regardless of case and spaces, then by position."""

    def loose(text: str) -> str:
        return "".join(unicodedata.normalize("NFKC", text).split()).casefold()

    positions = names if positions is None else positions
    if isinstance(wanted, str):
        matches = [name for name in names if name == wanted] or [name for name in names if loose(name) == loose(wanted)]
        if len(matches) == 1:
            return matches[0]
    if str(wanted).isdecimal() and int(wanted) < len(positions):
        return positions[int(wanted)]
    raise InputError(f"{complaint} {wanted!r}; it has {listed(positions)}")


def listed(names: list[str]) -> str:
    return ", ".join(names[:40]) + (f" and {len(names) - 40} more" if len(names) > 40 else "")
