"""Running this package's functions on executors that may not have it, and merging in a tree."""

import hashlib
import io
import math
import pickle
import sys
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib import import_module, resources
from importlib.resources.abc import Traversable
from operator import itemgetter
from typing import Any

import numpy as np
from pyspark import RDD
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from ldp_udfs.core.tally import Tally
from ldp_udfs.engines.spark import tasks
from ldp_udfs.engines.spark.session import any_pandas, rdd_context, slots_of

PARTIALS = "node long, partial binary"
_BYTES_PER_NODE = 128 << 20
_UNUSED = ("carrierdata", "geodata", "shortdata", "tzdata")  # large parts of phonenumbers


def _sources(folder: Traversable, prefix: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            yield f"{prefix}/{entry.name}", entry.read_bytes()
        elif (entry / "__init__.py").is_file() and entry.name not in _UNUSED:
            yield from _sources(entry, f"{prefix}/{entry.name}")


@cache
def _archive(packages: tuple[str, ...]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, source in (x for y in packages for x in _sources(resources.files(y), y)):
            archive.writestr(zipfile.ZipInfo(name), source, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


class _Pickler(pickle.Pickler):
    """NumPy 2 pickles its values in a way that executors with an older NumPy cannot load."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray | np.generic):
            return NotImplemented
        return tasks.array_from, (value.tobytes(), value.dtype.str, value.shape)


def shipped(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as a closure that brings the package along, and changes nothing in the session.

    The closure may use no global of this module: Spark must unpickle it without the package.
    """
    _Pickler(pickled := io.BytesIO()).dump(function)
    # A run that matches phones has loaded their library by now.
    packages = tuple(name for name in ("ldp_udfs", "phonenumbers") if name in sys.modules)
    archive, payload = _archive(packages), pickled.getvalue()
    version = import_module("ldp_udfs").__version__
    digest = hashlib.sha256(archive).hexdigest()[:16]

    def call(*arguments: Any) -> Any:
        import importlib.util
        import os
        import pickle
        import sys
        import tempfile

        if not all(map(importlib.util.find_spec, packages)):
            # Spark removes its own folders when the application ends.
            own = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0]
            folder = tempfile.mkdtemp(dir=own if os.access(own, os.W_OK) else None)
            path = os.path.abspath(os.path.join(folder, f"ldp_udfs-{digest}.zip"))
            with open(path, "wb") as file:
                file.write(archive)
            sys.path.append(path)
            importlib.invalidate_caches()
        found = importlib.import_module("ldp_udfs").__version__
        if found != version:
            text = f"Executors have ldp-udfs {found} and the driver {version}. Install one version."
            raise RuntimeError(f"ldpjoin-job<{text.encode().hex()}>")
        return pickle.loads(payload)(*arguments)

    return call


def apply(
    udf: Callable[[Any], Any], rows: DataFrame, schema: str | StructType, arrow: bool = False
) -> DataFrame:
    """`mapInPandas` with one of the functions in `tasks`.

    Text goes as `arrow`, since pandas would make an object of each value.
    """
    call = shipped(partial(tasks.discreetly, udf))
    with any_pandas():
        return (rows.mapInArrow if arrow else rows.mapInPandas)(lambda parts: call(parts), schema)


def buckets_for(spark: SparkSession) -> int:
    """For a shuffle of packs: enough to fill the cluster, and few enough to fill the packs."""
    return min(max(4 * slots_of(spark), 256), 2**15)


def _fan_in(size: int) -> int:
    """How many partials one node may take, at four bytes a cell."""
    return min(max(_BYTES_PER_NODE // (4 * size), 2), 64)


def _by_rdd(partials: DataFrame, size: int) -> bytes:
    rows: Any = partials.rdd
    if 1 < rows.getNumPartitions() <= _fan_in(size):
        # The JVM brings them together as they are, which saves each leaf a call to Python.
        rows = RDD(rows._jrdd.repartition(1), rows.context, rows._jrdd_deserializer)
    nodes, add = rows.map(itemgetter(1)), shipped(partial(tasks.add, size))
    while (width := math.ceil(nodes.getNumPartitions() / _fan_in(size))) > 1:
        keyed = nodes.mapPartitionsWithIndex(shipped(partial(tasks.to_parents, width)))
        nodes = keyed.foldByKey(b"", add, width).values()
    # Left alone, `treeAggregate` would run its last level on the driver.
    root = nodes.repartition(1) if nodes.getNumPartitions() > 1 else nodes
    total: bytes = root.treeAggregate(b"", add, add)
    return total


def _by_dataframe(partials: DataFrame, size: int) -> bytes:
    # The number of leaves is unknown without RDDs, so the tree has a fixed width at each level.
    fan_in = _fan_in(size)
    for width in (fan_in**2, fan_in, 1) if fan_in < 64 else (fan_in, 1):
        # With no number of partitions given, Spark runs no task for an empty node.
        nodes = partials.repartition(F.col("node") % width if width > 1 else 1)
        partials = apply(partial(tasks.add_neighbours, size), nodes, PARTIALS)
    return b"".join(row.partial for row in partials.collect())


def merge(partials: DataFrame, size: int) -> Tally:
    """The sum of a DataFrame of partial sketches with `size` cells. This is its only action.

    The driver gets the sum alone: which task had a row may follow from the keys of all the others.
    """
    tree = _by_rdd if rdd_context(partials.sparkSession) else _by_dataframe
    data, tally = tree(partials, size), Tally(size)
    return tally.add_bytes(tasks.unpacked(data)) if data else tally
