"""Counting reports on Spark."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from ldp_udfs.core.errors import InputError, guarded
from ldp_udfs.core.reported import Reported
from ldp_udfs.core.sketch import Kind
from ldp_udfs.core.tally import Histogram
from ldp_udfs.engines.spark import report_tasks
from ldp_udfs.engines.spark.datasets import load
from ldp_udfs.engines.spark.report_tasks import SUMS
from ldp_udfs.engines.spark.session import arrow_transfer, settings, watch
from ldp_udfs.engines.spark.shipping import apply, buckets_for
from ldp_udfs.engines.spark.table import batching_for
from ldp_udfs.engines.spark.tasks import PACKED
from ldp_udfs.formats.batches import KIND_COLUMN
from ldp_udfs.inputs.columns import resolve_column
from ldp_udfs.inputs.source import Source
from ldp_udfs.inputs.text.records import Dialect
from ldp_udfs.keys.spark import column, fingerprint_sql
from ldp_udfs.methods.roles import Advance
from ldp_udfs.storage.paths import escaped_uri

_CORRUPT = "ldpjoin_malformed"


def jvm_can_read(source: Source) -> bool:
    """Whether Spark's own text readers see the same rows as this package's."""
    return source.format != "feather" and all(
        piece.dialect is None
        or (
            piece.dialect.encoding in ("utf-8", "utf-8-sig", "ascii")
            and piece.dialect.delimiter != " "
            and piece.dialect.data_line == 1 + piece.dialect.header
            and not piece.dialect.comment
            and not piece.dialect.array
        )
        for piece in source.pieces()
    )


def _read_text(
    spark: SparkSession, dialect: Dialect, paths: list[str], names: list[str]
) -> DataFrame:
    if not dialect.delimiter:
        fields = [T.StructField(name, T.StringType()) for name in names]
        return spark.read.schema(T.StructType(fields)).json(paths)
    # Spark counts a line's fields only if it parses them all.
    fields = [T.StructField(name, T.StringType()) for name in (*dialect.names, _CORRUPT)]
    return spark.read.schema(T.StructType(fields)).csv(
        paths,
        sep=dialect.delimiter,
        header=dialect.header,
        quote=dialect.quote,
        columnNameOfCorruptRecord=_CORRUPT,
    )


def _cell_sql(kinds: Sequence[T.DataType], kind: Kind, from_text: bool) -> str:
    """The cell of a report in the columns c0, c1 and c2, or −1 if it is not valid."""
    cleaned = "regexp_replace(trim(c{}), '[.]0+$', '')" if from_text else "c{}"
    j, column_, y = parts = [fingerprint_sql(cleaned.format(i), x) for i, x in enumerate(kinds)]
    valid = (
        f"{part} BETWEEN 0 AND {size - 1}" for part, size in zip(parts, kind.shape, strict=True)
    )
    cell = f"({j} * {kind.shape[1]} + {column_}) * {kind.shape[2]} + {y}"
    return f"IF({' AND '.join(valid)}, CAST({cell} AS INT), -1)"


def _cells(frame: DataFrame, names: Sequence[str], kind: Kind, from_text: bool) -> DataFrame:
    """One column: a report's cell, or else its bytes or their hex, which is NULL if malformed."""
    kinds, malformed = [frame.schema[name].dataType for name in names], "-1"
    if len(names) > 1:
        sql = _cell_sql(kinds, kind, from_text)
    else:
        sql, malformed = "c0" if kinds == [T.BinaryType()] else "trim(CAST(c0 AS STRING))", "NULL"
    chosen = [column(name).alias(f"c{index}") for index, name in enumerate(names)]
    if _CORRUPT in frame.columns:
        chosen.append(column(_CORRUPT))
        sql = f"IF({_CORRUPT} IS NULL, {sql}, {malformed})"
    return frame.select(*chosen).selectExpr(f"{sql} AS cell")


def _all_cells(
    spark: SparkSession, source: Source | DataFrame, names: Sequence[str], kind: Kind
) -> DataFrame:
    if not isinstance(source, Source):
        return _cells(source, names, kind, False)
    if not source.pieces() or source.format in ("parquet", "orc"):
        frame = load(spark, source)
        own = [resolve_column(x, frame.columns, source.path) for x in names]
        return _cells(frame, own, kind, False)
    if not jvm_can_read(source):
        raise InputError(
            f"Spark reads reports as plain UTF-8 CSV or JSON Lines, and {source.path} is written "
            "otherwise. Use --engine local, or convert it."
        )
    groups = defaultdict(list)
    for piece in source.pieces():
        groups[piece.dialect].append(escaped_uri(piece.file.path))
    frames = []
    for dialect, paths in groups.items():
        assert dialect is not None
        own = [resolve_column(name, dialect.names, source.path) for name in names]
        frames.append(_cells(_read_text(spark, dialect, paths, own), own, kind, True))
    return reduce(lambda left, right: left.union(right), frames)


def kind_notes(frame: DataFrame) -> list[str | None]:
    """The distinct values in the kind column. None stands for no value."""
    if KIND_COLUMN not in frame.columns:
        return [None]
    with guarded():
        return [row[0] for row in frame.select(KIND_COLUMN).distinct().limit(100).collect()]


def _of_cells(cells: DataFrame, kind: Kind) -> Reported:
    """In the JVM, with no Python UDF."""
    with arrow_transfer(cells.sparkSession):
        found: Any = cells.groupBy("cell").count().toPandas()
    counts = np.zeros(kind.cells + 1, np.int64)
    counts[found["cell"].to_numpy(np.int64)] = found["count"].to_numpy(np.int64)
    valid = int(counts[:-1].sum())
    return Reported(
        {0: Histogram.of(counts[:-1])} if valid else {}, {}, valid, valid, int(counts[-1])
    )


def _of_bytes(reports: DataFrame, kind: Kind) -> Reported:
    spark = reports.sparkSession
    with settings(spark, batching_for(reports)):
        packs = apply(partial(report_tasks.pack, kind, buckets_for(spark)), reports, PACKED, True)
        sums = apply(partial(report_tasks.count, kind), packs.repartition("bucket"), SUMS)
        sums = apply(partial(report_tasks.add, kind), sums.repartition("period"), SUMS)
        return report_tasks.gathered(kind, sums.collect())


def count_reports(
    spark: SparkSession,
    source: Source | DataFrame,
    names: Sequence[str],
    kind: Kind,
    advance: Advance,
) -> Reported:
    whole_lines = {"spark.sql.csv.parser.columnPruning.enabled": "false"}
    with guarded(), settings(spark, whole_lines), watch(spark, advance):
        reports = _all_cells(spark, source, names, kind)
        return (_of_cells if len(names) > 1 else _of_bytes)(reports, kind)
