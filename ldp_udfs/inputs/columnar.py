"""Read Parquet and ORC, in runs of row groups or stripes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ldp_udfs.core.errors import InputError

PIECE_ROWS = 2_000_000
BATCH_ROWS = 1 << 18
_SMALL_CHUNK = 1 << 16


@dataclass(frozen=True)
class Span:
    """Consecutive row groups, and the index in the file of their first row."""

    groups: range
    first_row: int
    rows: int


def read_footer(path: str, format: str) -> tuple[pa.Schema, list[Span | None]]:
    """A local file's schema, and its division into pieces. None is the whole file."""
    with _opened(path, format, None) as file:
        if format == "orc":
            return _orc(file).schema, [None]
        parquet = pq.ParquetFile(file, coerce_int96_timestamp_unit="us")
        spans: list[Span | None] = []
        start = first_row = rows = 0
        for group in range(parquet.num_row_groups):
            rows += parquet.metadata.row_group(group).num_rows
            if rows >= PIECE_ROWS or group == parquet.num_row_groups - 1:
                spans.append(Span(range(start, group + 1), first_row, rows))
                start, first_row, rows = group + 1, first_row + rows, 0
        return parquet.schema_arrow, spans


def read_columnar(
    path: str, format: str, span: Span | None, names: Sequence[str], data: bytes | None
) -> Iterator[tuple[int, list[pa.Array]]]:
    """Each batch's number of rows, and its arrays for `names`."""
    with _opened(path, format, data) as file:
        unique = list(dict.fromkeys(names))
        batches = _orc_batches(file, unique) if format == "orc" else _batches(file, span, unique)
        for batch in batches:
            yield batch.num_rows, [batch.column(name) for name in names]


@contextmanager
def _opened(path: str, format: str, data: bytes | None) -> Iterator[pa.NativeFile]:
    try:
        with pa.OSFile(path) if data is None else pa.BufferReader(data) as file:
            yield file
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeError):
        raise InputError(
            f"{path} cannot be read as {format}: it is damaged, cut short, encrypted or of "
            "another format. Export it again, or name its format with --format."
        ) from None


def _is_all_dictionary(chunk: Any) -> bool:
    """Writers go on in plain text once a dictionary is full, and Arrow is slow to rebuild one.

    Plain text takes over four bytes a value, and an index takes less.
    """
    encoded = any("DICTIONARY" in encoding for encoding in chunk.encodings)
    return encoded and bool(chunk.total_uncompressed_size < 4 * chunk.num_values + _SMALL_CHUNK)


def _batches(file: pa.NativeFile, span: Span | None, names: list[str]) -> Iterator[pa.RecordBatch]:
    metadata = pq.read_metadata(file)
    groups = span.groups if span else range(metadata.num_row_groups)
    if not groups:
        return
    first = metadata.row_group(groups[0])
    chunks = (first.column(index) for index in range(first.num_columns))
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
    yield from parquet.iter_batches(BATCH_ROWS, list(groups), names, use_threads=False)


def _orc(file: pa.NativeFile) -> Any:
    from pyarrow import orc  # Some builds of pyarrow lack it, and can still read the rest.

    return orc.ORCFile(file)


def _orc_batches(file: pa.NativeFile, names: list[str]) -> Iterator[pa.RecordBatch]:
    orc = _orc(file)
    for index in range(orc.nstripes):
        stripe = orc.read_stripe(index, names or orc.schema.names[:1])
        for start in range(0, stripe.num_rows, BATCH_ROWS):
            yield stripe.slice(start, BATCH_ROWS)
