"""Read Parquet and ORC as Spark does, in runs of row groups or stripes, and Feather."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ldp_udfs.core.errors import InputError
from ldp_udfs.keys.arrow import type_of
from ldp_udfs.storage.listing import FileEntry

PIECE_ROWS = 2_000_000
BATCH_ROWS = 1 << 18
_SMALL_CHUNK = 1 << 16

_FAR_TIMESTAMPS = "timestamps outside the years 1678 to 2261"
_GREGORIAN_START = -141_427  # 15 October 1582, in days from 1970
_JULIAN_MARCH = -719_470  # 1 March of the Julian year 0


@dataclass(frozen=True)
class Span:
    """Consecutive row groups, and the index in the file of their first row."""

    groups: range
    first_row: int
    rows: int


@dataclass(frozen=True)
class Footer:
    """The columns' names and types, those that Spark reads best, and the pieces, if several."""

    names: tuple[str, ...]
    types: tuple[str | None, ...]
    for_spark: tuple[str, ...]
    spans: list[Span | None]


def _spans(parquet: pq.ParquetFile) -> list[Span | None]:
    spans: list[Span | None] = []
    start = first_row = rows = 0
    for group in range(parquet.num_row_groups):
        rows += parquet.metadata.row_group(group).num_rows
        if rows >= PIECE_ROWS or group == parquet.num_row_groups - 1:
            spans.append(Span(range(start, group + 1), first_row, rows))
            start, first_row, rows = group + 1, first_row + rows, 0
    return spans


def read_footer(entry: FileEntry, format: str, source: Callable[[], BinaryIO] | None) -> Footer:
    """`source` opens a file that Python cannot reach by itself."""
    spans: list[Span | None] = [None]
    with _opened(entry, format, source) as file:
        if format == "orc":
            orc = _orc(file)
            schema, found = orc.schema, _quirks_of_orc(orc)
        elif format == "feather":
            schema, found = pa.ipc.open_file(file).schema, {}
        else:
            parquet = pq.ParquetFile(file, coerce_int96_timestamp_unit="us")
            schema, found, spans = (
                parquet.schema_arrow,
                _quirks_of_parquet(parquet),
                _spans(parquet),
            )
    types = (found[x.name].type if x.name in found else type_of(x.type) for x in schema)
    for_spark = (name for name, quirk in found.items() if quirk.for_spark)
    return Footer(tuple(schema.names), tuple(types), tuple(for_spark), spans)


def read_columnar(
    entry: FileEntry,
    format: str,
    span: Span | None,
    names: Sequence[str],
    source: Callable[[], BinaryIO] | None,
) -> Iterator[tuple[int, list[pa.Array]]]:
    """Each batch's number of rows, and its arrays for `names`."""
    unique = list(dict.fromkeys(names))
    with _opened(entry, format, source) as file:
        if format == "orc":
            orc = _orc(file)
            found, batches = _quirks_of_orc(orc), _orc_batches(orc, unique)
        elif format == "feather":
            feather, found = pa.ipc.open_file(file), {}
            batches = map(feather.get_batch, range(feather.num_record_batches))
        else:
            parquet, groups = _parquet(file, span, unique)
            found = _quirks_of_parquet(parquet)
            batches = parquet.iter_batches(BATCH_ROWS, groups, unique, use_threads=False)
        for batch in batches:
            arrays = {name: batch.column(name) for name in unique}
            arrays |= {name: found[name].mend(arrays[name]) for name in unique if name in found}
            yield batch.num_rows, [arrays[name] for name in names]


@contextmanager
def _opened(entry: FileEntry, format: str, source: Callable[[], BinaryIO] | None) -> Iterator[Any]:
    try:
        with (
            source() if source else entry.open() if entry.handle else pa.OSFile(entry.path) as file
        ):
            yield file
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeError, _NeedsSpark) as error:
        if isinstance(error, _NeedsSpark) or "out of range for nanosecond" in str(error):
            what = error if isinstance(error, _NeedsSpark) else _FAR_TIMESTAMPS
            raise InputError(
                f"{entry.label} holds {what}, which only Spark reads rightly. Use --engine spark "
                "--no-direct, without --null-value."
            ) from None
        raise InputError(
            f"{entry.label} cannot be read as {format}: it is damaged, cut short, encrypted or of "
            "another format. Export it again, or name its format with --format."
        ) from None


def _is_all_dictionary(chunk: Any) -> bool:
    """Writers go on in plain text once a dictionary is full, and Arrow is slow to rebuild one.

    Plain text takes over four bytes a value, and an index takes less.
    """
    encoded = any("DICTIONARY" in encoding for encoding in chunk.encodings)
    return encoded and bool(chunk.total_uncompressed_size < 4 * chunk.num_values + _SMALL_CHUNK)


def _parquet(file: Any, span: Span | None, names: list[str]) -> tuple[pq.ParquetFile, list[int]]:
    metadata = pq.read_metadata(file)
    groups = list(span.groups if span else range(metadata.num_row_groups))
    firsts = map(metadata.row_group, groups[:1])
    chunks = (first.column(index) for first in firsts for index in range(first.num_columns))
    parquet = pq.ParquetFile(
        file,
        metadata=metadata,
        read_dictionary=[
            chunk.path_in_schema
            for chunk in chunks
            if chunk.path_in_schema in names
            and chunk.physical_type == "BYTE_ARRAY"
            and _is_all_dictionary(chunk)
        ],
        coerce_int96_timestamp_unit="us",
        buffer_size=1 << 20,
        pre_buffer=False,
    )
    return parquet, groups


def _orc(file: Any) -> Any:
    from pyarrow import orc  # Some builds of pyarrow lack it, and can still read the rest.

    return orc.ORCFile(file)


def _orc_batches(orc: Any, names: list[str]) -> Iterator[pa.RecordBatch]:
    for index in range(orc.nstripes):
        stripe = orc.read_stripe(index, names or _plainest(orc.schema))
        for start in range(0, stripe.num_rows, BATCH_ROWS):
            yield stripe.slice(start, BATCH_ROWS)


def _plainest(schema: pa.Schema) -> list[str]:
    """A column to read for the number of rows alone. A timestamp could be out of range."""
    return [min(schema, key=lambda field: pa.types.is_timestamp(field.type)).name]


class _NeedsSpark(Exception):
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
        raise _NeedsSpark("timestamps from before 1900 in Spark's old calendar")
    return _in_utc(moments)


def _unwrapped(moments: pa.Array) -> pa.Array:
    """Older pyarrow lets nanoseconds wrap at 2^64, which turns microseconds to multiples of 8."""
    ticks = np.asarray(moments.drop_null().cast(pa.int64()))
    if np.any(ticks % 1000) and not np.any(ticks % 8):
        raise _NeedsSpark(_FAR_TIMESTAMPS)
    return moments


def _zoneless(moments: pa.Array) -> pa.Array:
    raise _NeedsSpark("timestamps that Spark wrote to ORC as local times")


def _uuids(values: pa.Array) -> pa.Array:
    return pa.array([x and str(uuid.UUID(bytes=x)) for x in values.to_pylist()], pa.string())


_JULIAN = Quirk("date", _from_julian)
_OLD_INSTANT = Quirk("instant", _modern, for_spark=True)


def _quirks_of_parquet(file: Any) -> dict[str, Quirk]:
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


def _quirks_of_orc(file: Any) -> dict[str, Quirk]:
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
