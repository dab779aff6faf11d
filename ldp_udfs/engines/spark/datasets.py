"""Inputs as the Spark engine opens them, and the route that each takes."""

import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, partial

import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from ldp_udfs.core.errors import InputError, cause_of, guarded
from ldp_udfs.engines.local.table import LocalTable
from ldp_udfs.engines.spark import lineage
from ldp_udfs.engines.spark.columns import row_schema
from ldp_udfs.engines.spark.pieces import PieceTable, executors_see
from ldp_udfs.engines.spark.session import BATCH_ROWS, arrow_transfer, settings
from ldp_udfs.engines.spark.table import FrameTable, SparkTable
from ldp_udfs.expressions.tree import Node
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.dataset import (
    Dataset,
    Origins,
    ReadableDataset,
    Version,
    origins_named,
    origins_of_files,
    origins_of_folders,
    version_of,
)
from ldp_udfs.inputs.files import FileDataset
from ldp_udfs.inputs.formats import SPARK_READS
from ldp_udfs.inputs.selection import KeyColumn, Selection
from ldp_udfs.inputs.source import Source
from ldp_udfs.inputs.spelling import ColumnProfile
from ldp_udfs.keys.spark import type_of
from ldp_udfs.storage.listing import check_unchanged
from ldp_udfs.storage.paths import escaped_uri, qualified
from ldp_udfs.storage.spark import file_system_of

_PANDAS_PARTITION = 1 << 20


class SparkDataset(Dataset):
    """A DataFrame, given by the user or loaded from a path or the catalogue."""

    needs_spark = True

    def __init__(self, frame: DataFrame, label: str, source: Source | None = None) -> None:
        with guarded():
            streaming, self.columns = frame.isStreaming, tuple(frame.columns)
        if streaming:
            raise InputError(f"{label} is a stream. Pass a batch, for example in foreachBatch.")
        self.frame, self.label, self.source = frame, label, source
        self.files = source.files if source else ()

    def types(self, column: str) -> set[str]:
        return set(filter(None, [type_of(self.frame.schema[column])]))

    def profile(self, column: str) -> ColumnProfile:
        """The type alone: no raw value may come to the driver."""
        return ColumnProfile(type_of(self.frame.schema[column]))

    @cached_property
    def paths(self) -> list[str]:
        return lineage.input_files(self.frame)

    @cached_property
    def _branches(self) -> list[list[str]]:
        return lineage.branches(self.frame)

    @property
    def relations(self) -> list[list[str]]:
        return list(map(lineage.names_on, self._branches))

    @property
    def unknown_source(self) -> bool:
        in_memory = any(map(lineage.reads_memory, self._branches))
        return self.source is None and (in_memory or lineage.hides_files(self.frame))

    @property
    def only_files(self) -> bool:
        if self.source is not None:
            return True
        return all(map(lineage.reads_files, self._branches)) and not self.unknown_source

    @property
    def version(self) -> Version | None:
        if self.files:
            return super().version
        steps = [(x, 0) for x in map(lineage.chosen_by, self._branches) if x]
        # A filter that draws, or reads the clock, chooses other rows each time.
        if not self.only_files or (steps and not self.stable):
            return None
        return None if (files := version_of(self.paths)) is None else [*files, *steps]

    @property
    def sources(self) -> list[Origins]:
        several = lineage.sources(self.frame, self.paths) if len(self._branches) > 1 else []
        return several or [self.origins]

    @cached_property
    def origins(self) -> Origins:
        found = origins_of_files(self.paths) | lineage.origins(self.frame)
        root = origins_of_folders([self.source.root] if self.source and self.source.root else [])
        return found | root | origins_named(f"frame {id(self.frame)}")

    @cached_property
    def stable(self) -> bool:
        if self.source is not None:
            return True
        return lineage.is_deterministic(self.frame) and not lineage.is_drawn(
            self.frame, *self.columns
        )

    def keeps(self, column: str) -> bool:
        return self.source is not None or not lineage.is_drawn(self.frame, column)

    def stores(self, column: str) -> bool:
        return self.source is not None or lineage.is_stored(self.frame, column)

    def same_as(self, other: Dataset) -> bool:
        if not isinstance(other, SparkDataset) or not self.origins.meet(other.origins):
            return False
        if self.frame is other.frame:
            return True
        return self.paths == other.paths and lineage.same_rows(self.frame, other.frame)


