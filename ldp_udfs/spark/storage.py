"""Files that only Spark can reach, such as those on HDFS or in an object store."""

import io
import os
import re
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, BinaryIO
from urllib.parse import urlsplit

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.listing import FileEntry, Storage, hive_partition
from ldp_udfs.inputs.source import Source
from ldp_udfs.spark.hadoop import HadoopStore
from ldp_udfs.spark.shipping import cause_of, guarded

_LARGEST_FETCH = 2**31 - 1024
_BLOCK = 4 << 20


def qualified(path: str) -> str:
    """A path of Python's as a URI, since Spark would look on its default file system."""
    if urlsplit(path).scheme:
        return path
    # Shared and serverless compute refuse file:, and a volume is not on the executors' disks.
    if "DATABRICKS_RUNTIME_VERSION" in os.environ and path.startswith(("/Volumes/", "/dbfs/")):
        return f"dbfs:{path.removeprefix('/dbfs')}"
    return f"file:{path}"


def _escaped(path: str) -> str:
    """Spark takes every path for a glob."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", path)


def literal(path: str) -> str:
    """A listed file, for Spark."""
    return _escaped(qualified(path))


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
                f"{file.label} is above 2 GB, and executors cannot open it themselves. Split it, "
                "convert it to Parquet that Spark reads, or pass a DataFrame."
            )
    rows = spark.read.format("binaryFile").load([literal(file.path) for file in files])
    return rows.select(F.col("path").alias("task"), "content")


class _Fetched(io.RawIOBase):
    """A file whose bytes come by ranges."""

    def __init__(self, size: int, fetch: Callable[[int, int], bytes]) -> None:
        self._size, self._fetch, self._position = size, fetch, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        size = min(len(buffer), self._size - self._position)
        data = self._fetch(self._position, size) if size > 0 else b""
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


class SparkStorage(Storage):
    """Through Spark's own file sources, and through Hadoop where the session shows it."""

    direct = False

    def __init__(self, spark: SparkSession) -> None:
        self._spark, self._store = spark, HadoopStore.of(spark)

    def _listing(self, path: str) -> DataFrame:
        files = self._spark.read.format("binaryFile").option("recursiveFileLookup", True)
        return files.load(path).select("path", "length", F.unix_millis("modificationTime"))

    def list(self, path: str) -> list[FileEntry]:
        try:
            rows = self._listing(path).collect()
        except Exception as error:
            raise InputError(
                f"Spark cannot list {path} ({cause_of(error)}). Check the path, its permissions, "
                "and that Spark has the connector for it."
            ) from None
        entries = []
        for name, size, modified in sorted(map(tuple, rows)):
            # Spark respells the scheme and authority, so take those from the listing.
            root = name[: len(name) - len(_within(name))] + _within(path)
            entries.append(FileEntry(name, size, modified, hive_partition(root, name)))
        return entries

    def _read(self, entry: FileEntry, start: int, size: int) -> bytes:
        with guarded():
            if self._store:
                return self._store.read(entry.path, start, size)
            part = F.substring("content", start + 1, size)
            return bytes(file_contents(self._spark, [entry]).select(part).collect()[0][0])

    def head(self, entry: FileEntry, size: int) -> bytes:
        return self._read(entry, 0, size)

    def open(self, entry: FileEntry) -> BinaryIO:
        raw = _Fetched(entry.size, lambda start, size: self._read(entry, start, size))
        return io.BufferedReader(raw, _BLOCK)

    def exists(self, path: str) -> bool:
        with suppress(Exception):
            if self._store:
                return self._store.exists(path)
            return bool(self._listing(_escaped(path)).columns)
        return False

    def marks(self, folder: str, prefix: str) -> tuple[FileEntry, ...] | None:
        if not self._store:
            return None
        with guarded():
            found = self._store.glob(f"{literal(folder)}/{prefix}*")
        return tuple(FileEntry(path, size, 0) for path, size in found)


class ConnectStore:
    """`api.stores.Store` for a URI that only a remote Spark can reach. It cannot write."""

    def __init__(self, spark: SparkSession) -> None:
        self._storage = SparkStorage(spark)

    def names(self, path: str) -> list[str] | None:
        found = self._storage.list(literal(path)) if self.exists(path) else []
        depth = len(_within(path).rstrip("/")) + 1
        return sorted({_within(x.path)[depth:].partition("/")[0] for x in found} - {""}) or None

    def exists(self, path: str) -> bool:
        return self._storage.exists(path)

    def read(self, path: str, start: int, size: int) -> bytes:
        if len(found := self._storage.list(literal(path))) != 1:
            raise OSError("it is empty, or a folder")
        with self._storage.open(found[0]) as file:
            file.seek(max(found[0].size + start, 0) if start < 0 else start)
            return file.read(min(size, found[0].size))

    def write(self, path: str, data: bytes, overwrite: bool) -> None:
        raise OSError("Spark Connect cannot write such a file. Use a local path or a volume")

    def move(self, source: str, target: str) -> None:
        self.write(target, b"", overwrite=True)

    def remove(self, path: str) -> None:
        """Nothing was written."""


def _within(path: str) -> str:
    return re.sub(r"^[A-Za-z][\w+.-]*:(//[^/]*)?", "", path)


def _load_table(spark: SparkSession, source: Source) -> DataFrame:
    # A bare path that is not on this machine is on the cluster's default file system.
    location = qualified(source.location) if os.path.exists(source.root) else source.location
    try:
        frame = spark.read.format(source.format).load(location)
        _ = frame.schema  # Connect resolves lazily
    except Exception as error:
        cure = f"Add the {source.format} package to the session, or export the table as Parquet"
        if not re.search("DATA_SOURCE_NOT_FOUND|ClassNotFound|ailed to find", str(error)):
            cure = f"Spark says {cause_of(error)}. Check that its log is whole, or pass table:NAME"
        raise InputError(
            f"{source.path} is a {source.format} table, which this Spark cannot open. {cure}."
        ) from None
    return frame


def load(spark: SparkSession, source: Source) -> DataFrame:
    """A columnar table as Spark reads it, from exactly the files that were listed."""
    if not source.files:
        return _load_table(spark, source)
    files = [file for file in source.files if file.size]
    paths = [literal(file.path) for file in files]
    reader = spark.read.format(source.format).option("mergeSchema", True)
    partitions = {fold(name) for name, _ in files[0].partition}
    if partitions:
        folders = paths[0].replace("\\", "").split("/")[:-1]
        marked = [index for index, folder in enumerate(folders) if "=" in folder]
        reader = reader.option("basePath", "/".join(folders[: marked[-len(files[0].partition)]]))
    try:
        frame = reader.load(paths)
        fields = frame.schema.fields
        if not partitions:
            return frame
        # Inference would read the folder zip=007 as the number 7.
        as_text = [
            T.StructField(x.name, T.StringType()) if fold(x.name) in partitions else x
            for x in fields
        ]
        return reader.schema(T.StructType(as_text)).load(paths)
    except Exception as error:
        raise InputError(
            f"Spark cannot read {source.path} as one {source.format} table ({cause_of(error)}). "
            "Give its files the same types, and only those that Spark knows."
        ) from None
