"""Summing partial sketches in a tree, so that the driver receives only a few."""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ldp_udfs.core.tally import Tally
from ldp_udfs.spark import tasks
from ldp_udfs.spark.session import any_pandas, rdd_context
from ldp_udfs.spark.shipping import shipped

PARTIALS = "node long, partial binary"
_BYTES_PER_NODE = 128 << 20


def apply(udf: Callable[[tasks.Frames], tasks.Frames], rows: DataFrame, schema: str) -> DataFrame:
    """`mapInPandas` with one of the functions in `tasks`."""
    call = shipped(partial(tasks.discreetly, udf))
    with any_pandas():
        return rows.mapInPandas(lambda frames: call(frames), schema)


def _fan_in(size: int) -> int:
    """How many partials one node may take, at four bytes a cell."""
    return min(max(_BYTES_PER_NODE // (4 * size), 2), 64)


def _by_rdd(partials: DataFrame, size: int) -> list[bytes]:
    leaves = partials.rdd.map(itemgetter(1))
    depth = math.ceil(math.log(max(leaves.getNumPartitions(), 2), _fan_in(size)))
    add = shipped(partial(tasks.add, size))
    return [leaves.treeAggregate(b"", add, add, depth)]


def _by_dataframe(partials: DataFrame, size: int) -> list[bytes]:
    # The number of leaves is unknown without RDDs, so the tree has a fixed width at each level.
    fan_in = _fan_in(size)
    for width in (fan_in**2, fan_in) if fan_in < 64 else (fan_in,):
        # With no number of partitions given, Spark runs no task for an empty node.
        nodes = partials.repartition(F.col("node") % width)
        partials = apply(partial(tasks.add_neighbours, size), nodes, PARTIALS)
    return [row.partial for row in partials.collect()]


def merge(partials: DataFrame, size: int) -> Tally:
    """The sum of a DataFrame of partial sketches with `size` cells. This is its only action."""
    tree = _by_rdd if rdd_context(partials.sparkSession) else _by_dataframe
    tally = Tally(size)
    for data in filter(None, tree(partials, size)):
        tally.add_bytes(bytes(data))
    return tally
