"""Running this package's functions on executors that may not have it, and hearing back safely."""

import hashlib
import io
import pickle
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any

import ldp_udfs
from ldp_udfs.core.errors import InputError, JobError

_EXECUTOR_PACKAGES = ("core", "methods", "inputs", "local", "spark")
_MESSAGE = re.compile(r"ldpjoin-(input|job)<([0-9a-f]+)>")
_MISSING = re.compile(
    r"No module named '(numpy|pandas|pyarrow)|(pandas|pyarrow|numpy) >= [\d.]+ must be installed",
    re.IGNORECASE,
)
_ERROR_CLASS = re.compile(r"\[([A-Z]{3,}(?:_[A-Z]+)+)(?:\.[A-Z_]+)?\](?=.*SQLSTATE)", re.DOTALL)
_KNOWN_FAILURES = {
    "CHECKPOINT_RDD_BLOCK_ID_NOT_FOUND": "An executor that held pinned rows was lost. Run again, "
    "with --row-id COL or --scratch PATH so that a run survives this.",
    "OutOfMemoryError": "The JVM ran out of memory. Raise spark.executor.memory, or "
    "spark.driver.memory on one machine.",
    "maxResultSize": "The sketch is too large for the driver. Raise spark.driver.maxResultSize.",
    "FileNotFoundException": "A file vanished, or executors cannot see it. Use a shared path.",
}


def _sources(folder: Traversable, prefix: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            yield f"{prefix}/{entry.name}", entry.read_bytes()


@cache
def _archive() -> bytes:
    root, buffer = resources.files(ldp_udfs), io.BytesIO()
    folders = {"ldp_udfs": root} | {f"ldp_udfs/{name}": root / name for name in _EXECUTOR_PACKAGES}
    with zipfile.ZipFile(buffer, "w") as archive:
        for prefix, folder in folders.items():
            for name, source in _sources(folder, prefix):
                archive.writestr(zipfile.ZipInfo(name), source, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def shipped(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as a closure that brings the package along, and changes nothing in the session.

    The closure may use no global of this module: Spark must unpickle it without the package.
    """
    archive, payload, version = _archive(), pickle.dumps(function), ldp_udfs.__version__
    digest = hashlib.sha256(archive).hexdigest()[:16]

    def call(*arguments: Any) -> Any:
        import importlib.util
        import os
        import pickle
        import sys
        import tempfile

        if importlib.util.find_spec("ldp_udfs") is None:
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


def marked(kind: str, text: str) -> str:
    """A safe message for a task to fail with. Its hex copy survives Spark's wrapping whole."""
    return f"{text} ldpjoin-{kind}<{text.encode().hex()}>"


def cause_of(error: Exception) -> str:
    """The name of a Spark error. The rest of its message may quote a key, or a path with one."""
    found = _ERROR_CLASS.search(str(error)) or re.match(r"\[([A-Z_]+)", str(error))
    found = found or re.search(r"\.(\w+Exception)\b", str(error))
    return found[1] if found else type(error).__name__


def _explain(error: Exception) -> Exception:
    text = str(error)
    if found := _MESSAGE.search(text):
        kind = InputError if found[1] == "input" else JobError
        return kind(bytes.fromhex(found[2]).decode())
    if found := _MISSING.search(text):
        return JobError(
            f"The executors' Python lacks {(found[1] or found[2]).lower()}. Install numpy, pandas "
            "and pyarrow there, or point spark.pyspark.python at a Python that has them."
        )
    for sign, advice in _KNOWN_FAILURES.items():
        if sign in text:
            return JobError(advice)
    return JobError(
        f"The Spark job failed ({cause_of(error)}). Its message is withheld, since it may quote a "
        "key. Run an action such as count() on the input to see whether the fault lies there."
    )


@contextmanager
def guarded() -> Iterator[None]:
    """Replace a Spark failure, which may quote a row, with a message that cannot."""
    try:
        yield
    except (InputError, JobError):
        raise
    except Exception as error:
        raise _explain(error) from None
