"""Read Parquet and ORC as Spark does, in runs of row groups or stripes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs import quirks
from ldp_udfs.inputs.key_types import type_of
from ldp_udfs.inputs.listing import FileEntry

PIECE_ROWS = 2_000_000
BATCH_ROWS = 1 << 18
_SMALL_CHUNK = 1 << 16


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
            schema, found = orc.schema, quirks.of_orc(orc)
        else:
            parquet = pq.ParquetFile(file, coerce_int96_timestamp_unit="us")
            schema, found, spans = parquet.schema_arrow, quirks.of_parquet(parquet), _spans(parquet)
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
            found, batches = quirks.of_orc(orc), _orc_batches(orc, unique)
        else:
            parquet, groups = _parquet(file, span, unique)
            found = quirks.of_parquet(parquet)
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
    except (pa.ArrowException, OSError, UnicodeError, quirks.NeedsSpark) as error:
        if isinstance(error, quirks.NeedsSpark) or "out of range for nanosecond" in str(error):
            what = error if isinstance(error, quirks.NeedsSpark) else quirks.FAR_TIMESTAMPS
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
