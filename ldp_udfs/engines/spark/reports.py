"""Counting report files in the JVM, with no Python UDF."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from ldp_udfs.core.errors import InputError, guarded
from ldp_udfs.core.sketch import Kind
from ldp_udfs.core.tally import Tally
from ldp_udfs.engines.spark.datasets import load
from ldp_udfs.engines.spark.session import arrow_transfer, settings, watch
from ldp_udfs.formats import wire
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
    """The cell of a report in columns c0, c1, …, or NULL if it is not valid."""
    if len(kinds) == 1:
        text = (
            "hex(c0)" if isinstance(kinds[0], T.BinaryType) else "upper(trim(CAST(c0 AS STRING)))"
        )
        cell = f"CAST(conv(right({text}, 8), 16, 10) AS BIGINT)"
        whole = f"length({text}) = {2 * wire.REPORT_BYTES}"
        fits = f"{text} RLIKE '^{wire.prefix(kind).hex().upper()}[0-9A-F]{{8}}'"
        return f"IF({whole} AND {fits}, IF({cell} < {kind.cells}, {cell}, NULL), NULL)"
    cleaned = "regexp_replace(trim(c{}), '[.]0+$', '')" if from_text else "c{}"
    j, column_, y = parts = [fingerprint_sql(cleaned.format(i), x) for i, x in enumerate(kinds)]
    valid = (
        f"{part} BETWEEN 0 AND {size - 1}" for part, size in zip(parts, kind.shape, strict=True)
    )
    cell = f"({j} * {kind.shape[1]} + {column_}) * {kind.shape[2]} + {y}"
    return f"IF({' AND '.join(valid)}, {cell}, NULL)"


def _cells(frame: DataFrame, names: Sequence[str], kind: Kind, from_text: bool) -> DataFrame:
    sql = _cell_sql([frame.schema[name].dataType for name in names], kind, from_text)
    chosen = [column(name).alias(f"c{index}") for index, name in enumerate(names)]
    if _CORRUPT in frame.columns:
        chosen.append(column(_CORRUPT))
        sql = f"IF({_CORRUPT} IS NULL, {sql}, NULL)"
    return frame.select(*chosen).selectExpr(f"CAST(coalesce({sql}, -1) AS INT) AS cell")


def _all_cells(spark: SparkSession, source: Source, names: Sequence[str], kind: Kind) -> DataFrame:
    if not source.pieces() or source.format in ("parquet", "orc"):
        frame = load(spark, source)
        return _cells(
            frame, [resolve_column(x, frame.columns, source.path) for x in names], kind, False
        )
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


def kind_notes(spark: SparkSession, source: Source) -> list[str | None]:
    """The distinct values in the kind column of a table with a log. None stands for no value."""
    frame = load(spark, source)
    if KIND_COLUMN not in frame.columns:
        return [None]
    with guarded():
        return [row[0] for row in frame.select(KIND_COLUMN).distinct().limit(100).collect()]


def count_files(
    spark: SparkSession, source: Source, names: Sequence[str], kind: Kind, advance: Advance
) -> tuple[Tally, int]:
    """The valid reports, and the number of others."""
    whole_lines = {"spark.sql.csv.parser.columnPruning.enabled": "false"}
    with guarded(), arrow_transfer(spark), settings(spark, whole_lines), watch(spark, advance):
        found: Any = _all_cells(spark, source, names, kind).groupBy("cell").count().toPandas()
    counts = np.zeros(kind.cells + 1, np.int64)
    counts[found["cell"].to_numpy(np.int64)] = found["count"].to_numpy(np.int64)
    tally = Tally(kind.cells)
    tally.add_counts(counts[:-1])
    return tally, int(counts[-1])
