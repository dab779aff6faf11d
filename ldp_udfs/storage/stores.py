"""Reading and writing small files, wherever they live. A crash never leaves half of one."""

import os
import shutil
import sys
import typing
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ldp_udfs.core.errors import InputError, JobError
from ldp_udfs.storage.atomic import write_local
from ldp_udfs.storage.paths import ARROW_SCHEMES, PathLike, is_remote, local_path, temporary_name


def running_session() -> Any:
    """The Spark session that is already there, if any. This imports nothing."""
    if sql := sys.modules.get("pyspark.sql"):
        with suppress(Exception):
            return sql.SparkSession.active()
    return None


def under_spark() -> bool:
    """Whether this process runs in a notebook or application with Spark, or under spark-submit."""
    return running_session() is not None or bool(
        {"PYSPARK_GATEWAY_PORT", "SPARK_REMOTE"} & set(os.environ)
    )


class Store(typing.Protocol):
    def names(self, path: str) -> list[str] | None:
        """What a folder holds, or None if `path` is not a folder."""

    def exists(self, path: str) -> bool: ...

    def read(self, path: str, start: int, size: int) -> bytes:
        """Up to `size` bytes. A negative `start` counts from the end."""

    def write(self, path: str, data: bytes, overwrite: bool) -> None:
        """All of `data`, or nothing."""

    def move(self, source: str, target: str) -> None: ...

    def remove(self, path: str) -> None:
        """A file or a folder, if it is there."""


class LocalStore:
    def names(self, path: str) -> list[str] | None:
        return sorted(os.listdir(path)) if os.path.isdir(path) else None

    def exists(self, path: str) -> bool:
        return os.path.lexists(path)

    def read(self, path: str, start: int, size: int) -> bytes:
        with open(path, "rb") as file:
            length = os.fstat(file.fileno()).st_size
            file.seek(max(length + start, 0) if start < 0 else start)
            return file.read(min(size, length))

    def write(self, path: str, data: bytes, overwrite: bool) -> None:
        write_local(path, data, overwrite)

    def move(self, source: str, target: str) -> None:
        os.rename(source, target)

    def remove(self, path: str) -> None:
        shutil.rmtree(path, ignore_errors=True)
        with suppress(OSError):
            os.unlink(path)


class _ArrowStore:
    """S3, GCS, Azure and HDFS without a JVM."""

    def __init__(self, system: Any) -> None:
        self._system = system

    def names(self, path: str) -> list[str] | None:
        from pyarrow import fs

        if self._system.get_file_info(path).type != fs.FileType.Directory:
            return None
        return sorted(each.base_name for each in self._system.get_file_info(fs.FileSelector(path)))

    def exists(self, path: str) -> bool:
        return bool(self._system.get_file_info(path).type)

    def read(self, path: str, start: int, size: int) -> bytes:
        with self._system.open_input_file(path) as file:
            start = max(file.size() + start, 0) if start < 0 else start
            return bytes(file.read_at(min(size, file.size() - start), start))

    def write(self, path: str, data: bytes, overwrite: bool) -> None:
        temporary = temporary_name(path)
        self._system.create_dir(path.rpartition("/")[0])
        with self._system.open_output_stream(temporary, compression=None) as file:
            file.write(data)
        self._system.move(temporary, path)

    def move(self, source: str, target: str) -> None:
        # Object stores cannot rename a folder.
        self._system.create_dir(target)
        for name in self.names(source) or []:
            self._system.move(f"{source}/{name}", f"{target}/{name}")
        self.remove(source)

    def remove(self, path: str) -> None:
        with suppress(OSError):
            if self.names(path) is None:
                self._system.delete_file(path)
            else:
                self._system.delete_dir(path)


def spark_reaches(spark: Any, path: str) -> bool:
    """Whether a session has the connector for a URI. Connect does not say, so it is trusted."""
    from ldp_udfs.storage.spark import HadoopStore

    store = HadoopStore.of(spark)
    return store is None or store.supports(path)


def _find(path: str) -> tuple[Store, str]:
    if path.startswith("dbfs:/Volumes/") and "DATABRICKS_RUNTIME_VERSION" in os.environ:
        path = path.removeprefix("dbfs:")
    if not is_remote(path):
        return LocalStore(), local_path(path)
    if (spark := running_session()) is not None:
        from ldp_udfs.storage.spark import ConnectStore, HadoopStore

        store, by_arrow = HadoopStore.of(spark), path.partition(":")[0] in ARROW_SCHEMES
        if not by_arrow or (store and store.supports(path)):
            return store or ConnectStore(spark), path
    from ldp_udfs.storage.object_stores import file_system

    system, inner = file_system(path)
    return _ArrowStore(system), inner


@contextmanager
def opened(path: PathLike, verb: str) -> Iterator[tuple[Store, str]]:
    """The store that holds `path`, and its name there. Failures become errors that name it."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"Expected a path to {verb}, and got {path!r:.60}.")
    try:
        yield _find(os.fspath(path))
    except (InputError, JobError):
        raise
    except Exception as error:
        java = getattr(error, "java_exception", None)
        if not java and not isinstance(error, OSError | ValueError):
            raise
        reason = getattr(error, "strerror", None) or str(java or error).partition("\n")[0]
        raise InputError(
            f"Cannot {verb} {path}: {reason}. Check the path and its permissions."
        ) from None


def read(path: PathLike, size: int, start: int = 0) -> bytes:
    with opened(path, "read") as (store, name):
        return store.read(name, start, size)
