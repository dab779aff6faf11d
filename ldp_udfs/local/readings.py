"""Arrow columns converted as a `Reading` says. NULL stands for a value that does not convert."""

import datetime as dt
import re
from collections.abc import Callable
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ldp_udfs.core import readings
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.readings import Reading
from ldp_udfs.inputs.key_types import type_of

_Seconds = NDArray[np.int64]
_DAY = 86_400
_EPOCH = dt.datetime(1970, 1, 1)
_DATETIME_RANGE = -62_135_596_800, 253_402_300_799
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def _fits(text: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(text, f"^(?:{pattern})$")


def _only(text: pa.Array, pattern: str) -> pa.Array:
    return pc.if_else(_fits(text, pattern), text, pa.scalar(None, text.type))


def _groups(text: pa.Array, pattern: str) -> list[pa.Array]:
    """Each group of a pattern that all the values fit. One that took no part is empty."""
    names = iter(range(pattern.count("(")))
    named = re.sub(r"\((?!\?)", lambda _: f"(?P<g{next(names)}>", pattern)
    return list(pc.extract_regex(text, f"^{named}$").flatten())


def _joined(*parts: pa.Array | str, between: str = "") -> pa.Array:
    return pc.binary_join_element_wise(*parts, between)


def _number(text: pa.Array) -> pa.Array:
    if pc.all(pc.and_(pc.ascii_is_decimal(text), pc.invert(pc.starts_with(text, "0")))).as_py():
        return text
    text = _only(text, readings.NUMBER)
    scientific = pc.fill_null(pc.match_substring_regex(text, "[eE]"), False)
    plain = [f"{Decimal(each):f}" for each in text.filter(scientific).to_pylist()]
    if plain:
        text = pc.replace_with_mask(text, scientific, pa.array(plain, text.type))
    for pattern, replacement in readings.NUMBER_STEPS:
        text = pc.replace_substring_regex(text, pattern, replacement.replace("$", "\\"))
    return text


def _float(text: pa.Array, kind: pa.DataType) -> pa.Array:
    return pc.utf8_ltrim(_only(text, readings.FLOAT), "+").cast(kind)


def _boolean(text: pa.Array) -> pa.Array:
    return _fits(_only(text, f"{readings.TRUE}|{readings.FALSE}"), readings.TRUE)


def _uuid(text: pa.Array) -> pa.Array:
    return pc.ascii_lower(_joined(*_groups(text, readings.UUID), between="-"))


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


def _offsets(wall: _Seconds, name: str) -> _Seconds:
    """Seconds east of UTC. Where the clocks change it is the earlier offset, as in Spark."""
    zone = time_zone(name)

    def at(seconds: _Seconds) -> _Seconds:
        distinct, places = np.unique(np.clip(seconds, *_DATETIME_RANGE), return_inverse=True)
        found = (zone.utcoffset(_EPOCH + dt.timedelta(seconds=x)) for x in distinct.tolist())
        return np.array([x.total_seconds() if x else 0 for x in found], np.int64)[places]

    days = wall - wall % _DAY
    offsets = at(days)
    changing = offsets != at(days + _DAY)
    offsets[changing] = at(wall[changing])
    return offsets


def _integers(digits: pa.Array) -> _Seconds:
    padded = pc.utf8_lpad(pc.fill_null(digits, ""), 1, "0")
    return np.asarray(padded.cast(pa.int64()))


def _in_utc(wall: pa.Array, zoned: list[pa.Array], zone: str) -> pa.Array:
    """From `2020-02-29 10:00:00` and the groups of its own zone, if it names one."""
    # strptime rolls 30 February over, and Arrow's cast would quote it in an error.
    parsed = pc.strptime(wall, "%Y-%m-%d %H:%M:%S", "s", error_is_null=True)
    invalid = ~np.asarray(pc.fill_null(pc.equal(parsed.cast(pa.string()), wall), False))
    seconds = np.asarray(pc.fill_null(parsed.cast(pa.int64()), 0))
    named, sign, *parts = (pc.fill_null(each, "") for each in zoned)
    own = sum(_integers(part) * unit for part, unit in zip(parts, (3600, 60, 1), strict=True))
    own = np.where(np.asarray(pc.equal(sign, "-")), -own, own)
    offsets = np.where(np.asarray(pc.equal(named, "")), _offsets(seconds, zone), own)
    return pa.array(seconds - offsets, pa.timestamp("s"), mask=invalid).cast(pa.string())


def _moment(text: pa.Array, reading: Reading) -> pa.Array:
    day, minutes, seconds, fraction, *zoned = _groups(text, readings.MOMENT)
    if reading.type == "date":
        return day
    clock = pc.utf8_slice_codeunits(_joined(minutes, seconds, ":00"), 0, 8)
    wall = _joined(day, " ", pc.if_else(pc.equal(minutes, ""), "00:00:00", clock))
    if reading.type == "instant":
        wall = _in_utc(wall, zoned, reading.zone)
    fraction = pc.utf8_rtrim(pc.utf8_rtrim(fraction, "0"), ".")
    return pc.replace_substring_regex(_joined(wall, fraction), " 00:00:00$", "")


def _instants(array: pa.Array, zone: str) -> pa.Array:
    if pa.types.is_date(array.type):
        array = array.cast(pa.date32(), safe=False).cast(pa.timestamp("s"))
    ticks, unit = np.asarray(array.cast(pa.int64())), _PER_SECOND[array.type.unit]
    return pa.array(ticks - _offsets(ticks // unit, zone) * unit, array.type)


_FROM_TEXT: dict[str, Callable[[pa.Array], pa.Array]] = {
    "integer": _number,
    "decimal": _number,
    "double": lambda text: _float(text, pa.float64()),
    "float": lambda text: _float(text, pa.float32()),
    "boolean": _boolean,
    "uuid": _uuid,
}


def convert(array: pa.Array, reading: Reading) -> pa.Array | None:
    """An array without NULLs as the reading's type, or None if it needs no change."""
    own = type_of(array.type)
    if reading.type == "instant" and own in ("date", "timestamp"):
        return _instants(array, reading.zone)
    if own not in ("text", "bytes") or own == reading.type:
        return None
    # Bytes need not be UTF-8, so they meet only kernels that work byte by byte.
    data = array.cast(pa.large_binary()).cast(pa.binary())
    text = data.view(pa.string())
    if reading.type in ("text", "char"):
        return pc.ascii_rtrim(text, " ") if reading.type == "char" else text
    text = pc.if_else(pc.string_is_ascii(text), pc.ascii_trim(text, " "), "")
    if reading.type in readings.MOMENTS:
        return _moment(text, reading)
    found = _FROM_TEXT[reading.type](text)
    if reading.type == "uuid" and own == "bytes":
        raw = pc.equal(pc.binary_length(data), 16)
        digits = pa.array([each.hex() for each in data.filter(raw).to_pylist()], pa.string())
        found = pc.replace_with_mask(found, raw, _uuid(digits)) if len(digits) else found
    return found
