"""Inputs that have been opened but not read: their columns, and where their rows come from."""

import os
import re
import typing
from functools import cached_property
from typing import Any

from ldp_udfs.inputs.columns import resolve_column
from ldp_udfs.inputs.listing import FileEntry
from ldp_udfs.inputs.source import Source
from ldp_udfs.local.readers import FileReader, FrameReader
from ldp_udfs.local.table import LocalTable
from ldp_udfs.methods.selection import Selection

_PANDAS_SPELLINGS = {
    "string": "text",
    "integer": "integer",
    "floating": "number",
    "decimal": "number",
    "boolean": "boolean",
    "date": "iso-date",
    "datetime": "timestamp",
    "datetime64": "timestamp",
}


class Dataset(typing.Protocol):
    """An input, on either engine."""

    label: str
    columns: tuple[str, ...]
    needs_spark: bool
    files: tuple[FileEntry, ...]  # those that this package listed

    @property
    def origins(self) -> frozenset[str]:
        """Its files and source relations. Inputs that share one may share rows."""

    @property
    def stable(self) -> bool:
        """Whether every scan certainly sees the same values."""

    def same_as(self, other: "Dataset") -> bool:
        """Whether the two certainly hold the very same rows."""

    def resolve(self, name: str) -> str:
        """The column that a user means by `name`."""

    def spelling(self, column: str) -> str | None: ...

    def doubts(self, columns: list[str]) -> list[str]:
        """What detection is unsure of. It comes from raw data, so no result may hold it."""


def file_identity(path: str) -> str:
    """One name for a file, however it is reached."""
    local = re.sub(r"^file:(//)?|^dbfs:(?=/Volumes/)", "", path)
    local = re.sub(r"^s3[an]:", "s3:", re.sub(r"^dbfs:/+", "/dbfs/", local))
    return os.path.realpath(local) if os.path.isabs(local) else local


class FileDataset:
    """Files that this package's reader reads. They are `local` if Python can open them."""

    stable = True

    def __init__(self, source: Source, local: bool = True) -> None:
        self.source, self.local, self.needs_spark = source, local, not local
        self.label, self.columns = source.path, source.columns
        self.files = source.files

    @cached_property
    def origins(self) -> frozenset[str]:
        return frozenset(file_identity(file.path) for file in self.source.files if file.size)

    def same_as(self, other: Dataset) -> bool:
        return isinstance(other, FileDataset) and self.origins == other.origins

    def resolve(self, name: str) -> str:
        return self.source.resolve(name)

    def spelling(self, column: str) -> str | None:
        return self.source.spelling(column)

    def doubts(self, columns: list[str]) -> list[str]:
        return self.source.warnings(columns)

    def table(self, selection: Selection) -> LocalTable:
        return LocalTable(FileReader(self.source.pieces()), selection)


class FrameDataset:
    """A pandas DataFrame."""

    needs_spark, stable = False, True
    files: tuple[FileEntry, ...] = ()

    def __init__(self, frame: Any, label: str) -> None:
        self.label, self.columns = label, tuple(map(str, frame.columns))
        self.origins = frozenset([f"frame {id(frame)}"])
        self._original = frame  # keeps the id from being reused
        self._frame = frame.copy(deep=False)
        self._frame.columns = list(self.columns)

    def same_as(self, other: Dataset) -> bool:
        return self.origins == other.origins

    def resolve(self, name: str) -> str:
        return resolve_column(name, self.columns, self.label)

    def spelling(self, column: str) -> str | None:
        from pandas.api.types import infer_dtype

        values = self._frame[column]
        return _PANDAS_SPELLINGS.get(infer_dtype(getattr(values.dtype, "categories", values)))

    def doubts(self, columns: list[str]) -> list[str]:
        return []

    def table(self, selection: Selection) -> LocalTable:
        return LocalTable(FrameReader(self._frame), selection)
