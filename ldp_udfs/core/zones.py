"""Time zones as Spark names them, and their offsets for whole arrays."""

import datetime as dt
import re
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.errors import InputError

Seconds = NDArray[np.int64]
_DAY = 86_400
_EPOCH = dt.datetime(1970, 1, 1)
_RANGE = -62_135_596_800 + _DAY, 253_402_300_799 - _DAY  # that Python's datetime has in any zone


def time_zone(name: str) -> dt.tzinfo:
    """The zone that Spark means by `name`."""
    if fixed := re.fullmatch(r"(?:UTC|GMT|UT)?(?:Z|([+-])(\d\d?)(?::?(\d\d))?)?", name):
        offset = dt.timedelta(hours=int(fixed[2] or 0), minutes=int(fixed[3] or 0))
        return dt.timezone(-offset if fixed[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"Python does not know the session's time zone {name!r}. Set "
            "spark.sql.session.timeZone to a region such as Europe/Lisbon, or install tzdata."
        ) from None


def offsets(seconds: Seconds, name: str, wall_clock: bool = True) -> Seconds:
    """Seconds east of UTC, at these wall clocks or else at these times in UTC.

    Where the clocks change, a wall clock has the earlier offset, as in Spark.
    """
    zone = time_zone(name)

    def offset(second: int) -> float:
        moment = _EPOCH + dt.timedelta(seconds=second)
        local = moment if wall_clock else zone.fromutc(moment.replace(tzinfo=zone))
        return (zone.utcoffset(local) or dt.timedelta()).total_seconds()

    def at(times: Seconds) -> Seconds:
        distinct, places = np.unique(np.clip(times, *_RANGE), return_inverse=True)
        return np.array(list(map(offset, distinct.tolist())), np.int64)[places]

    days = seconds - seconds % _DAY
    found = at(days)
    changing = found != at(days + _DAY)
    found[changing] = at(seconds[changing])
    return found
