"""Read one piece of a table. Both engines call this, so they read the same keys."""

import io
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import BinaryIO

import pyarrow as pa

from ldp_udfs.inputs.columnar import Span, read_columnar
from ldp_udfs.inputs.columns import fold, resolve_column
from ldp_udfs.inputs.text.decoding import MAX_LINE, stored_blocks
from ldp_udfs.inputs.text.files import Form, Run, text_runs
from ldp_udfs.inputs.text.records import Dialect
from ldp_udfs.inputs.text.splitting import Stretch, stretch_at
from ldp_udfs.inputs.text.values import nullify
from ldp_udfs.storage.listing import FileEntry, check_unchanged

TEXT_PART = 2 * MAX_LINE  # bytes. A header lies within the first MAX_LINE.


@dataclass(frozen=True)
class Piece:
    """A unit of work: a run of Parquet row groups, a stretch of text, or a whole file.

    `size` is roughly its stored bytes, and `names` are the columns in the file itself. A text
    file in `parts` is cut after every `size` bytes.
    """

    file: FileEntry
    file_index: int
    size: int
    format: str
    names: tuple[str, ...]
    dialect: Dialect | None = None
    span: Span | None = None
    null_values: tuple[str, ...] = ()
    part: int | None = None

    @property
    def origin(self) -> int:
        """With a row's index it makes the row's identity. Each part counts its rows from 0."""
        return self.file_index + ((self.part or 0) << 32)

    def parts(self) -> list["Piece"]:
        """Itself, or those of a large text file. They cannot tell a row's place in the file."""
        if not (self.dialect and self.dialect.splits) or self.size < 2 * TEXT_PART:
            return [self]
        count = -(-self.size // TEXT_PART)
        return [replace(self, size=TEXT_PART, part=part) for part in range(count)]


def read_piece(
    piece: Piece,
    columns: Sequence[str],
    *,
    forms: Sequence[Form] | None = None,
    data: bytes | Callable[[], BinaryIO] | Stretch | None = None,
    on_bad_row: Callable[[], None] | None = None,
) -> Generator[tuple[int, pa.RecordBatch], None, None]:
    """Stream batches of `columns`, each with the index in the file of its first row.

    Text and partition columns are strings, spelled as keys unless `forms` says otherwise. `data`
    is the whole file as stored, or opens it, or is some of its text, in place of the path. With
    `on_bad_row`, a malformed line calls it once and is skipped; without, it is an InputError.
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
        assert not isinstance(source, Stretch)
        runs = _columnar_runs(piece, [name for name, _ in stored], source)
    else:
        runs = _text_runs(piece, piece.dialect, stored, source, on_bad_row)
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


def _text_runs(
    piece: Piece,
    dialect: Dialect,
    columns: Sequence[tuple[str, Form]],
    source: Callable[[], BinaryIO] | Stretch | None,
    on_bad_row: Callable[[], None] | None,
) -> Iterator[Run]:
    entry = piece.file
    with ExitStack() as opened:
        if not isinstance(source, Stretch):
            file = opened.enter_context((source or entry.open)())
            if piece.part is None:
                source = Stretch(stored_blocks(file, entry.label), True, lambda: 0)
            else:
                source = stretch_at(file, entry.size, piece.part * piece.size, piece.size, dialect)
        yield from text_runs(entry, dialect, columns, piece.null_values, source, on_bad_row)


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
