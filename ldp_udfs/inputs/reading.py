"""Read one piece of a table. Both engines call this, so they read the same keys."""

import io
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import pyarrow as pa

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.columnar import Span, read_columnar
from ldp_udfs.inputs.columns import fold, resolve_column
from ldp_udfs.inputs.decoding import line_blocks
from ldp_udfs.inputs.delimited import parse_delimited
from ldp_udfs.inputs.jsonl import parse_jsonl
from ldp_udfs.inputs.listing import FileEntry, check_unchanged, unreadable
from ldp_udfs.inputs.records import Dialect
from ldp_udfs.inputs.values import as_keys, as_numbers, nullify, tidy

# The index of the first row, the number of rows, and an array for each stored column.
_Run = tuple[int, int, list[pa.Array]]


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
    numeric: Collection[str] = (),
    data: bytes | None = None,
    on_bad_row: Callable[[], None] | None = None,
) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Stream batches of `columns`, each with the index in the file of its first row.

    Text and partition columns are strings, or float64 if in `numeric`. `data` is the whole file
    as stored, read in place of the path. With `on_bad_row`, a malformed line calls it once and is
    skipped; without, it is an InputError that names the line.
    """
    if data is None:
        check_unchanged(piece.file)
    own = set(map(fold, piece.names))
    folders = {fold(name): value for name, value in piece.file.partition if fold(name) not in own}
    constants = {
        column: _partition_value(piece, column, folders[fold(column)], column in numeric)
        for column in columns
        if fold(column) in folders
    }
    stored = [column for column in columns if column not in constants]
    if piece.dialect is None:
        runs = _columnar_runs(piece, stored, data)
    else:
        runs = _text_runs(piece, piece.dialect, stored, numeric, data, on_bad_row)
    for first_row, count, arrays in runs:
        if count:
            found = dict(zip(stored, arrays, strict=True))
            found |= {column: pa.repeat(value, count) for column, value in constants.items()}
            ordered = [found[column] for column in columns]
            if ordered:
                yield first_row, pa.RecordBatch.from_arrays(ordered, names=list(columns))
            else:
                yield first_row, pa.RecordBatch.from_pydict({"": pa.nulls(count)}).select([])
    if data is None:
        check_unchanged(piece.file)


def _partition_value(piece: Piece, column: str, value: str | None, numeric: bool) -> pa.Scalar:
    values = nullify(pa.array([value], pa.string()), piece.null_values)
    if numeric:
        values, bad = as_numbers(values, ".", "")
        if bad:
            raise InputError(f"Partition column {column!r} is not all numbers. Use another column.")
    return values[0]


def _own_name(piece: Piece, column: str) -> str:
    if piece.format == "jsonl":
        return next((name for name in piece.names if fold(name) == fold(column)), column)
    return resolve_column(column, piece.names, piece.file.path, quotable=piece.dialect is None)


def _columnar_runs(piece: Piece, columns: Sequence[str], data: bytes | None) -> Iterator[_Run]:
    names = [_own_name(piece, column) for column in columns]
    row = piece.span.first_row if piece.span else 0
    for count, arrays in read_columnar(piece.file.path, piece.format, piece.span, names, data):
        if piece.null_values:
            arrays = [_without_tokens(array, piece.null_values) for array in arrays]
        yield row, count, arrays
        row += count


def _without_tokens(array: pa.Array, null_values: Sequence[str]) -> pa.Array:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    is_text = pa.types.is_string(array.type) or pa.types.is_large_string(array.type)
    return nullify(array, null_values) if is_text else array


def _text_runs(
    piece: Piece,
    dialect: Dialect,
    columns: Sequence[str],
    numeric: Collection[str],
    data: bytes | None,
    on_bad_row: Callable[[], None] | None,
) -> Iterator[_Run]:
    def reject(line: int, fault: str) -> None:
        if on_bad_row is None:
            raise InputError(f"{piece.file.path}, line {line} {fault}.")
        on_bad_row()

    names = [_own_name(piece, column) for column in columns]
    is_json = piece.format == "jsonl"
    row = 0
    with _open(piece.file.path, data) as file:
        blocks = line_blocks(file, piece.file.path, dialect.encoding, dialect.data_line - 1)
        if is_json:
            summed = [_own_name(piece, column) for column in numeric]
            parsed = parse_jsonl(blocks, dialect, names, summed, reject)
        else:
            parsed = parse_delimited(blocks, dialect, list(map(piece.names.index, names)), reject)
        for rows in parsed:
            arrays, faults = [], dict[int, str]()
            for column, values in zip(columns, rows.arrays, strict=True):
                if column in numeric:
                    values = tidy(values, piece.null_values)
                    values, bad = as_numbers(values, dialect.decimal, dialect.delimiter)
                    faults |= dict.fromkeys(bad, column)
                elif is_json:
                    values = nullify(values, piece.null_values)
                else:
                    values = as_keys(tidy(values, piece.null_values), dialect.decimal)
                arrays.append(values)
            # Rows keep their indexes whichever columns are read, so a bad number leaves a gap.
            lines, start = rows.lines() if faults else (), 0
            for index in sorted(faults):
                reject(lines[index], _not_a_number(faults[index]))
                yield row + start, index - start, [array[start:index] for array in arrays]
                start = index + 1
            yield row + start, rows.count - start, [array[start:] for array in arrays]
            row += rows.count


def _not_a_number(column: str) -> str:
    return (
        f"has a value in column {column!r} that is not a number, or whose decimal mark is in "
        "doubt. Mend it, name the mark with --decimal, or pass --null-value if it means missing"
    )


def _open(path: str, data: bytes | None) -> BinaryIO:
    try:
        return open(path, "rb") if data is None else io.BytesIO(data)
    except OSError as error:
        raise unreadable(path, error) from None
