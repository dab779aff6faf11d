"""Fixing rows that have no identity, so that two scans cut them into the same slices."""

import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from operator import methodcaller

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from ldp_udfs.core.errors import InputError
from ldp_udfs.spark import tasks
from ldp_udfs.spark.session import rdd_context
from ldp_udfs.spark.shipping import apply
from ldp_udfs.storage.spark import remove_folder

_PACKED = "origin long, data binary"
_TWO_COPIES = StorageLevel.DISK_ONLY_2  # so that one lost executor loses nothing


def _through_scratch(packed: DataFrame, scratch: str, cleanup: ExitStack) -> DataFrame:
    spark, folder = packed.sparkSession, f"{scratch.rstrip('/')}/ldpjoin-{uuid.uuid4().hex}"
    cleanup.callback(remove_folder, spark, folder)
    packed.write.parquet(folder)
    return spark.read.schema(_PACKED).parquet(folder)


def _through_rdd(packed: DataFrame, cleanup: ExitStack) -> DataFrame:
    """Spark 3.5 can replicate an RDD's checkpoint, but not a DataFrame's."""
    blocks = packed.rdd.map(tuple).persist(_TWO_COPIES)
    cleanup.callback(blocks.unpersist)
    blocks.localCheckpoint()
    blocks.count()
    return packed.sparkSession.createDataFrame(blocks, _PACKED, verifySchema=False)


def _checkpointer(spark: SparkSession) -> Callable[[DataFrame], DataFrame] | None:
    """How a session without RDDs pins rows. Older clients keep one copy, and take no level."""
    for levels in ({"storageLevel": _TWO_COPIES}, {}):
        with suppress(Exception):
            checkpoint = methodcaller("localCheckpoint", **levels)
            checkpoint(spark.range(1))
            return checkpoint
    return None


def can_pin(spark: SparkSession, scratch: str | None) -> bool:
    return bool(scratch or rdd_context(spark) or _checkpointer(spark))


def pin(rows: DataFrame, feed: tasks.Feed, scratch: str | None, cleanup: ExitStack) -> DataFrame:
    """`rows`, computed once and packed. If pinned rows are lost, a scan fails.

    `persist` would not do: Spark recomputes a lost block, perhaps in another order.
    """
    packed = apply(partial(tasks.pack, feed), rows, _PACKED)
    if scratch:
        return _through_scratch(packed, scratch, cleanup)
    if rdd_context(rows.sparkSession):
        return _through_rdd(packed, cleanup)
    if checkpoint := _checkpointer(rows.sparkSession):
        # Connect frees a checkpoint when its DataFrame is collected as garbage.
        return checkpoint(packed)
    raise InputError(
        "This session cannot pin rows, so it cannot keep the pilot apart from the rest. Name a "
        "stored, unique column with --row-id (row_id=), give a folder with --scratch (scratch=), "
        "or skip the pilot with a protocol file."
    )
