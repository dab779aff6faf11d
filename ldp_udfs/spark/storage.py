"""Files that only Spark can reach, such as those on HDFS or in an object store."""

import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.listing import FileEntry, hive_partition
from ldp_udfs.inputs.source import Source
from ldp_udfs.spark.hadoop import HadoopStore
from ldp_udfs.spark.session import settings

_LARGEST_FETCH = 2**31 - 1024


def literal(path: str) -> str:
    """A listed file for Spark, which takes every path for a glob on its default file system."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", path if urlsplit(path).scheme else f"file:{path}")


def remove_folder(spark: SparkSession, folder: str) -> None:
    """Delete a folder that this run made. Without a JVM, overwriting it removes the data."""
    if store := HadoopStore.of(spark):
        store.remove(folder)
    else:
        spark.range(0).write.mode("overwrite").parquet(folder)
        shutil.rmtree(folder.removeprefix("file:"), ignore_errors=True)


def file_contents(spark: SparkSession, files: Sequence[FileEntry]) -> DataFrame:
    """Each file as one row: `task`, its path, and `content`."""
    for file in files:
        if file.size > _LARGEST_FETCH:
            raise InputError(
                f"{file.path} is a text file above 2 GB that executors cannot open themselves. "
                "Split it, convert it to Parquet, or pass a DataFrame that Spark has read."
            )
    rows = spark.read.format("binaryFile").load([literal(file.path) for file in files])
    return rows.select(F.col("path").alias("task"), "content")


@dataclass(frozen=True)
class SparkStorage:
    """`inputs.listing.Storage` through Spark's own file sources."""

    spark: SparkSession

    def list(self, path: str) -> list[FileEntry]:
        try:
            files = self.spark.read.format("binaryFile").option("recursiveFileLookup", True)
            listed = files.load(path).select("path", "length", F.unix_millis("modificationTime"))
            rows = listed.collect()
        except Exception as error:
            reason = str(error).strip().splitlines()[0][:300]
            raise InputError(f"Spark cannot list {path}. Check the path. ({reason})") from None
        entries = []
        for name, size, modified in sorted(map(tuple, rows)):
            # Spark respells the scheme and authority, so take those from the listing.
            root = name[: len(name) - len(_within(name))] + _within(path)
            entries.append(FileEntry(name, size, modified, hive_partition(root, name)))
        return entries

    def head(self, entry: FileEntry, size: int) -> bytes:
        if store := HadoopStore.of(self.spark):
            return store.read(entry.path, 0, size)
        heads = file_contents(self.spark, [entry]).select(F.substring("content", 1, size))
        return bytes(heads.collect()[0][0])


def _within(path: str) -> str:
    return re.sub(r"^[A-Za-z][\w+.-]*:(//[^/]*)?", "", path)


def load(spark: SparkSession, source: Source) -> DataFrame:
    """A columnar table as Spark reads it, from exactly the files that were listed."""
    if not source.files:
        try:
            return spark.read.format(source.format).load(source.path)
        except Exception:
            raise InputError(
                f"{source.path} is a {source.format} table, which this Spark cannot open. Add the "
                f"{source.format} package to the session, or export the table as Parquet."
            ) from None
    files = [file for file in source.files if file.size]
    paths = [literal(file.path) for file in files]
    reader = spark.read.format(source.format).option("mergeSchema", True)
    if files[0].partition:
        folders = paths[0].replace("\\", "").split("/")[:-1]
        marked = [index for index, folder in enumerate(folders) if "=" in folder]
        reader = reader.option("basePath", "/".join(folders[: marked[-len(files[0].partition)]]))
    # Inference would read the folder zip=007 as the number 7.
    with settings(spark, {"spark.sql.sources.partitionColumnTypeInference.enabled": "false"}):
        frame = reader.load(paths)
        with suppress(Exception):
            _ = frame.schema  # Connect resolves lazily
    return frame
