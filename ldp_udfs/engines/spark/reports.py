"""Counting reports in the JVM, with no Python UDF."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ldp_udfs.core.errors import InputError, guarded
from ldp_udfs.core.reported import Reported
from ldp_udfs.core.sketch import SAMPLED_IDS, Kind
from ldp_udfs.core.tally import Histogram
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


def _bytes_sql(type: T.DataType, kind: Kind) -> tuple[str, str]:
    text = "hex(c0)" if isinstance(type, T.BinaryType) else "upper(trim(CAST(c0 AS STRING)))"
    cell, period, id = (
        f"CAST(conv(substring({text}, {start}, {size}), 16, 10) AS BIGINT)"
        for start, size in ((19, 8), (27, 6), (33, 16))
    )
    old, new = (
        f"{text} RLIKE '^{wire.prefix(kind, version).hex().upper()}[0-9A-F]{{8}}{tail}'"
        f" AND length({text}) = {2 * wire.SIZES[version]}"
        for version, tail in ((1, ""), (2, "(0{6}|0[1-3][0-9A-F]{4})(?!0{16})[0-7][0-9A-F]{15}"))
    )
    place = f"CASE WHEN {old} THEN {cell} WHEN {new} THEN shiftleft({period}, 32) + {cell} END"
    return (
        f"IF({old} OR {new}, IF({cell} < {kind.cells}, {place}, NULL), NULL)",
        f"IF({new}, {id}, 0L)",
    )


def _report_sql(kinds: Sequence[T.DataType], kind: Kind, from_text: bool) -> tuple[str, str]:
    """From columns c0, c1, …: period · 2^32 + cell, or NULL for an invalid report; and its id."""
    if len(kinds) == 1:
        return _bytes_sql(kinds[0], kind)
    cleaned = "regexp_replace(trim(c{}), '[.]0+$', '')" if from_text else "c{}"
    j, column_, y = parts = [fingerprint_sql(cleaned.format(i), x) for i, x in enumerate(kinds)]
    valid = (
        f"{part} BETWEEN 0 AND {size - 1}" for part, size in zip(parts, kind.shape, strict=True)
    )
    cell = f"({j} * {kind.shape[1]} + {column_}) * {kind.shape[2]} + {y}"
    return f"IF({' AND '.join(valid)}, {cell}, NULL)", "0L"


def _cells(frame: DataFrame, names: Sequence[str], kind: Kind, from_text: bool) -> DataFrame:
    sql, id = _report_sql([frame.schema[name].dataType for name in names], kind, from_text)
    chosen = [column(name).alias(f"c{index}") for index, name in enumerate(names)]
    if _CORRUPT in frame.columns:
        chosen.append(column(_CORRUPT))
        sql = f"IF({_CORRUPT} IS NULL, {sql}, NULL)"
    rows = frame.select(*chosen).selectExpr(
        f"CAST(coalesce({sql}, -1) AS BIGINT) place", f"{id} id"
    )
    return rows.selectExpr("place", "IF(place < 0, 0L, id) AS id")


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


def _summed(reports: DataFrame, has_ids: bool) -> DataFrame:
    """For each place its `reports`, the `copies` of those and the `unnamed`; then the least ids."""
    if not has_ids:
        rows = reports.groupBy("place").count()
        return rows.selectExpr("place", "0L id", "count reports", "count copies", "count unnamed")
    once = reports.groupBy("id", F.expr("IF(id = 0, place, 0L)")).agg(
        F.min("place").alias("place"), F.count("*").alias("copies")
    )
    sums = (
        "sum(IF(id = 0, copies, 1)) reports",
        "sum(copies) copies",
        "sum(IF(id = 0, copies, 0))",
    )
    counts = once.groupBy("place").agg(F.lit(0).cast("long").alias("id"), *map(F.expr, sums))
    order = "row_number() OVER (PARTITION BY shiftright(place, 32) ORDER BY id) AS position"
    least = once.where("id != 0").selectExpr("*", order).where(f"position <= {SAMPLED_IDS}")
    # With `copies`, both halves have one plan below them, which Spark then runs once.
    return counts.union(least.selectExpr("place", "id", "0L", "copies", "0L"))


def count_reports(
    spark: SparkSession,
    source: Source | DataFrame,
    names: Sequence[str],
    kind: Kind,
    advance: Advance,
) -> Reported:
    whole_lines = {"spark.sql.csv.parser.columnPruning.enabled": "false"}
    with guarded(), arrow_transfer(spark), settings(spark, whole_lines), watch(spark, advance):
        rows = _summed(_all_cells(spark, source, names, kind), has_ids=len(names) == 1)
        found: Any = rows.toDF("place", "id", "reports", "copies", "unnamed").toPandas()
    found = found.astype("int64").sort_values(["id", "place"])
    counted, sampled = found[(found["place"] >= 0) & (found["id"] == 0)], found[found["id"] != 0]
    cells = {
        int(period): Histogram((x["place"] % 2**32).to_numpy(np.uint32), x["reports"].to_numpy())
        for period, x in counted.groupby(counted["place"] // 2**32)
    }
    ids = {int(x): y["id"].to_numpy() for x, y in sampled.groupby(sampled["place"] // 2**32)}
    totals = counted["copies"], counted["unnamed"], found["copies"][found["place"] < 0]
    return Reported(cells, ids, *(int(each.sum()) for each in totals))
