"""Inputs that have been opened but not read: their columns, and where their rows come from."""

import os
import re
import typing
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import pyarrow as pa

from ldp_udfs.inputs.columns import resolve_column
from ldp_udfs.inputs.listing import FileEntry
from ldp_udfs.inputs.source import Source
from ldp_udfs.inputs.spelling import spelling_of_type, spelling_of_values
from ldp_udfs.local.readers import FileReader, FrameReader
from ldp_udfs.local.table import LocalTable
from ldp_udfs.methods.selection import Selection

_HEAD_ROWS = 200


class Dataset(typing.Protocol):
    """An input, on either engine."""

    label: str
    columns: tuple[str, ...]
    needs_spark: bool
    files: tuple[FileEntry, ...]  # those that this package listed

    @property
    def origins(self) -> frozenset[str]:
        """Its files and source relations. Inputs that share one may share rows."""

    def same_as(self, other: "Dataset") -> bool:
        """Whether the two certainly hold the very same rows."""

    def resolve(self, name: str) -> str:
        """The column that a user means by `name`."""

    def spelling(self, column: str) -> str | None: ...

    def doubts(self, columns: list[str]) -> list[str]:
        """What detection is unsure of. It comes from raw data, so no result may hold it."""


def file_identity(path: str) -> str:
    """One name for a file, however it is reached."""
    local = re.sub(r"^file:(//)?", "", path)
    return os.path.realpath(local) if os.path.isabs(local) else path


class FileDataset:
    """Files that this package's reader reads. They are `local` if Python can open them."""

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

    needs_spark = False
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
        head: Sequence[object] = self._frame[column].iloc[:_HEAD_ROWS].dropna()
        with suppress(pa.ArrowException, OverflowError, TypeError, ValueError):
            texts = [value for value in head if isinstance(value, str)]
            return spelling_of_values(texts) if texts else spelling_of_type(pa.array(head).type)
        return None

    def doubts(self, columns: list[str]) -> list[str]:
        return []

    def table(self, selection: Selection) -> LocalTable:
        return LocalTable(FrameReader(self._frame), selection)
