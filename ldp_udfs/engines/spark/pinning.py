"""Keeping what is left of a table after its first slice, so that no row reports twice."""

import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from operator import methodcaller
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame, Observation, SparkSession
from pyspark.sql import functions as F

from ldp_udfs.core.errors import InputError, guarded
from ldp_udfs.engines.spark.session import rdd_context, slots_of
from ldp_udfs.storage.spark import file_system_of

_Pinner = Callable[[DataFrame], DataFrame]

_TWO_COPIES = StorageLevel.DISK_ONLY_2  # so that one lost executor loses nothing


def _through_scratch(rows: DataFrame, scratch: str, cleanup: ExitStack) -> DataFrame:
    spark, folder = rows.sparkSession, f"{scratch.rstrip('/')}/ldpjoin-{uuid.uuid4().hex}"
    cleanup.callback(file_system_of(spark).remove, folder)
    rows.observe(written := Observation(), F.count("*").alias("rows")).write.parquet(folder)
    pinned = spark.read.schema(rows.schema).parquet(folder)
    # Spark's write succeeds even if each executor has put its files on a disk of its own.
    if pinned.count() != written.get["rows"]:
        raise InputError(
            f"The executors do not share the folder {scratch}, so rows that are kept there go "
            "missing. Give --scratch a folder or URI that all machines share, or leave it out."
        )
    return pinned


def _through_rdd(rows: DataFrame, cleanup: ExitStack) -> DataFrame:
    """Spark 3.5 can replicate an RDD's checkpoint, but not a DataFrame's. The next job fills it."""
    spark: Any = rows.sparkSession
    level = spark.sparkContext._getJavaStorageLevel(_TWO_COPIES)
    blocks = rows._jdf.javaRDD().persist(level)
    cleanup.callback(blocks.unpersist, False)
    blocks.rdd().localCheckpoint()
    return DataFrame(spark._jsparkSession.createDataFrame(blocks, rows._jdf.schema()), spark)


def _checkpointer(spark: SparkSession) -> _Pinner | None:
    """How a session without RDDs pins rows. Older clients keep one copy, and take no level."""
    for levels in ({"storageLevel": _TWO_COPIES}, {}):
        with suppress(Exception):
            checkpoint = methodcaller("localCheckpoint", **levels)
            checkpoint(spark.range(1))
            return checkpoint
    return None


def pinner(spark: SparkSession, scratch: str | None, cleanup: ExitStack) -> _Pinner | None:
    """What computes a DataFrame once, if anything here can. If its rows are lost, a job fails.

    `persist` would not do: Spark recomputes a lost block, and the coins would fall otherwise.
    """
    if scratch:
        with guarded():  # A trial, before any ε is spent or any row is left on an executor.
            _through_scratch(spark.range(0, tasks := slots_of(spark), 1, tasks), scratch, cleanup)
        return lambda rows: _through_scratch(rows, scratch, cleanup)
    if rdd_context(spark):
        return lambda rows: _through_rdd(rows, cleanup)
    # Connect frees a checkpoint when its DataFrame is collected as garbage.
    return _checkpointer(spark)
