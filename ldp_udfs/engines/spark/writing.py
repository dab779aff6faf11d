"""Writing a batch of reports from the executors.

Each file follows from the batch's sketch and its number alone. So the files show no more than
those that the driver would write, and a task that runs twice writes the same bytes.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ldp_udfs.core.errors import JobError, guarded
from ldp_udfs.engines.spark.feeds import Frames
from ldp_udfs.engines.spark.session import slots_of, watch
from ldp_udfs.engines.spark.shipping import apply
from ldp_udfs.formats.batches import Batch
from ldp_udfs.methods.roles import Advance
from ldp_udfs.storage.listing import FileSystem
from ldp_udfs.storage.paths import escaped
from ldp_udfs.storage.spark import HadoopFileSystem

_FILES_A_TASK = 8
_SIGN = "reachable"


def _numbers(frames: Frames) -> Iterator[int]:
    return (number for frame in frames for number in frame["id"].tolist())


def _write(batch: Batch, store: FileSystem, folder: str, frames: Frames) -> Frames:
    """An executor that does not see the driver's folder, or may not write there, writes nothing."""
    numbers = list(_numbers(frames))
    with suppress(OSError):
        for number in numbers if store.exists(f"{folder}/{_SIGN}") else ():
            store.write(f"{folder}/{batch.names[number]}", batch.file(number), overwrite=True)
    yield pd.DataFrame({"files": [len(numbers)]})


def _encode(batch: Batch, frames: Frames) -> Frames:
    for number in _numbers(frames):
        data = batch.file(number)
        yield pd.DataFrame({"file": [f"{number}-{len(data)}"], "content": [data[:-1]]})


def _through_hadoop(batch: Batch, numbers: DataFrame, store: HadoopFileSystem, folder: str) -> None:
    """Spark's Parquet writer would drop the stamp. Its text writer takes any bytes, and adds a line
    end: here the 1 with which every Parquet file ends."""
    staging, files = (
        f"{folder}/staging",
        apply(partial(_encode, batch), numbers, "file string, content binary"),
    )
    lines = files.select("file", F.col("content").cast("string"))
    with suppress(JobError), guarded():
        lines.write.partitionBy("file").text(staging, compression="none", lineSep="1")
        for path, size in store.glob(f"{escaped(staging)}/file=*/part-*"):
            number, wanted = map(int, path.split("/")[-2].removeprefix("file=").split("-"))
            if size == wanted:
                store.move(path, f"{folder}/{batch.names[number]}")


def write_batch(
    spark: SparkSession, batch: Batch, store: FileSystem, folder: str, advance: Advance
) -> None:
    """Write what the executors can. The caller adds what is missing, and removes the rest."""
    count = len(batch.names)
    numbers = spark.range(0, count, 1, min(count, max(slots_of(spark), count // _FILES_A_TASK)))
    with watch(spark, advance):
        if isinstance(store, HadoopFileSystem):
            _through_hadoop(batch, numbers, store, folder)
            return
        store.write(f"{folder}/{_SIGN}", b"", overwrite=True)
        with guarded():
            apply(partial(_write, batch, store, folder), numbers, "files long").collect()
