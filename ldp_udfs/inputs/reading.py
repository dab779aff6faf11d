"""Read one piece of a table. Both engines call this, so they read the same keys."""

import io
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

import pyarrow as pa

from ldp_udfs.inputs.columnar import Span, read_columnar
from ldp_udfs.inputs.columns import fold, resolve_column
from ldp_udfs.inputs.text.files import Form, Run, text_runs
from ldp_udfs.inputs.text.records import Dialect
from ldp_udfs.inputs.text.values import nullify
from ldp_udfs.storage.listing import FileEntry, check_unchanged


@dataclass(frozen=True)
class Piece:
    """A unit of work: a run of Parquet row groups, or a whole file of another format.

    `size` is roughly its stored bytes, and `names` are the columns in the file itself.
    """

    file: FileEntry
    file_index: int
    size: int
    format: str
    names: tuple[str, ...]
    dialect: Dialect | None = None
    span: Span | None = None
    null_values: tuple[str, ...] = ()


def read_piece(
    piece: Piece,
    columns: Sequence[str],
    *,
    forms: Sequence[Form] | None = None,
    data: bytes | Callable[[], BinaryIO] | None = None,
    on_bad_row: Callable[[], None] | None = None,
) -> Generator[tuple[int, pa.RecordBatch], None, None]:
    """Stream batches of `columns`, each with the index in the file of its first row.

    Text and partition columns are strings, spelled as keys unless `forms` says otherwise. `data`
    is the whole file as stored, or opens it, in place of the path. With `on_bad_row`, a malformed
    line calls it once and is skipped; without, it is an InputError that names the line.
    """
    if data is None:
        check_unchanged(piece.file)
    source = partial(io.BytesIO, data) if isinstance(data, bytes) else data
    # The names of JSON Lines come from its rows, so there the folder always wins.
    own = set() if piece.format == "jsonl" else set(map(fold, piece.names))
    folders = {
        fold(name): nullify(pa.array([value], pa.string()), piece.null_values)[0]
        for name, value in piece.file.partition
        if fold(name) not in own
    }
    as_keys: Sequence[Form] = ["key"] * len(columns)
    stored = [
        (_own_name(piece, column), form)
        for column, form in zip(columns, forms or as_keys, strict=True)
        if fold(column) not in folders
    ]
    if piece.dialect is None:
        runs = _columnar_runs(piece, [name for name, _ in stored], source)
    else:
        runs = text_runs(piece.file, piece.dialect, stored, piece.null_values, source, on_bad_row)
    for first_row, count, arrays in runs:
        found = iter(arrays)
        ordered = [
            pa.repeat(folders[fold(column)], count) if fold(column) in folders else next(found)
            for column in columns
        ]
        if count and ordered:
            yield first_row, pa.RecordBatch.from_arrays(ordered, names=list(columns))
        elif count:
            yield first_row, pa.RecordBatch.from_pydict({"": pa.nulls(count)}).select([])
    if data is None:
        check_unchanged(piece.file)


def _own_name(piece: Piece, column: str) -> str:
    if piece.format == "jsonl":
        return next((name for name in piece.names if fold(name) == fold(column)), column)
    return resolve_column(column, piece.names, piece.file.label, quotable=piece.dialect is None)


def _columnar_runs(
    piece: Piece, names: Sequence[str], source: Callable[[], BinaryIO] | None
) -> Iterator[Run]:
    row = piece.span.first_row if piece.span else 0
    for count, arrays in read_columnar(piece.file, piece.format, piece.span, names, source):
        if piece.null_values:
            arrays = [_without_tokens(array, piece.null_values) for array in arrays]
        yield row, count, arrays
        row += count


def _without_tokens(array: pa.Array, null_values: Sequence[str]) -> pa.Array:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    is_text = pa.types.is_string(array.type) or pa.types.is_large_string(array.type)
    return nullify(array, null_values) if is_text else array
