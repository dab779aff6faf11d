"""Fingerprints of Arrow columns, equal to `scalar.fingerprint` of each value.

A column is first converted as its `Reading` says, with NULL for a value that does not convert.
"""

import re
import uuid
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ldp_udfs.core import zones
from ldp_udfs.core.fingerprints import BLANK, Fingerprints
from ldp_udfs.core.hashing import hash_strings
from ldp_udfs.core.rules import Reading
from ldp_udfs.keys.scalar import (
    FALSE,
    FLOAT,
    MOMENT,
    MOMENTS,
    NUMBER,
    NUMBER_STEPS,
    PLAIN_INTEGER,
    TEXT_SEED,
    TRUE,
    UUID,
    fingerprint,
    folded,
    unsupported_key,
)

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


_TESTS = {
    "integer": pa.types.is_integer,
    "decimal": pa.types.is_decimal,
    "float": pa.types.is_float32,
    "double": pa.types.is_floating,
    "date": pa.types.is_date,
    "boolean": pa.types.is_boolean,
}


def type_of(kind: pa.DataType) -> str | None:
    if pa.types.is_dictionary(kind):
        return type_of(kind.value_type)
    if pa.types.is_timestamp(kind):
        return "instant" if kind.tz else "timestamp"
    if getattr(kind, "extension_name", None) == "arrow.uuid":
        return "uuid"
    # By name, since older releases lack the tests for view types.
    for word, name in (("string", "text"), ("binary", "bytes")):
        if word in str(kind).partition("<")[0]:
            return name
    return next((name for name, test in _TESTS.items() if test(kind)), None)


def as_numpy(array: pa.Array) -> NDArray[Any]:
    values: NDArray[Any] = array.to_numpy(zero_copy_only=False)
    return values


def _buffers(array: pa.Array) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    array = array.cast(pa.large_binary())
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(array) + 1, 8 * array.offset)
    return np.frombuffer(data or b"", np.uint8), bounds


def _of_bytes(array: pa.Array) -> Fingerprints:
    return hash_strings(*_buffers(array), TEXT_SEED).view(np.int64)


def _of_text(array: pa.Array) -> Fingerprints:
    data, offsets = _buffers(array)
    first = data.take(offsets[:-1], mode="clip") if len(data) else np.zeros(len(array), np.uint8)
    # The regular expression is slow, so it sees only text that starts like a number.
    rows = np.flatnonzero((first >= ord("-")) & (first <= ord("9")))
    if len(rows):
        likely = array if len(rows) == len(array) else array.take(rows)
        rows = rows[as_numpy(pc.match_substring_regex(likely, f"^{PLAIN_INTEGER}$"))]
    if not len(rows):
        return hash_strings(data, offsets, TEXT_SEED).view(np.int64)
    negative = first[rows] == ord("-")
    sizes = as_numpy(pc.ascii_ltrim(array.take(rows), "-").cast(pa.uint64()))
    fits = sizes <= np.uint64(2**63 - 1) + negative.astype(np.uint64)
    if len(rows) == len(array) and fits.all():
        result = np.empty(len(array), np.int64)
    else:
        result = hash_strings(data, offsets, TEXT_SEED).view(np.int64)
    result[rows[fits]] = np.where(negative, -sizes, sizes).view(np.int64)[fits]
    return result


def _each_distinct(values: NDArray[Any], read: Callable[[Any], object]) -> Fingerprints:
    """The reference function, for the rare values that have no vectorised form."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([fingerprint(read(value)) for value in distinct], np.int64)[places]


def _of_floats(array: pa.Array) -> Fingerprints:
    with np.errstate(invalid="ignore"):
        values = as_numpy(array).astype(np.float64, copy=False)
        whole = (values == np.floor(values)) & (np.abs(values) < 2.0**63)
    result = np.where(whole, values, 0).astype(np.int64)
    if not whole.all():
        result[np.isnan(values)] = BLANK
        rest = ~whole & ~np.isnan(values)
        result[rest] = _each_distinct(values[rest], float)
    return result


def _without_zeros(text: pa.Array) -> pa.Array:
    """Drop a fraction's trailing zeros, and then a bare point."""
    return pc.replace_substring_regex(text, r"(\.[0-9]*[1-9])0+$|\.0+$", r"\1")


def _of_decimals(array: pa.Array) -> Fingerprints:
    text = array.cast(pa.string())
    result = _of_text(_without_zeros(text))
    scientific = as_numpy(pc.match_substring(text, "E"))
    result[scientific] = _each_distinct(as_numpy(text.filter(pa.array(scientific))), Decimal)
    return result


def moment_text(array: pa.Array) -> pa.Array:
    """Dates or timestamps in their canonical form."""
    if pa.types.is_timestamp(array.type):
        # Dropping the zone leaves the stored value, which is in UTC.
        text = _without_zeros(array.cast(pa.timestamp(array.type.unit)).cast(pa.string()))
        return pc.replace_substring_regex(text, " 00:00:00$", "")
    return array.cast(pa.date32(), safe=False).cast(pa.string())


