"""The ways in which a day can recur: by its date, its place in the month, its weekday, or Easter."""

import calendar
from typing import NamedTuple

import numpy as np
from dateutil.easter import easter

from shiftzoo.models.core.calendar.named import weekdays
from shiftzoo.models.engines.numerics import Array

_MONTHS = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
]
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_ORDINALS = ("first", "second", "third", "fourth")
_EASTER = {
    -48: "Carnival Monday",
    -47: "Shrove Tuesday",
    -3: "Maundy Thursday",
    -2: "Good Friday",
    0: "Easter Sunday",
    1: "Easter Monday",
    39: "Ascension Day",
    50: "Whit Monday",
    60: "Corpus Christi",
}
# Days that stand out in so many series that they need less evidence.
_COMMON = (
    *("1 January", "1 May", "4 July", "24 December", "25 December", "26 December", "31 December"),
    *("Good Friday", "Easter Sunday", "Easter Monday"),
    *("the last Monday of May", "the first Monday of September", "the fourth Thursday of November"),
)


class Rule(NamedTuple):
    name: str
    days: Array

    @property
    def is_common(self) -> bool:
        return self.name in _COMMON


def recurring_rules(first: int, last: int) -> list[Rule]:
    """With their days from ``first`` to ``last``."""
    days = np.arange(first, last + 1)
    months = days.astype("M8[D]").astype("M8[M]")
    starts, ends = (edge.astype("M8[D]").astype(np.int64) for edge in (months, months + np.timedelta64(1, "M")))
    month = months.astype(np.int64) % 12
    date = days - starts + 1
    left = ends - 1 - days
    weekday = weekdays(days)
    rules = [Rule("the month's last day", days[left == 0]), Rule("the month's last day but one", days[left == 1])]
    rules += [Rule(f"day {number} of the month", days[date == number]) for number in range(1, 29)]
    first_working = np.busday_offset(starts.astype("M8[D]"), 0, "forward").astype(np.int64)
    last_working = np.busday_offset((ends - 1).astype("M8[D]"), 0, "backward").astype(np.int64)
    rules.append(Rule("the month's first working day", days[days == first_working]))
    rules.append(Rule("the month's last working day", days[days == last_working]))
    rules.append(Rule("the quarter's last day", days[(left == 0) & (month % 3 == 2)]))
    for number, month_name in enumerate(_MONTHS):
        own = np.flatnonzero(month == number)
        for day in range(1, calendar.monthrange(2001, number + 1)[1] + 1):
            name = f"{day} {month_name}"
            rules.append(Rule(name, days[own[date[own] == day]]))
        for day, day_name in enumerate(_WEEKDAYS):
            same = own[weekday[own] == day]
            weeks = {name: (date[same] - 1) // 7 == week for week, name in enumerate(_ORDINALS)}
            weeks["last"] = left[same] < 7
            rules += [Rule(f"the {week} {day_name} of {month_name}", days[same[at]]) for week, at in weeks.items()]
    years = np.unique(months.astype(np.int64) // 12 + 1970)
    sundays = np.array([easter(int(year)) for year in years if 1582 < year < 4100], "M8[D]").astype(np.int64)
    return rules + [Rule(name, np.intersect1d(sundays + shift, days)) for shift, name in _EASTER.items()]
