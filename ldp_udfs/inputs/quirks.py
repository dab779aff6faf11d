"""Columns of Parquet and ORC files that pyarrow would read otherwise than their writer meant."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

FAR_TIMESTAMPS = "timestamps outside the years 1678 to 2261"
_GREGORIAN_START = -141_427  # 15 October 1582, in days from 1970
_JULIAN_MARCH = -719_470  # 1 March of the Julian year 0


class NeedsSpark(Exception):
    """Its text says what the file holds."""


@dataclass(frozen=True)
class Quirk:
    """A column's real type, and how to get its values. `for_spark` is set if that may fail."""

    type: str
    mend: Callable[[pa.Array], pa.Array]
    for_spark: bool = False


def _from_julian(dates: pa.Array) -> pa.Array:
    """Java's old calendar counts the days before the reform as Julian ones. Keep their names."""
    days = np.array(pc.fill_null(dates.cast(pa.int32()), 0), np.int64)
    early = days < _GREGORIAN_START
    since = days[early] - _JULIAN_MARCH
    years = (4 * since + 3) // 1461
    within = since - 1461 * years // 4
    months = (5 * within + 2) // 153
    firsts = (12 * (years - 1970) + months + 2).astype("datetime64[M]").astype("datetime64[D]")
    days[early] = firsts.astype(np.int64) + within - (153 * months + 2) // 5
    return pa.array(days.astype(np.int32), pa.date32(), mask=np.asarray(dates.is_null()))


def _in_utc(moments: pa.Array) -> pa.Array:
    return moments.cast(pa.timestamp(moments.type.unit, "UTC"))


def _modern(moments: pa.Array) -> pa.Array:
    """Before 1900 Java's old calendar also has other offsets for each time zone."""
    ticks = 1000 ** ("s", "ms", "us", "ns").index(moments.type.unit)
    if (pc.min(moments.cast(pa.int64())).as_py() or 0) < -2_208_988_800 * ticks:
        raise NeedsSpark("timestamps from before 1900 in Spark's old calendar")
    return _in_utc(moments)


def _unwrapped(moments: pa.Array) -> pa.Array:
    """Older pyarrow lets nanoseconds wrap at 2^64, which turns microseconds to multiples of 8."""
    ticks = np.asarray(moments.drop_null().cast(pa.int64()))
    if np.any(ticks % 1000) and not np.any(ticks % 8):
        raise NeedsSpark(FAR_TIMESTAMPS)
    return moments


def _zoneless(moments: pa.Array) -> pa.Array:
    raise NeedsSpark("timestamps that Spark wrote to ORC as local times")


def _uuids(values: pa.Array) -> pa.Array:
    return pa.array([x and str(uuid.UUID(bytes=x)) for x in values.to_pylist()], pa.string())


_JULIAN = Quirk("date", _from_julian)
_OLD_INSTANT = Quirk("instant", _modern, for_spark=True)


def of_parquet(file: Any) -> dict[str, Quirk]:
    notes = file.metadata.metadata or {}
    version = notes.get(b"org.apache.spark.version", b"9")
    old = version < b"3.0" or b"org.apache.spark.legacyDateTime" in notes
    old_int96 = version < b"3.1" or b"org.apache.spark.legacyINT96" in notes
    types = {field.name: field.type for field in file.schema_arrow}
    found = {}
    for column in map(file.schema.column, range(len(file.schema))):
        name, kind = column.path, types.get(column.path, pa.null())
        if column.physical_type == "INT96" and pa.types.is_timestamp(kind):
            found[name] = _OLD_INSTANT if old_int96 else Quirk("instant", _in_utc)
        elif old and pa.types.is_date32(kind):
            found[name] = _JULIAN
        elif old and pa.types.is_timestamp(kind) and kind.tz:
            found[name] = _OLD_INSTANT
        elif column.logical_type.type == "UUID" and pa.types.is_fixed_size_binary(kind):
            found[name] = Quirk("uuid", _uuids)  # older pyarrow does not know the type
    return found


def of_orc(file: Any) -> dict[str, Quirk]:
    by_spark = b"org.apache.spark.version" in file.metadata
    found = {}
    for field in file.schema:
        name, kind = field.name, field.type
        if (field.metadata or {}).get(b"spark.sql.catalyst.type") == b"timestamp_ntz":
            found[name] = Quirk("timestamp", lambda micros: micros.cast(pa.timestamp("us")))
        elif pa.types.is_timestamp(kind) and by_spark:
            found[name] = Quirk("instant", _zoneless, for_spark=True)
        elif pa.types.is_timestamp(kind):
            found[name] = Quirk("instant" if kind.tz else "timestamp", _unwrapped)
        elif pa.types.is_date32(kind) and file.writer == "ORC_JAVA":
            found[name] = _JULIAN
        elif pa.types.is_fixed_size_binary(kind):
            found[name] = Quirk("char", lambda text: text.cast(pa.binary()).cast(pa.string()))
    return found
