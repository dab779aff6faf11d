"""Small files on any file system that the session's JVM can reach."""

from typing import Any

from pyspark.sql import SparkSession

from ldp_udfs.formats.atomic import temporary_name


class HadoopStore:
    """`api.stores.Store` through Hadoop."""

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
