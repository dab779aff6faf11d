"""The exact answer on Spark. It shuffles fingerprints, and is not private."""

from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ldp_udfs.core.graph import contract, numbered
from ldp_udfs.core.keys import BLANK
from ldp_udfs.spark.columns import where
from ldp_udfs.spark.table import SparkTable
from ldp_udfs.spark.tasks import key_columns


def _counts(table: SparkTable, names: list[str]) -> DataFrame:
    # One to one on 64 bits. It keeps Spark 3.5.0 from pushing the join's NULL test to the source.
    keys = [
        F.xxhash64(key).alias(name)
        for key, name in zip(key_columns(table.selection), names, strict=True)
    ]
    value = F.col("v") if table.selection.value else F.lit(0.0)
    # A join of many tables can pass 2^63 rows.
    count = F.count("*").cast("decimal(38, 0)")
    rows = where(table.prepared(), f"k0 != {BLANK}")
    return rows.groupBy(*keys).agg(count.alias("n"), F.sum(value).alias("total"))


def _join(left: DataFrame, right: DataFrame, on: list[str], by: list[str]) -> DataFrame:
    both = left.join(right.withColumnsRenamed({"n": "other_n", "total": "other_total"}), on)
    count = F.col("n") * F.col("other_n")
    total = F.col("total") * F.col("other_n") + F.col("n") * F.col("other_total")
    return both.groupBy(*by).agg(F.sum(count).alias("n"), F.sum(total).alias("total"))


def exact(tables: Sequence[SparkTable]) -> tuple[int, float]:
    """The number of joined rows, and the sum over them of the summed column, if any."""
    names = numbered([table.selection.names for table in tables])
    frames = [_counts(table, keys) for table, keys in zip(tables, names, strict=True)]
    with tables[0].job():
        row = contract(list(zip(map(frozenset, names), frames, strict=True)), _join).collect()[0]
    return int(row["n"] or 0), float(row["total"] or 0)
