"""An input that is open but not read: its columns, and where its rows come from.

Inputs that may share rows split ε, so doubt counts as yes.
"""

import os
import re
import typing
from abc import abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ldp_udfs.inputs.columns import resolve_column
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.inputs.spelling import ColumnProfile
from ldp_udfs.storage.listing import FileEntry
from ldp_udfs.storage.local import inode
from ldp_udfs.storage.paths import file_identity

# Spark, Delta and Iceberg give each file a random name, which it keeps under any mount or copy.
_UNIQUE_NAME = re.compile(r"(/[^/=]+=[^/]*)*/[^/]*[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}[^/]*$")

Version = list[tuple[str, int]]
# Batches, each with the position of its first row. A key has its `KeyColumn.alias`.
Batches = Generator[tuple[int, pa.RecordBatch], None, None]
ROWS_A_PART = 1 << 18  # of a table in memory


@dataclass(frozen=True)
class Origins:
    """`names` of files, relations and objects; `folders` whose every file counts; and ranges of
    `memory`."""

    names: frozenset[str] = frozenset()
    folders: frozenset[str] = frozenset()
    memory: frozenset[tuple[int, int]] = frozenset()

    def __or__(self, other: "Origins") -> "Origins":
        return Origins(
            self.names | other.names, self.folders | other.folders, self.memory | other.memory
        )

    def _holds(self, other: "Origins") -> bool:
        folders = tuple(self.folders)
        return any(f"{path}/".startswith(folders) for path in other.names | other.folders)

    def meet(self, other: "Origins") -> bool:
        if self.names & other.names or self._holds(other) or other._holds(self):
            return True
        ends = [0, 0]
        spans = sorted((*span, side) for side, x in enumerate((self, other)) for span in x.memory)
        for start, end, side in spans:
            if start < ends[1 - side]:
                return True
            ends[side] = max(ends[side], end)
        return False


def origins_named(*names: str) -> Origins:
    return Origins(frozenset(names))


def origins_of_files(paths: Iterable[str]) -> Origins:
    names = set(map(file_identity, paths))
    for path in list(names):
        if unique := _UNIQUE_NAME.search(path):
            names.add(f"file {unique[0]}")
        with suppress(OSError):
            names.update(filter(None, [inode(os.stat(path))]))
    return origins_named(*names)


def origins_of_folders(paths: Iterable[str]) -> Origins:
    return Origins(folders=frozenset(f"{file_identity(path).rstrip('/')}/" for path in paths))


def table_folder(path: str) -> str:
    """What one table's files have in common, as far as their paths show it."""
    return re.sub(r"/[^/=]+=.*|/part-[^/]*$", "", _UNIQUE_NAME.sub("", path))


def version_of(paths: Iterable[str]) -> Version | None:
    """For files that another reader listed. One with a random name is never written again."""
    found = []
    for path in sorted(map(file_identity, paths)):
        if not (os.path.isfile(path) or _UNIQUE_NAME.search(path)):
            return None
        found.append((path, os.stat(path).st_mtime_ns if os.path.isfile(path) else 0))
    return found


class Dataset(typing.Protocol):
    """An input, on either engine."""

    label: str
    columns: tuple[str, ...]
    needs_spark: bool = False
    untyped: bool = False  # whether its format holds numbers as text
    files: tuple[FileEntry, ...] = ()  # those that this package listed
    columns_assumed: bool = False  # it shows no columns, and is taken to have those asked for
    is_list: bool = False  # whether it is known to have each key once

    @property
    def origins(self) -> Origins: ...

    @property
    def paths(self) -> list[str]:
        """The files that it is known to read."""
        return [file.path for file in self.files]

    @property
    def sources(self) -> list[Origins]:
        """Each table that it draws on."""
        return [self.origins]

    @property
    def unknown_source(self) -> bool:
        """Whether it has rows in memory, which might have come from anywhere."""
        return False

    @property
    def only_files(self) -> bool:
        """False if it draws on other rows beside those in its `paths`."""
        return True

    @property
    def relations(self) -> list[list[str]]:
        """For each table that it draws on: its name in Spark's catalogue, and its views' names."""
        return []

    @property
    def version(self) -> Version | None:
        """If it is just the rows of some files: their names, and when they last changed."""
        return sorted((file_identity(file.path), file.modified) for file in self.files)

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
        """What a column holds, in the words of `keys/scalar.py`."""

    def profile(self, column: str) -> ColumnProfile:
        """How its first values are written. That comes from raw data, so no result may hold it."""


@dataclass(frozen=True)
class Part:
    """Rows that one thread reads. `size` is relative, and `origin` numbers their file."""

    read: Callable[[], Batches]
    size: int = 1
    origin: int = 0


class ReadableDataset(Dataset):
    """An input that this process can read."""

    padded: tuple[str, ...] = ()  # its CHAR(n) columns
    signature: str | None = None  # tells it from other inputs, if that takes no reading

    @abstractmethod
    def parts(self, selection: Selection) -> list[Part]: ...


def batch_of(arrays: Mapping[str, pa.Array], rows: int) -> pa.RecordBatch:
    """It has its number of rows even if no column is read, as for COUNT(*) of one table."""
    return pa.RecordBatch.from_pydict(dict(arrays) or {"": pa.nulls(rows)})


def memory_of(values: Any) -> Iterator[tuple[int, int]]:
    """The memory of an Arrow, NumPy or pandas array, as far as its own rows reach."""
    # pandas has no public way to the memory of an extension array.
    held = (getattr(values, name, None) for name in ("_pa_array", "_ndarray", "_data"))
    values = next((each for each in held if each is not None), values)
    if isinstance(values, np.ndarray):
        if values.size:
            first = values.__array_interface__["data"][0]
            last = first + (len(values) - 1) * values.strides[0]
            yield min(first, last), max(first, last) + values.itemsize
        return
    for chunk in [values] if isinstance(values, pa.Array) else getattr(values, "chunks", ()):
        if len(chunk) and (buffer := next(iter(chunk.buffers()[1:]), None)):
            # Strings have an offset or a view for each row there.
            width = 16 if "_view" in str(chunk.type) else 8 if "large" in str(chunk.type) else 4
            with suppress(ValueError):
                width = chunk.type.bit_width / 8
            start = buffer.address + int(chunk.offset * width)
            yield start, start + max(int(len(chunk) * width), 1)
