"""Exact counts on Spark: of a public table, or of a join for an answer that is not private."""

from collections.abc import Sequence

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.graph import contract
from ldp_udfs.engines.spark.columns import where
from ldp_udfs.engines.spark.session import arrow_transfer
from ldp_udfs.engines.spark.table import SparkTable


def _rows(table: SparkTable) -> Column:
    return F.max(F.lit(1)) if table.selection.measure.distinct else F.count("*")


def public_counts(table: SparkTable, names: list[str], most: int) -> pd.DataFrame:
    """Rows and clamped sums by key, on the driver: for up to `most` keys, and one more."""
    selection, value = table.selection, F.lit(0.0)
    if bounds := selection.measure.bounds:
        value = F.least(F.greatest(F.col("v"), F.lit(bounds[0])), F.lit(bounds[1]))
    with table.job(), arrow_transfer(table.spark):
        rows = where(table.prepared(), f"k0 != {BLANK}").groupBy(*selection.fingerprinted)
        counts = rows.agg(_rows(table), F.sum(value)).toDF(*names, "n", "total")
        found: pd.DataFrame = counts.limit(most + 1).toPandas()
    return found.astype(dict.fromkeys([*names, "n"], "int64") | {"total": "float64"})


def _counts(table: SparkTable, names: list[str]) -> DataFrame:
    # One to one on 64 bits. It keeps Spark 3.5.0 from pushing the join's NULL test to the source.
    keys = [
        (F.xxhash64(key) if index < len(table.selection.keys) else F.col(key)).alias(name)
        for index, (key, name) in enumerate(zip(table.selection.fingerprinted, names, strict=True))
    ]
    value = F.col("v") if table.selection.value else F.lit(0.0)
    # A join of many tables can pass 2^63 rows.
    count = _rows(table).cast("decimal(38, 0)")
    rows = where(table.prepared(), f"k0 != {BLANK}")
    return rows.groupBy(*keys).agg(count.alias("n"), F.sum(value).alias("total"))


def _join(left: DataFrame, right: DataFrame, on: list[str], by: list[str]) -> DataFrame:
    both = left.join(right.withColumnsRenamed({"n": "other_n", "total": "other_total"}), on)
    count = F.col("n") * F.col("other_n")
    total = F.col("total") * F.col("other_n") + F.col("n") * F.col("other_total")
    return both.groupBy(*by).agg(F.sum(count).alias("n"), F.sum(total).alias("total"))


def exact(tables: Sequence[SparkTable], names: Sequence[list[str]]) -> pd.DataFrame:
    """The joined rows `n` and their `total` of any summed column, by the groups' fingerprints."""
    frames = [_counts(table, keys) for table, keys in zip(tables, names, strict=True)]
    with tables[0].job():
        whole = contract(list(zip(map(frozenset, names), frames, strict=True)), _join)
        return pd.DataFrame(whole.where("n IS NOT NULL").collect(), columns=whole.columns)
