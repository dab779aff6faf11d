"""The days, weeks and months for which a device's ε renews. All are in UTC.

A period is one number: its length's place in `LENGTHS` times 2^16, plus its place among the periods
since 1970. The number 0 stands for no period.
"""

import datetime as dt

LENGTHS = ("", "day", "week", "month")
_FIRST, _MONDAY = dt.date(1970, 1, 1), dt.date(1969, 12, 29)


def period_at(length: str, seconds: float) -> int:
    """The one that holds this time, which is in seconds since 1970."""
    day = _FIRST + dt.timedelta(min(max(seconds // 86_400, 0), 2**16 - 1))
    weeks, months = (day - _MONDAY).days // 7, (day.year - 1970) * 12 + day.month - 1
    code = LENGTHS.index(length)
    return code << 16 | (0, (day - _FIRST).days, weeks, months)[code]


def _start(code: int, place: int) -> dt.date:
    if LENGTHS[code] == "month":
        return dt.date(1970 + place // 12, place % 12 + 1, 1)
    return _FIRST + dt.timedelta(place) if code == 1 else _MONDAY + dt.timedelta(weeks=place)


def span_of(period: int) -> tuple[int, int]:
    """Its start and its end, in seconds since 1970."""
    code, place = divmod(period, 2**16)
    start, end = ((_start(code, x) - _FIRST).days * 86_400 for x in (place, place + 1))
    return start, end


def name_of(period: int) -> str:
    """Such as 2024-02-29, 2024-W09 or 2024-02."""
    code, place = divmod(period, 2**16)
    form = ("", "%Y-%m-%d", "%G-W%V", "%Y-%m")[code]
    return _start(code, place).strftime(form)


def length_of(name: str) -> str:
    return "week" if "W" in name else "day" if name.count("-") == 2 else "month"
