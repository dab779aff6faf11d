"""Finding the file system of a small file, such as a protocol or a sketch."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ldp_udfs.core.errors import InputError, JobError
from ldp_udfs.storage.listing import FileSystem
from ldp_udfs.storage.local import LOCAL
from ldp_udfs.storage.paths import ARROW_SCHEMES, PathLike, is_remote, local_path, split_query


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


def _find(path: str) -> tuple[FileSystem, str]:
    if path.startswith("dbfs:/Volumes/") and "DATABRICKS_RUNTIME_VERSION" in os.environ:
        path = path.removeprefix("dbfs:")
    if not is_remote(path):
        return LOCAL, local_path(path)
    if (spark := running_session()) is not None:
        from ldp_udfs.storage.spark import HadoopFileSystem, file_system_of

        system, by_arrow = file_system_of(spark), path.partition(":")[0] in ARROW_SCHEMES
        # Connect cannot write, so pyarrow takes what it can.
        if not by_arrow or (isinstance(system, HadoopFileSystem) and system.supports(path)):
            return system, path
    from ldp_udfs.storage.object_stores import ArrowFileSystem

    return ArrowFileSystem(path), split_query(path)[0]


@contextmanager
def opened(path: PathLike, verb: str) -> Iterator[tuple[FileSystem, str]]:
    """The file system of `path`, and its name there. Failures become errors that name it."""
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
