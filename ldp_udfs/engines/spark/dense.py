"""Counting rows in the JVM, so that a vector of counts goes to Python in place of them all.

A count-min sketch with one row, and a seed that makes its hash the identity, is a dense histogram.
Spark does not promise that, so each session is tried first, and each vector is checked.
"""

from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from ldp_udfs.core.hashing import signed
from ldp_udfs.core.projection import Projection
from ldp_udfs.engines.spark.feeds import Vectors, dense_counts
from ldp_udfs.engines.spark.session import arrow_transfer, rdd_context, slots_of
from ldp_udfs.keys.spark import BLANK_SQL, combine_sql

_IDENTITY = 1_003_792_688
_UNKNOWN_TASKS, _MOST_NODES = 512, 16
_MOST_PLACES = 2**20 + 1  # so a task holds 8 MB of counts at most
# Counting by slices takes nearly twice as long. But a task then copies only one at a time, so any
# heap will do, and many tasks can share the adding up.
_SLICE = 2**14
_UNSLICED_CORES = 8
_BYTES_A_PLACE = 100  # with room for the copies that Spark makes of a whole vector
_WORKS: WeakKeyDictionary[SparkSession, bool] = WeakKeyDictionary()


def _histogram(size: int) -> Column:
    return F.expr(f"count_min_sketch(place, {2 / (size - 0.5)!r}D, 0.25D, {_IDENTITY})")


def _works(spark: SparkSession) -> bool:
    if spark not in _WORKS:
        found = []
        with suppress(Exception):
            rows = spark.range(0, 6, 1, 1).selectExpr("int(id * id % 5) AS place")
            found = dense_counts(rows.agg(_histogram(5)).collect()[0][0], 5).tolist()
        _WORKS[spark] = found == [2, 2, 0, 0, 2]
    return _WORKS[spark]


def can_count(spark: SparkSession, projection: Projection) -> bool:
    return projection.size <= _MOST_PLACES and _works(spark)


def most_tasks(spark: SparkSession) -> int:
    """A task costs a vector however few rows it counts, so small partitions share one."""
    with suppress(Exception):
        dynamic = spark.conf.get("spark.dynamicAllocation.enabled", None) or ""
        if rdd_context(spark) and dynamic.strip().lower() != "true":
            slots = slots_of(spark)
            return max(min(4 * slots, _UNKNOWN_TASKS), slots)
    return max(_UNKNOWN_TASKS, slots_of(spark))


def _placed(rows: DataFrame, projection: Projection) -> DataFrame:
    """`Projection.places`, as the one column `place`."""
    place = "0"
    for index, table in enumerate(projection.tables):
        (classes, examples), slots = table.classes, table.filled
        keys = slots + table.first if table.keys is None else table.keys
        listed = pd.DataFrame({"key": keys, "class": classes[slots].astype("int64")})
        with arrow_transfer(rows.sparkSession):
            known = rows.sparkSession.createDataFrame(listed, f"key{index} long, class{index} long")
        # A left join keeps the rows that match nothing, which report too.
        key = combine_sql([f"k{column}" for column in table.columns])
        rows = rows.join(F.broadcast(known), F.expr(f"{key} = key{index}"), "left")
        place = f"({place}) * {len(examples)} + coalesce(class{index}, 0)"
    for cell in projection.cells or ():
        hashed = f"xxhash64(CAST('{signed(cell.seed)}' AS BIGINT), k{projection.kept[cell.column]})"
        place = f"({place}) * {cell.width} + ({hashed} & {cell.width - 1})"
    return rows.selectExpr(f"int(IF(k0 = {BLANK_SQL}, {projection.size - 1}L, {place})) AS place")


def _needs_slices(spark: SparkSession, size: int) -> bool:
    """Only a few cores do without, and only if Spark says that each has the memory."""
    with suppress(Exception):
        context: Any = rdd_context(spark)
        if most_tasks(spark) <= 4 * _UNSLICED_CORES:
            listed = context._jsc.sc().statusStore().executorList(True)
            executors = [listed.apply(index) for index in range(listed.size())]
            each_core = [
                x.memoryMetrics().get().totalOnHeapStorageMemory() / x.totalCores()
                for x in executors
                if x.totalCores()
            ]
            return bool(min(each_core, default=0) < _BYTES_A_PLACE * size)
    return True


def vectors(rows: DataFrame, projection: Projection, spread: bool) -> tuple[DataFrame, Vectors]:
    """Vectors of `counts` from a place `first`, which add up to the counts of `rows`.

    With `spread` they are in enough partitions to keep the executors busy, and else in one.
    """
    spark, size, places = rows.sparkSession, projection.size, _placed(rows, projection)
    nodes = min(slots_of(spark), _MOST_NODES) if spread else 1
    by = [F.spark_partition_id() % nodes] if spread else []
    if _needs_slices(spark, size):
        width = min(size, _SLICE)
        sliced = places.coalesce(most_tasks(spark)).selectExpr(
            f"place - place % {width} AS first", f"place % {width} AS place"
        )
        counted = sliced.groupBy("first", *by).agg(_histogram(width).alias("counts"))
        return counted.select("first", "counts").repartition(nodes), Vectors(size, width)
    counted = places.coalesce(slots_of(spark)).groupBy(*by).agg(_histogram(size).alias("counts"))
    counted = counted.selectExpr("0 AS first", "counts")
    return counted.repartition(nodes) if spread else counted, Vectors(size, size)
