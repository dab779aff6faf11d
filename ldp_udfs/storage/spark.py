"""Files that only Spark can reach, such as those on HDFS or in an object store."""

import io
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, BinaryIO

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ldp_udfs.core.errors import InputError, cause_of, guarded
from ldp_udfs.storage.listing import FileEntry, FileSystem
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


class SparkFileSystem(FileSystem):
    """Through Spark's own file sources alone, which is all that Connect has. It cannot write."""

    direct = shows_hidden = False

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark

    def _listing(self, path: str) -> DataFrame:
        files = self._spark.read.format("binaryFile").option("recursiveFileLookup", True)
        return files.load(path).select("path", "length", F.unix_millis("modificationTime"))

    def files(self, path: str) -> list[FileEntry]:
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

    def _fetch(self, entry: FileEntry, start: int, size: int) -> bytes:
        part = F.substring("content", start + 1, size)
        return bytes(file_contents(self._spark, [entry]).select(part).collect()[0][0])

    def head(self, entry: FileEntry, size: int) -> bytes:
        with guarded():
            return self._fetch(entry, 0, size)

    def open(self, entry: FileEntry) -> BinaryIO:
        def fetch(start: int, size: int) -> bytes:
            with guarded():
                return self._fetch(entry, start, size)

        return io.BufferedReader(_Fetched(entry.size, fetch), _BLOCK)

    def names(self, path: str) -> list[str] | None:
        found = self.files(escaped_uri(path)) if self.exists(path) else []
        depth = len(within(path).rstrip("/")) + 1
        return sorted({within(x.path)[depth:].partition("/")[0] for x in found} - {""}) or None

    def exists(self, path: str) -> bool:
        with suppress(Exception):
            return bool(self._listing(escaped(path)).columns)
        return False

    def read(self, path: str, start: int, size: int) -> bytes:
        if len(found := self.files(escaped_uri(path))) != 1:
            raise OSError("it is empty, or a folder")
        with self.open(found[0]) as file:
            file.seek(max(found[0].size + start, 0) if start < 0 else start)
            return file.read(min(size, found[0].size))

    def write(self, path: str, data: bytes, overwrite: bool) -> None:
        raise OSError("Spark Connect cannot write such a file. Use a local path or a volume")

    def move(self, source: str, target: str) -> None:
        self.write(target, b"", overwrite=True)

    def remove(self, path: str) -> None:
        """Overwriting a folder removes its data."""
        if self.exists(path):
            self._spark.range(0).write.mode("overwrite").parquet(path)
            shutil.rmtree(without_file_scheme(path), ignore_errors=True)

    def supports(self, path: str) -> bool:
        """Whether the session has a connector for a URI. Connect does not say, so it is trusted."""
        return True

    def is_local(self, path: str) -> bool:
        """Whether Spark would look for this bare path on this machine."""
        return False


def file_system_of(spark: SparkSession) -> SparkFileSystem:
    try:
        return HadoopFileSystem(spark)
    except Exception:
        return SparkFileSystem(spark)  # The session has no JVM to ask.


class HadoopFileSystem(SparkFileSystem):
    """Any file system that the session's JVM can reach."""

    shows_hidden = True

    def __init__(self, spark: Any) -> None:
        super().__init__(spark)
        self._apache = spark._jvm.org.apache
        self._configuration = spark._jsparkSession.sessionState().newHadoopConf()

    def _fetch(self, entry: FileEntry, start: int, size: int) -> bytes:
        return self.read(entry.path, start, size)

    def _locate(self, path: str) -> tuple[Any, Any]:
        location = self._apache.hadoop.fs.Path(path)
        return location.getFileSystem(self._configuration), location

    def is_local(self, path: str) -> bool:
        return bool(self._locate(path)[0].getUri().getScheme() == "file")

    def supports(self, path: str) -> bool:
        """The Spark that pip installs has few connectors."""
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
        with suppress(Exception):
            system, location = self._locate(path)
            return bool(system.exists(location))
        return False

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
