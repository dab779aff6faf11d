"""Files that only Spark can reach, such as those on HDFS or in an object store."""

import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.listing import FileEntry, hive_partition
from ldp_udfs.inputs.source import Source
from ldp_udfs.spark.session import settings

_LARGEST_FETCH = 2**31 - 1024


def _literal(path: str) -> str:
    """Spark takes every path for a glob."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", path)


def hadoop(spark: SparkSession, path: str) -> tuple[Any, Any] | None:
    """Hadoop's file system and path objects, if this session has a JVM to ask."""
    try:
        location = spark._jvm.org.apache.hadoop.fs.Path(path)  # type: ignore[union-attr]
        configuration = spark._jsparkSession.sessionState().newHadoopConf()
    except Exception:
        return None
    return location.getFileSystem(configuration), location


def read_range(spark: SparkSession, path: str, start: int, size: int) -> bytes | None:
    """Up to `size` bytes through Hadoop; a negative `start` counts from the end."""
    if not (found := hadoop(spark, path)):
        return None
    system, location = found
    length = system.getFileStatus(location).getLen()
    start = max(length + start, 0) if start < 0 else start
    stream = system.open(location)
    try:
        stream.seek(start)
        tools = spark._jvm.org.apache.commons.io.IOUtils  # type: ignore[union-attr]
        return bytes(tools.toByteArray(stream, min(size, length - start)))
    finally:
        stream.close()


def remove_folder(spark: SparkSession, folder: str) -> None:
    """Delete a folder that this run made. Without a JVM, overwriting it removes the data."""
    if found := hadoop(spark, folder):
        found[0].delete(found[1], True)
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
    rows = spark.read.format("binaryFile").load([_literal(file.path) for file in files])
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
        if (data := read_range(self.spark, entry.path, 0, size)) is not None:
            return data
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
    paths = [file.path if urlsplit(file.path).scheme else f"file:{file.path}" for file in files]
    reader = spark.read.format(source.format).option("mergeSchema", True)
    if files[0].partition:
        folders = paths[0].split("/")[:-1]
        marked = [index for index, folder in enumerate(folders) if "=" in folder]
        reader = reader.option("basePath", "/".join(folders[: marked[-len(files[0].partition)]]))
    # Inference would read the folder zip=007 as the number 7.
    with settings(spark, {"spark.sql.sources.partitionColumnTypeInference.enabled": "false"}):
        frame = reader.load([_literal(path) for path in paths])
        with suppress(Exception):
            _ = frame.schema  # Connect resolves lazily
    return frame
