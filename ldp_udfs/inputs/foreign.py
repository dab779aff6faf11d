"""Tables that other libraries read in process: Arrow streams, Delta and Iceberg."""

import importlib.util
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any
from urllib.parse import unquote
from weakref import WeakKeyDictionary

import pyarrow as pa

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.columns import is_padded
from ldp_udfs.inputs.dataset import (
    ROWS_A_PART,
    Batches,
    Origins,
    Part,
    ReadableDataset,
    Version,
    batch_of,
    memory_of,
    origins_of_files,
    origins_of_folders,
    version_of,
)
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.inputs.source import Source
from ldp_udfs.inputs.spelling import ColumnProfile, profile_array
from ldp_udfs.keys.arrow import type_of
from ldp_udfs.storage.paths import is_absolute

LIBRARIES = {"delta": "deltalake", "iceberg": "pyiceberg"}
_READ: WeakKeyDictionary[pa.RecordBatchReader, pa.Table] = WeakKeyDictionary()


def _batches(table: pa.Table, first: int, selection: Selection) -> Batches:
    names = {part.alias: part.column for part in selection.hashed}
    names |= {name: name for name in selection.computed}
    rows = table.slice(first, ROWS_A_PART)
    for batch in rows.to_batches():
        yield first, batch_of({x: _plain(batch[name]) for x, name in names.items()}, len(batch))
        first += batch.num_rows


def _plain(array: pa.Array) -> pa.Array:
    """Few of Arrow's kernels take view types, which polars uses."""
    if pa.types.is_dictionary(array.type):
        return pa.DictionaryArray.from_arrays(array.indices, _plain(array.dictionary))
    views = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    return array.cast(views[str(array.type)]) if str(array.type) in views else array


class ArrowDataset(ReadableDataset):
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
        self.padded = tuple(field.name for field in schema if is_padded(field))

    @classmethod
    def of(cls, table: pa.Table, label: str) -> "ArrowDataset":
        memory = frozenset(span for column in table.columns for span in memory_of(column))
        sources = Origins(frozenset([f"frame {id(table)}"]), memory=memory)
        return cls(label, table.schema, table.select, sources)

    @property
    def origins(self) -> Origins:
        return self._origins

    @property
    def unknown_source(self) -> bool:
        return not self._origins.folders

    @property
    def version(self) -> Version | None:
        return None if self.unknown_source else version_of(filter(is_absolute, self._origins.names))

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

    def parts(self, selection: Selection) -> list[Part]:
        for name in selection.columns:
            if b"__COLLATIONS" in (self._schema.field(name).metadata or {}):
                raise InputError(
                    f"Column {name!r} of {self.label} matches by its collation, and keys match by "
                    "their bytes. Pass it as a DataFrame, with COLLATE UTF8_BINARY."
                )
        rows = self._rows(selection.columns or self.columns[:1])
        firsts = range(0, len(rows), ROWS_A_PART)
        return [Part(partial(_batches, rows, first, selection)) for first in firsts]


@contextmanager
def _reading(label: str, reader: str, cure: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, InputError):
        raise
    except Exception as error:
        if isinstance(error, FileNotFoundError) or re.search("not found|No such file", str(error)):
            raise InputError(
                f"A file of {label} is missing. Restore it, or name the table where it was written."
            ) from None
        raise InputError(
            f"{reader} cannot read {label} ({type(error).__name__}). Its message is withheld, "
            f"since it may quote a key. {cure}"
        ) from None


def is_stream(table: object) -> bool:
    return hasattr(table, "__arrow_c_stream__")


def open_stream(table: Any, label: str) -> ArrowDataset:
    """It is read at once and kept, since a stream may end after one pass or change its order."""
    package, is_reader = type(table).__module__.partition(".")[0], not hasattr(table, "__len__")
    with _reading(label, "Arrow", "Try pyarrow.table() on it to see the cause."):
        if isinstance(table, pa.RecordBatchReader):
            if table not in _READ:
                _READ[table] = pa.table({})  # if reading fails, what is left is not the table
                _READ[table] = table.read_all()
            rows = _READ[table]
        elif package == "polars" and int(pa.__version__.partition(".")[0]) < 18:
            rows = table.to_arrow()  # its stream has view types, which older pyarrow cannot cast
        else:
            rows = pa.table(table)
        # A DuckDB relation goes on from where it was last fetched.
        partly_read = not is_reader and len(table) != len(rows)
    if partly_read or (is_reader and not len(rows)):
        raise InputError(
            f"{label} is a stream that may have been read already, so rows would be missing. Open "
            "it anew, or pass a table, as from read_all()."
        )
    return ArrowDataset.of(rows, label)


def can_open(source: Source) -> bool:
    library = LIBRARIES.get(source.format)
    return library is not None and importlib.util.find_spec(library) is not None


def _delta(source: Source) -> tuple[pa.Schema, Any, Origins]:
    from deltalake import DeltaTable

    table = DeltaTable(source.location)
    schema = pa.schema(table.schema().to_arrow())
    return (
        schema,
        lambda columns: pa.table(table.scan(columns)),
        origins_of_files(map(unquote, table.file_uris())),
    )


def _iceberg(source: Source) -> tuple[pa.Schema, Any, Origins]:
    from pyiceberg.table import StaticTable

    table = StaticTable.from_metadata(source.location)
    # Such files may be Spark's, whose far timestamps pyiceberg reads wrongly.
    if "schema.name-mapping.default" in table.properties:
        raise InputError(
            f"{source.path} has adopted files that were not written for Iceberg. Read it with a "
            "Spark that has the iceberg package, or rewrite it as a new table."
        )

    def load(columns: list[str]) -> pa.Table:
        return table.scan(selected_fields=tuple(columns)).to_arrow()

    # A copy of the folder still names the files of the original.
    files = origins_of_files(task.file.file_path for task in table.scan().plan_files())
    return table.schema().as_arrow(), load, files | origins_of_folders([table.location()])


def open_table(source: Source) -> ArrowDataset:
    """The live rows of a table with a log, all from the version that is current now."""
    library = LIBRARIES[source.format]
    cure = f"Upgrade {library} and pyarrow, or use a Spark that has the {source.format} package."
    with _reading(source.path, library, cure):
        schema, read, sources = (_delta if source.format == "delta" else _iceberg)(source)

    def load(columns: list[str]) -> pa.Table:
        with _reading(source.path, library, cure):
            return read(columns)

    return ArrowDataset(source.path, schema, load, sources | origins_of_folders([source.root]))