def open_source(spark: SparkSession, source: Source) -> SparkDataset:
    return SparkDataset(load(spark, source), source.path, source)


def open_table(spark: SparkSession, name: str) -> SparkDataset:
    """A table or view in the catalogue. Spark parses `name` as an identifier, never as a query."""
    try:
        frame = spark.table(name)
        _ = frame.schema  # Connect resolves lazily
    except Exception as error:
        if (cause := cause_of(error)) in ("TABLE_OR_VIEW_NOT_FOUND", "PARSE_SYNTAX_ERROR"):
            raise InputError(
                f"The Spark catalogue has no table or view {name}. Check the name, or give a path."
            ) from None
        raise InputError(
            f"Spark cannot open the table {name} ({cause}). Check its name, your rights to it, and "
            "that the session has the package for its format."
        ) from None
    return SparkDataset(frame, name)


def _verifier(spark: SparkSession, source: Source, local: bool) -> Callable[[], None]:
    def verify() -> None:
        if local:
            for file in source.files:
                check_unchanged(file)
        elif not set(source.files) <= set(file_system_of(spark).files(source.path)):
            raise InputError(
                f"{source.path} changed after it was listed. Run again when it is idle."
            )

    return verify


def _frame_verifier(dataset: SparkDataset) -> Callable[[], None]:
    if not (source := dataset.source) or not source.files:
        return lambda: None
    return _verifier(dataset.frame.sparkSession, source, os.path.isabs(source.files[0].path))


def _from_memory(
    spark: SparkSession,
    dataset: ReadableDataset,
    selection: Selection,
    cleanup: ExitStack,
    scratch: str | None,
) -> SparkTable:
    """Fingerprint here, so that no key is lost in conversion: an int64 is its own fingerprint."""
    frame = pd.DataFrame(LocalTable.of(dataset, selection).columns())
    frame["id"] = range(len(frame))
    if selection.row_id:
        ids = Selection((("id", (selection.row_id,)),), public_filter=selection.public_filter)
        frame["id"] = LocalTable.of(dataset, ids).columns()["k0"]
    schema = row_schema(frame.columns)
    keys, groups, values = ([x for x in selection.row_columns if x[0] == kind] for kind in "kgv")
    plain = Selection(
        tuple((f"{index:03}", (name,)) for index, name in enumerate(keys)),
        terms=selection.terms,
        values=tuple(Node("column", value=name) for name in values),
        person=selection.person and "person",
        row_id="id",
        groups=tuple(map(KeyColumn, groups)),
    )
    # Left alone, Spark would put the rows into the query's plan, or cut them into tiny partitions.
    shipping = {
        "spark.sql.execution.arrow.localRelationThreshold": "0",
        BATCH_ROWS: str(_PANDAS_PARTITION),
    }
    with arrow_transfer(spark), settings(spark, shipping):
        return FrameTable(
            spark.createDataFrame(frame, schema), plain, lambda: None, cleanup, scratch
        )


def _check_names(selection: Selection, label: str) -> None:
    """Spark's readers get their schema through Hadoop's settings, which expand variables."""
    for name in selection.columns:
        if "${" in name:
            raise InputError(
                f"Spark may read the column {name!r} of {label} as all NULL, because of the ${{ in "
                "its name. Rename it, or give a path that Python can open and leave --direct on."
            )


