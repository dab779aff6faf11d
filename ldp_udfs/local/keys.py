"""Fingerprints of Arrow columns, equal to `core.keys.fingerprint` of each value."""

import uuid
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ldp_udfs.core.keys import (
    BLANK,
    PLAIN_INTEGER,
    TEXT_SEED,
    Fingerprints,
    fingerprint,
    unsupported_key,
)
from ldp_udfs.core.readings import Reading
from ldp_udfs.core.xxh64 import hash_strings
from ldp_udfs.local.readings import convert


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


def _of_values(array: pa.Array, fold_case: bool) -> Fingerprints:
    kind, types = array.type, pa.types
    if types.is_uint64(kind) and pc.max(array).as_py() >= 2**63:
        return _of_text(array.cast(pa.string()))
    if types.is_integer(kind):
        return as_numpy(array).astype(np.int64, copy=False)
    if types.is_string(kind) or types.is_large_string(kind) or str(kind) == "string_view":
        text = array.cast(pa.large_string())
        return _of_text(pc.ascii_lower(text) if fold_case else text)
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


def _of_converted(array: pa.Array, fold_case: bool, reading: Reading) -> Fingerprints:
    converted = convert(array, reading)
    if converted is None:
        return _of_values(array, fold_case)
    result = fingerprints(converted, fold_case)
    if converted.null_count:
        failed = converted.is_null()
        result[as_numpy(failed)] = fingerprints(array.filter(failed), fold_case)
    return result


def fingerprints(
    array: pa.Array, fold_case: bool = False, reading: Reading | None = None
) -> Fingerprints:
    """One fingerprint a row, and `BLANK` for NULL. The result may share the column's memory."""
    if array.null_count == len(array):
        return np.full(len(array), BLANK, np.int64)
    if array.null_count:
        result = np.full(len(array), BLANK, np.int64)
        result[as_numpy(array.is_valid())] = fingerprints(array.drop_null(), fold_case, reading)
        return result
    if not pa.types.is_dictionary(array.type):
        return _of_converted(array, fold_case, reading) if reading else _of_values(array, fold_case)
    if len(array.dictionary) > len(array):
        return fingerprints(array.dictionary_decode(), fold_case, reading)
    return fingerprints(array.dictionary, fold_case, reading).take(as_numpy(array.indices))