def one_by_one(
    found: pa.Array, text: pa.Array, rows: pa.Array, reference: Callable[[str], str]
) -> pa.Array:
    """`found`, but in these `rows` what the reference function makes of the `text`."""
    if not pc.any(rows).as_py():
        return found
    kind = pa.large_binary() if pa.types.is_large_string(text.type) else pa.binary()
    texts = (x.decode("utf-8", "surrogateescape") for x in as_numpy(text.filter(rows).view(kind)))
    data = [reference(each).encode("utf-8", "surrogateescape") for each in texts]
    return pc.replace_with_mask(found, rows, pa.array(data, kind).view(text.type))


def _folded(text: pa.Array, folding: str) -> pa.Array:
    """Arrow's Unicode differs from Python's, and its older releases do not compose."""
    others = pc.invert(pc.string_is_ascii(text))
    return one_by_one(pc.ascii_lower(text), text, others, partial(folded, folding=folding))


def _of_values(array: pa.Array, folding: str) -> Fingerprints:
    kind, types = array.type, pa.types
    if types.is_uint64(kind) and pc.max(array).as_py() >= 2**63:
        return _of_text(array.cast(pa.string()))
    if types.is_integer(kind):
        return as_numpy(array).astype(np.int64, copy=False)
    if types.is_string(kind) or types.is_large_string(kind) or str(kind) == "string_view":
        text = array.cast(pa.large_string())
        return _of_text(_folded(text, folding) if folding else text)
    if "binary" in str(kind).partition("<")[0]:
        return _of_bytes(array)
    if types.is_floating(kind):
        return _of_floats(array)
    if types.is_decimal(kind):
        return _of_decimals(array)
    if types.is_boolean(kind):
        return np.where(as_numpy(array), fingerprint(True), fingerprint(False))
    if types.is_date(kind) or types.is_timestamp(kind):
        return _of_text(moment_text(array))
    if getattr(kind, "extension_name", None) == "arrow.uuid":
        return _each_distinct(as_numpy(array.storage), lambda data: uuid.UUID(bytes=data))
    raise unsupported_key(str(kind))


def _of_converted(array: pa.Array, folding: str, reading: Reading) -> Fingerprints:
    converted = convert(array, reading)
    if converted is None:
        return _of_values(array, folding)
    result = fingerprints(converted, folding)
    if converted.null_count:
        failed = converted.is_null()
        result[as_numpy(failed)] = fingerprints(array.filter(failed), folding)
    return result


def fingerprints(
    array: pa.Array, folding: str = "", reading: Reading | None = None
) -> Fingerprints:
    """One fingerprint a row, and `BLANK` for NULL. The result may share the column's memory."""
    if array.null_count == len(array):
        return np.full(len(array), BLANK, np.int64)
    if array.null_count:
        result = np.full(len(array), BLANK, np.int64)
        result[as_numpy(array.is_valid())] = fingerprints(array.drop_null(), folding, reading)
        return result
    if not pa.types.is_dictionary(array.type):
        return _of_converted(array, folding, reading) if reading else _of_values(array, folding)
    if len(array.dictionary) > len(array):
        return fingerprints(array.dictionary_decode(), folding, reading)
    return fingerprints(array.dictionary, folding, reading).take(as_numpy(array.indices))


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
    text = _only(text, NUMBER)
    scientific = pc.fill_null(pc.match_substring_regex(text, "[eE]"), False)
    plain = [f"{Decimal(each):f}" for each in text.filter(scientific).to_pylist()]
    if plain:
        text = pc.replace_with_mask(text, scientific, pa.array(plain, text.type))
    for pattern, replacement in NUMBER_STEPS:
        text = pc.replace_substring_regex(text, pattern, replacement.replace("$", "\\"))
    return text


def _float(text: pa.Array, kind: pa.DataType) -> pa.Array:
    return pc.utf8_ltrim(_only(text, FLOAT), "+").cast(kind)


def _boolean(text: pa.Array) -> pa.Array:
    return _fits(_only(text, f"{TRUE}|{FALSE}"), TRUE)


def _uuid(text: pa.Array) -> pa.Array:
    return pc.ascii_lower(_joined(*_groups(text, UUID), between="-"))


def _integers(digits: pa.Array) -> NDArray[np.int64]:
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
    east = np.where(np.asarray(pc.equal(named, "")), zones.offsets(seconds, zone), own)
    return pa.array(seconds - east, pa.timestamp("s"), mask=invalid).cast(pa.string())


def _moment(text: pa.Array, reading: Reading) -> pa.Array:
    day, minutes, seconds, fraction, *zoned = _groups(text, MOMENT)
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
    return pa.array(ticks - zones.offsets(ticks // unit, zone) * unit, array.type)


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
    if reading.type in MOMENTS:
        return _moment(text, reading)
    found = _FROM_TEXT[reading.type](text)
    if reading.type == "uuid" and own == "bytes":
        raw = pc.equal(pc.binary_length(data), 16)
        digits = pa.array([each.hex() for each in data.filter(raw).to_pylist()], pa.string())
        found = pc.replace_with_mask(found, raw, _uuid(digits)) if len(digits) else found
    return found
