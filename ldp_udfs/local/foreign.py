"""Tables that other libraries read in process: Arrow streams, Delta and Iceberg."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs import origins
from ldp_udfs.inputs.origins import Origins
from ldp_udfs.inputs.source import Source
from ldp_udfs.local.datasets import ArrowDataset

LIBRARIES = {"delta": "deltalake", "iceberg": "pyiceberg"}


@contextmanager
def _reading(label: str, reader: str, cure: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"{reader} cannot read {label} ({type(error).__name__}). Its message is withheld, "
            f"since it may quote a key. {cure}"
        ) from None


def is_stream(table: object) -> bool:
    return hasattr(table, "__arrow_c_stream__")


def open_stream(table: Any, label: str) -> ArrowDataset:
    """It is read at once and kept, since a stream may end after one pass or change its order."""
    package = type(table).__module__.partition(".")[0]
    with _reading(label, "Arrow", "Try pyarrow.table() on it to see the cause."):
        # The stream of polars has view types, which older pyarrow cannot cast.
        too_old = package == "polars" and int(pa.__version__.partition(".")[0]) < 18
        rows = table.to_arrow() if too_old else pa.table(table)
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
        origins.of_files(map(unquote, table.file_uris())),
    )


def _iceberg(source: Source) -> tuple[pa.Schema, Any, Origins]:
    from pyiceberg.table import StaticTable

    table = StaticTable.from_metadata(source.location)

    def load(columns: list[str]) -> pa.Table:
        return table.scan(selected_fields=tuple(columns)).to_arrow()

    # A copy of the folder still names the files of the original.
    files = origins.of_files(task.file.file_path for task in table.scan().plan_files())
    return table.schema().as_arrow(), load, files | origins.of_folders([table.location()])


def open_table(source: Source) -> ArrowDataset:
    """The live rows of a table with a log, all from the version that is current now."""
    library = LIBRARIES[source.format]
    cure = f"Upgrade {library} and pyarrow, or use a Spark that has the {source.format} package."
    with _reading(source.path, library, cure):
        schema, read, sources = (_delta if source.format == "delta" else _iceberg)(source)

    def load(columns: list[str]) -> pa.Table:
        with _reading(source.path, library, cure):
            return read(columns)

    return ArrowDataset(source.path, schema, load, sources | origins.of_folders([source.root]))
