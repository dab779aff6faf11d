"""Counting rows in the JVM, so that one vector goes to Python in place of them all.

A count-min sketch with one row, and a seed that makes its hash the identity, is a dense histogram.
Spark does not promise that, so each session is tried first, and each vector is checked.
"""

import math
import os
import re
from contextlib import suppress
from weakref import WeakKeyDictionary

import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from ldp_udfs.core.grain import ByCell, Grain
from ldp_udfs.core.hashing import signed
from ldp_udfs.methods.public import ByWeight
from ldp_udfs.spark.keys import BLANK_SQL, combine_sql
from ldp_udfs.spark.session import arrow_transfer, rdd_context, slots_of
from ldp_udfs.spark.tasks import dense_counts

_IDENTITY = 1_003_792_688
_FAN_IN = 32  # vectors that one task adds up
_MOST_NODES = 16  # Spark may give them all to one task, which holds a vector for each
_UNKNOWN_TASKS = _FAN_IN * _MOST_NODES
_COPIES = 8  # of its vector that a task may hold as it serialises it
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


def _setting(spark: SparkSession, name: str, default: str) -> str:
    return (spark.conf.get(f"spark.{name}", None) or default).strip().lower()


def _heap_of_a_task(spark: SparkSession) -> float:
    """In bytes. A session that hides its settings is managed, and has plenty."""
    with suppress(Exception):
        if local := re.fullmatch(r"local(\[(\d*).*)?", _setting(spark, "master", "")):
            heap, tasks = "driver", int(local[2] or (os.cpu_count() or 1 if local[1] else 1))
        else:
            heap, tasks = "executor", int(_setting(spark, "executor.cores", "4"))
        size, unit = re.findall(r"(\d+)([kmgt]?)", _setting(spark, f"{heap}.memory", "1g"))[0]
        return float(int(size) * 1024 ** "kmgt".index(unit or "m") * 1024 / tasks)
    return math.inf


def can_count(spark: SparkSession, grain: Grain) -> bool:
    return _COPIES * 8 * grain.size <= _heap_of_a_task(spark) and _works(spark)


def _most_tasks(spark: SparkSession) -> int:
    """Each task costs a vector however few rows it has, so small partitions share one."""
    with suppress(Exception):
        if rdd_context(spark) and _setting(spark, "dynamicAllocation.enabled", "") != "true":
            slots = slots_of(spark)
            return max(min(4 * slots, _UNKNOWN_TASKS), slots)
    return max(_UNKNOWN_TASKS, slots_of(spark))


def _placed(rows: DataFrame, grain: Grain) -> DataFrame:
    """`Grain.places`, as the one column `place`."""
    place = "0"
    for index, axis in enumerate(grain.axes):
        if isinstance(axis, ByWeight):
            key, name = combine_sql([f"k{x}" for x in axis.columns]), f"class{index}"
            table = pd.DataFrame({"key": axis.keys, "class": axis.classes.astype("int64")})
            with arrow_transfer(rows.sparkSession):
                classes = rows.sparkSession.createDataFrame(table, f"key{index} long, {name} long")
            # A left join keeps the rows that match nothing, which report too.
            rows = rows.join(F.broadcast(classes), F.expr(f"{key} = key{index}"), "left")
            digit = f"coalesce({name}, 0)"
        else:
            assert isinstance(axis, ByCell)
            seed = f"CAST('{signed(axis.seed)}' AS BIGINT)"
            digit = f"xxhash64({seed}, k{axis.column}) & {axis.width - 1}"
        place = f"({place}) * {axis.size} + ({digit})" if index else digit
    return rows.selectExpr(f"int(IF(k0 = {BLANK_SQL}, {grain.size - 1}L, {place})) AS place")


def vectors(rows: DataFrame, grain: Grain, spread: bool) -> DataFrame:
    """A few rows of one column `counts`, which add up to the counts of `rows` in each place.

    With `spread` there are enough of them to keep the executors busy. One is quicker to make.
    """
    spark = rows.sparkSession
    tasks = _most_tasks(spark)
    nodes = max(-(-tasks // _FAN_IN), min(slots_of(spark), _MOST_NODES) if spread else 1)
    placed, counts = _placed(rows, grain).coalesce(tasks), _histogram(grain.size).alias("counts")
    if nodes == 1:
        return placed.agg(counts)
    return placed.groupBy(F.spark_partition_id() % nodes).agg(counts).select("counts")
