"""Files that only Spark can reach, such as those on HDFS or in an object store."""

import io
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, BinaryIO

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ldp_udfs.core.errors import InputError, cause_of, guarded
from ldp_udfs.storage.listing import FileEntry, Storage
from ldp_udfs.storage.paths import (
    escaped,
    escaped_uri,
    hive_partition,
    temporary_name,
    within,
    without_file_scheme,
)

_LARGEST_FETCH = 2**31 - 1024
_BLOCK = 4 << 20


def remove_folder(spark: SparkSession, folder: str) -> None:
    """Delete a folder that this run made. Without a JVM, overwriting it removes the data."""
    if store := HadoopStore.of(spark):
        store.remove(folder)
    else:
        spark.range(0).write.mode("overwrite").parquet(folder)
        shutil.rmtree(without_file_scheme(folder), ignore_errors=True)


def file_contents(spark: SparkSession, files: Sequence[FileEntry]) -> DataFrame:
    """Each file as one row: `task`, its path, and `content`."""
    for file in files:
        if file.size > _LARGEST_FETCH:
            raise InputError(
                f"{file.label} is above 2 GB, and executors cannot open it themselves. Only plain "
                "text is split, and not with --state. Split or unpack it, convert it to Parquet "
                "that Spark reads, or pass a DataFrame."
            )
    rows = spark.read.format("binaryFile").load([escaped_uri(file.path) for file in files])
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
            root = name[: len(name) - len(within(name))] + within(path)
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
            return bool(self._listing(escaped(path)).columns)
        return False

    def marks(self, folder: str, prefix: str) -> tuple[FileEntry, ...] | None:
        if not self._store:
            return None
        with guarded():
            found = self._store.glob(f"{escaped_uri(folder)}/{prefix}*")
        return tuple(FileEntry(path, size, 0) for path, size in found)


class ConnectStore:
    """`stores.Store` for a URI that only a remote Spark can reach. It cannot write."""

    def __init__(self, spark: SparkSession) -> None:
        self._storage = SparkStorage(spark)

    def names(self, path: str) -> list[str] | None:
        found = self._storage.list(escaped_uri(path)) if self.exists(path) else []
        depth = len(within(path).rstrip("/")) + 1
        return sorted({within(x.path)[depth:].partition("/")[0] for x in found} - {""}) or None

    def exists(self, path: str) -> bool:
        return self._storage.exists(path)

    def read(self, path: str, start: int, size: int) -> bytes:
        if len(found := self._storage.list(escaped_uri(path))) != 1:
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


class HadoopStore:
    """`stores.Store` on any file system that the session's JVM can reach."""

    def __init__(self, jvm: Any, configuration: Any) -> None:
        self._apache, self._configuration = jvm.org.apache, configuration

    @classmethod
    def of(cls, spark: SparkSession) -> "HadoopStore | None":
        """None if the session has no JVM to ask, as on Connect."""
        try:
            return cls(spark._jvm, spark._jsparkSession.sessionState().newHadoopConf())
        except Exception:
            return None

    def _locate(self, path: str) -> tuple[Any, Any]:
        location = self._apache.hadoop.fs.Path(path)
        return location.getFileSystem(self._configuration), location

    def scheme(self, path: str) -> str:
        return str(self._locate(path)[0].getUri().getScheme())

    def supports(self, path: str) -> bool:
        """Whether the JVM has a connector for this scheme. The Spark that pip installs has few."""
        scheme, systems = path.partition(":")[0], self._apache.hadoop.fs.FileSystem
        try:
            return bool(systems.getFileSystemClass(scheme, self._configuration))
        except Exception:
            return False

    def glob(self, pattern: str) -> list[tuple[str, int]]:
        """The paths and sizes of the files that match."""
        system, location = self._locate(pattern)
        found = system.globStatus(location) or ()
        return [(x.getPath().toString(), x.getLen()) for x in found if x.isFile()]

    def names(self, path: str) -> list[str] | None:
        system, location = self._locate(path)
        if not system.isDirectory(location):
            return None
        return sorted(status.getPath().getName() for status in system.listStatus(location))

    def exists(self, path: str) -> bool:
        system, location = self._locate(path)
        return bool(system.exists(location))

    def read(self, path: str, start: int, size: int) -> bytes:
        system, location = self._locate(path)
        length = system.getFileStatus(location).getLen()
        start = max(length + start, 0) if start < 0 else start
        stream = system.open(location)
        try:
            stream.seek(start)
            tools = self._apache.commons.io.IOUtils
            return bytes(tools.toByteArray(stream, min(size, length - start)))
        finally:
            stream.close()

    def write(self, path: str, data: bytes, overwrite: bool) -> None:
        system, temporary = self._locate(temporary_name(path))
        stream = system.create(temporary, False)
        try:
            stream.write(data)
        finally:
            stream.close()
        # Hadoop will not rename onto a file. A crash in between leaves none, and never half.
        if overwrite and self.exists(path):
            system.delete(self._locate(path)[1], False)
        self.move(temporary.toString(), path)

    def move(self, source: str, target: str) -> None:
        system, location = self._locate(source)
        if not system.rename(location, self._locate(target)[1]):
            raise OSError(f"the file system would not rename {source}")

    def remove(self, path: str) -> None:
        system, location = self._locate(path)
        if system.exists(location):
            system.delete(location, True)
