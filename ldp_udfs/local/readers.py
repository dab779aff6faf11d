"""Files, pandas frames and Arrow tables as pieces."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import pyarrow as pa

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.readings import NUMERIC
from ldp_udfs.inputs.listing import FileEntry
from ldp_udfs.inputs.reading import Piece, read_piece
from ldp_udfs.inputs.text_files import Form
from ldp_udfs.local.blocks import Batches
from ldp_udfs.local.parallel import cores, read_ahead
from ldp_udfs.methods.selection import Selection

_FRAME_PIECE = 1 << 18


def signature_of(files: Sequence[FileEntry]) -> str:
    """Names and sizes, without the folders above, so that a seeded run repeats after a move."""
    return repr([(PurePosixPath(file.path).parts[-2:], file.size) for file in files])


@contextmanager
def hiding_lines(hide: bool) -> Iterator[None]:
    """A line number tells of the row count, which is secret when ε protects persons."""
    try:
        yield
    except InputError as error:
        if not hide:
            raise
        raise InputError(
            re.sub(r"\b([Ll]ine|row) [0-9,]*[0-9]", r"\1 (withheld)", str(error))
        ) from None


def read_selection(piece: Piece, selection: Selection, data: bytes | None = None) -> Batches:
    hashed, computed, numbers = selection.hashed, selection.computed, selection.numbers
    forms: list[Form] = [
        "numeric key" if part.reading and part.reading.type in NUMERIC else "key" for part in hashed
    ]
    forms += ["number" if name in numbers else "text" for name in computed]
    columns = [*(part.column for part in hashed), *computed]
    names = [*(part.alias for part in hashed), *computed]
    with hiding_lines(bool(selection.person)):
        for first, batch in read_piece(piece, columns, forms=forms, data=data):
            yield first, pa.RecordBatch.from_arrays(batch.columns, names)


@dataclass(frozen=True)
class FileReader:
    pieces: Sequence[Piece]

    @property
    def sizes(self) -> list[int]:
        return [piece.size for piece in self.pieces]

    def read(self, piece: int, selection: Selection) -> tuple[int, Batches]:
        batches = read_selection(self.pieces[piece], selection)
        idle_cores = len(self.pieces) < cores()
        return self.pieces[piece].file_index, read_ahead(batches) if idle_cores else batches

    def signature(self) -> str:
        return signature_of([piece.file for piece in self.pieces])


@dataclass(frozen=True)
class FrameReader:
    frame: Any  # a pandas DataFrame whose column names are text

    @property
    def sizes(self) -> list[int]:
        return [1] * -(-len(self.frame) // _FRAME_PIECE)

    def read(self, piece: int, selection: Selection) -> tuple[int, Batches]:
        return 0, self._batches(piece, selection)

    def _batches(self, piece: int, selection: Selection) -> Batches:
        from ldp_udfs.local.frames import key_array, value_array

        first = piece * _FRAME_PIECE
        rows = self.frame.iloc[first : first + _FRAME_PIECE]
        arrays = {name: value_array(rows[name], name) for name in selection.computed}
        for part in selection.hashed:
            arrays[part.alias] = key_array(rows[part.column], part.fold_case, part.reading)
        yield first, pa.RecordBatch.from_pydict(arrays)

    def signature(self) -> None:
        return None


@dataclass(frozen=True)
class ArrowReader:
    table: pa.Table

    @property
    def sizes(self) -> list[int]:
        return [1] * -(-len(self.table) // _FRAME_PIECE)

    def read(self, piece: int, selection: Selection) -> tuple[int, Batches]:
        return 0, self._batches(piece * _FRAME_PIECE, selection)

    def _batches(self, first: int, selection: Selection) -> Batches:
        names = {part.alias: part.column for part in selection.hashed}
        names |= {name: name for name in selection.computed}
        rows = self.table.slice(first, _FRAME_PIECE)
        for batch in pa.table({x: rows[name] for x, name in names.items()}).to_batches():
            yield first, pa.RecordBatch.from_arrays(list(map(_plain, batch.columns)), list(names))
            first += batch.num_rows

    def signature(self) -> None:
        return None


def _plain(array: pa.Array) -> pa.Array:
    """Few of Arrow's kernels take view types, which polars uses."""
    if pa.types.is_dictionary(array.type):
        return pa.DictionaryArray.from_arrays(array.indices, _plain(array.dictionary))
    views = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    return array.cast(views[str(array.type)]) if str(array.type) in views else array
