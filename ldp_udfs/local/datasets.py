"""Inputs that have been opened but not read: their columns, and where their rows come from."""

import typing
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from ldp_udfs.inputs import origins
from ldp_udfs.inputs.columns import resolve_column
from ldp_udfs.inputs.key_types import is_padded, type_of
from ldp_udfs.inputs.listing import FileEntry
from ldp_udfs.inputs.origins import Origins
from ldp_udfs.inputs.profile import SAMPLE_ROWS, ColumnProfile, profile_array, profile_column
from ldp_udfs.inputs.source import Source
from ldp_udfs.local.readers import ArrowReader, FileReader, FrameReader
from ldp_udfs.local.table import LocalTable
from ldp_udfs.methods.selection import Selection


class Dataset(typing.Protocol):
    """An input, on either engine."""

    label: str
    columns: tuple[str, ...]
    needs_spark: bool = False
    files: tuple[FileEntry, ...] = ()  # those that this package listed

    @property
    def origins(self) -> Origins: ...

    @property
    def stable(self) -> bool:
        """Whether every scan certainly sees the same values."""
        return True

    def keeps(self, column: str) -> bool:
        """False if the column is known to be made up as the rows are read."""
        return True

    def stores(self, column: str) -> bool:
        """True if the column is known to follow from stored values."""
        return True

    def same_as(self, other: "Dataset") -> bool:
        """Whether the two certainly hold the very same rows, under the same names."""
        return self is other

    def resolve(self, name: str) -> str:
        """The column that a user means by `name`."""
        return resolve_column(name, self.columns, self.label)

    def types(self, column: str) -> set[str]:
        """What a column holds, in the words of `core/readings.py`."""

    def profile(self, column: str) -> ColumnProfile:
        """How its first values are written. That comes from raw data, so no result may hold it."""

    def doubts(self, columns: list[str]) -> list[str]:
        """What detection is unsure of. No result may hold that either."""
        return []


class FileDataset(Dataset):
    """Files that this package's reader reads. They are `local` if Python can open them."""

    def __init__(self, source: Source, local: bool = True) -> None:
        self.source, self.local, self.needs_spark = source, local, not local
        self.label, self.columns = source.path, source.columns
        self.files = source.files

    @cached_property
    def origins(self) -> Origins:
        return origins.of_files(file.path for file in self.source.files if file.size)

    @cached_property
    def _layout(self) -> set[object]:
        pieces = self.source.pieces()
        return {(origins.file_identity(x.file.path), x.file.partition, x.dialect) for x in pieces}

    def same_as(self, other: Dataset) -> bool:
        return isinstance(other, FileDataset) and self._layout == other._layout

    def resolve(self, name: str) -> str:
        return self.source.resolve(name)

    def types(self, column: str) -> set[str]:
        return self.source.types(column)

    def profile(self, column: str) -> ColumnProfile:
        return self.source.profile(column)

    def doubts(self, columns: list[str]) -> list[str]:
        return self.source.warnings(columns)

    def table(self, selection: Selection) -> LocalTable:
        return LocalTable(FileReader(self.source.pieces()), selection)


def _spans(values: Any) -> Iterator[tuple[int, int]]:
    """The memory of an Arrow column or of a NumPy array, as far as its own rows reach."""
    if isinstance(values, np.ndarray):
        if values.size:
            first = values.__array_interface__["data"][0]
            last = first + (len(values) - 1) * values.strides[0]
            yield min(first, last), max(first, last) + values.itemsize
        return
    for chunk in getattr(values, "chunks", ()):
        if len(chunk) and (buffer := next(iter(chunk.buffers()[1:]), None)):
            # Strings have an offset or a view for each row there.
            width = 16 if "_view" in str(chunk.type) else 8 if "large" in str(chunk.type) else 4
            with suppress(ValueError):
                width = chunk.type.bit_width / 8
            start = buffer.address + int(chunk.offset * width)
            yield start, start + max(int(len(chunk) * width), 1)


class FrameDataset(Dataset):
    """A pandas DataFrame."""

    def __init__(self, frame: Any, label: str) -> None:
        self.label, self.columns = label, tuple(map(str, frame.columns))
        self._original = frame  # keeps the id from being reused
        self._frame = frame.copy(deep=False)
        self._frame.columns = list(self.columns)

    @cached_property
    def origins(self) -> Origins:
        """Renaming or choosing columns keeps the index's identity, and a slice keeps the memory."""
        frame, memory = self._original, set[tuple[int, int]]()
        for _, column in frame.items():
            # pandas has no public way to the memory of an extension array.
            held = (
                getattr(column.array, name, None) for name in ("_pa_array", "_ndarray", "_data")
            )
            memory.update(_spans(next((x for x in held if x is not None), None)))
        index = getattr(frame.index, "_id", None) or frame
        return Origins(frozenset([f"frame {id(index)}"]), memory=frozenset(memory))

    def same_as(self, other: Dataset) -> bool:
        return isinstance(other, FrameDataset) and self._original is other._original

    def types(self, column: str) -> set[str]:
        from ldp_udfs.local.frames import column_type

        return set(filter(None, [column_type(self._frame[column])]))

    def profile(self, column: str) -> ColumnProfile:
        from ldp_udfs.local.frames import column_type

        first = self._frame[column].iloc[:SAMPLE_ROWS]
        if (kind := column_type(first)) != "text":
            return ColumnProfile(kind)
        return profile_column(list(map(str, first.dropna().tolist())), (), empty_is_key=True)

    def table(self, selection: Selection) -> LocalTable:
        return LocalTable(FrameReader(self._frame), selection)


class ArrowDataset(Dataset):
    """Rows that another library reads. `load` gives some columns, in any order of rows."""

    def __init__(
        self,
        label: str,
        schema: pa.Schema,
        load: Callable[[list[str]], pa.Table],
        sources: Origins,
    ) -> None:
        self.label, self.columns = label, tuple(schema.names)
        self._schema, self._load, self._origins = schema, load, sources
        self._loaded = pa.table({})

    @classmethod
    def of(cls, table: pa.Table, label: str) -> "ArrowDataset":
        memory = frozenset(span for column in table.columns for span in _spans(column))
        sources = Origins(frozenset([f"frame {id(table)}"]), memory=memory)
        return cls(label, table.schema, table.select, sources)

    @property
    def origins(self) -> Origins:
        return self._origins

    def _rows(self, columns: Sequence[str]) -> pa.Table:
        if not set(columns) <= set(self._loaded.column_names):
            self._loaded = self._load(list(dict.fromkeys([*self._loaded.column_names, *columns])))
        return self._loaded

    def types(self, column: str) -> set[str]:
        field = self._schema.field(column)
        return set(filter(None, ["char" if is_padded(field) else type_of(field.type)]))

    def profile(self, column: str) -> ColumnProfile:
        if (kind := next(iter(self.types(column)), None)) != "text":
            return ColumnProfile(kind)
        return profile_array(self._rows([column])[column])

    def table(self, selection: Selection) -> LocalTable:
        padded = tuple(field.name for field in self._schema if is_padded(field))
        rows = ArrowReader(self._rows(selection.columns))
        return LocalTable(rows, replace(selection, padded=padded))
