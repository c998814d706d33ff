"""Sizes far above real use. Beyond them the machine would run out of memory, so the answer is a quick refusal."""

from shiftzoo.models.core.errors import InputError

MOST_FILE_BYTES = 500_000_000
MOST_POINTS = 20_000_000
MOST_NUMBERS = 1_000_000_000


def check_numbers(draws: int, width: int, remedy: str) -> None:
    if draws * width > MOST_NUMBERS:
        raise InputError(
            f"{draws:,} draws of {width:,} numbers each would take {8e-9 * draws * width:,.0f} GB,"
            f" and the limit is {8e-9 * MOST_NUMBERS:.0f} GB; {remedy}"
        )