def _from_files(
    spark: SparkSession,
    dataset: FileDataset,
    selection: Selection,
    cleanup: ExitStack,
    direct: bool,
    scratch: str | None,
) -> SparkTable:
    source, pieces = dataset.source, dataset.pieces()
    verify = _verifier(spark, source, dataset.local)
    own_reader = partial(PieceTable, spark, pieces, selection, verify, cleanup, scratch)
    if not dataset.local:
        return own_reader(fetch=True, splits=dataset.splits)
    seen = not pieces or executors_see(spark, pieces[0])
    # Only this package's reader knows text, --null-value, and stores that Spark cannot reach.
    own = source.format not in SPARK_READS or any(p.null_values or p.file.handle for p in pieces)
    if not seen and own:
        raise InputError(
            f"The executors cannot see {source.path}. Put it on storage that they share, or use "
            "--engine local."
        )
    # Spark gives some ORC columns other types than those that the keys' readings were chosen for.
    if seen and (direct or own or source.format == "orc"):
        return own_reader()
    try:
        frame = load(spark, source)
    except InputError:
        if not seen:
            raise
        return own_reader()
    _check_names(selection, source.path)
    return FrameTable(frame, selection, verify, cleanup, scratch, source.format == "parquet")


def bind(
    spark: SparkSession,
    dataset: Dataset,
    selection: Selection,
    cleanup: ExitStack,
    direct: bool = True,
    scratch: str | None = None,
) -> SparkTable:
    """The table that reports `selection` of `dataset` by the fastest route that is safe."""
    if isinstance(dataset, FileDataset):
        return _from_files(spark, dataset, selection, cleanup, direct, scratch)
    if isinstance(dataset, ReadableDataset):
        return _from_memory(spark, dataset, selection, cleanup, scratch)
    assert isinstance(dataset, SparkDataset)
    if dataset.paths or not dataset.unknown_source:
        _check_names(selection, dataset.label)
    positioned = dataset.source is not None and dataset.source.format == "parquet"
    if selection.person and not dataset.keeps(selection.person):
        raise InputError(
            f"Column {selection.person!r} of {dataset.label} may be numbered or drawn anew in each "
            "scan, so it cannot name a person. Save the table with that column first."
        )
    # A row with no person is known by its other columns, and must stay in one slice.
    if selection.person and not selection.holder and not all(map(dataset.keeps, selection.columns)):
        raise InputError(
            f"A column of {dataset.label} may be drawn anew in each scan, so with --user a row "
            "might report twice. Save the table first."
        )
    # An id that changes between two scans would let rows report twice.
    trusted = selection.row_id is None or dataset.stores(selection.row_id)
    verify = _frame_verifier(dataset)
    return FrameTable(dataset.frame, selection, verify, cleanup, scratch, positioned, trusted)


def _load_table(spark: SparkSession, source: Source) -> DataFrame:
    # A bare path that is not on this machine is on the cluster's default file system.
    location = qualified(source.location) if os.path.exists(source.root) else source.location
    try:
        frame = spark.read.format(source.format).load(location)
        _ = frame.schema  # Connect resolves lazily
    except Exception as error:
        cure = f"Add the {source.format} package to the session, or export the table as Parquet"
        if not re.search("DATA_SOURCE_NOT_FOUND|ClassNotFound|ailed to find", str(error)):
            cure = f"Spark says {cause_of(error)}. Check that its log is whole, or pass table:NAME"
        raise InputError(
            f"{source.path} is a {source.format} table, which this Spark cannot open. {cure}."
        ) from None
    return frame


def load(spark: SparkSession, source: Source) -> DataFrame:
    """A columnar table as Spark reads it, from exactly the files that were listed."""
    if not source.files:
        return _load_table(spark, source)
    files = [file for file in source.files if file.size]
    paths = [escaped_uri(file.path) for file in files]
    reader = spark.read.format(source.format).option("mergeSchema", True)
    partitions = {fold(name) for name, _ in files[0].partition}
    if partitions:
        folders = paths[0].replace("\\", "").split("/")[:-1]
        marked = [index for index, folder in enumerate(folders) if "=" in folder]
        reader = reader.option("basePath", "/".join(folders[: marked[-len(files[0].partition)]]))
    try:
        frame = reader.load(paths)
        fields = frame.schema.fields
        if not partitions:
            return frame
        # Inference would read the folder zip=007 as the number 7.
        as_text = [
            T.StructField(x.name, T.StringType()) if fold(x.name) in partitions else x
            for x in fields
        ]
        return reader.schema(T.StructType(as_text)).load(paths)
    except Exception as error:
        raise InputError(
            f"Spark cannot read {source.path} as one {source.format} table ({cause_of(error)}). "
            "Give its files the same types, and only those that Spark knows."
        ) from None
