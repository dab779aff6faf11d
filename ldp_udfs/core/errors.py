"""The errors that users read. None quotes a key, so Spark's own are reworded here."""

import logging
import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import numpy as np

_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
# In a URI: KEY:SECRET@, which a port is not; and the options, which may hold a token.
_SECRETS = re.compile(r"(?<=://)[^/\s:@]*:(?!\d+/)[^\s@]*@(?:[^/\s@]*@)*")
_OPTIONS = re.compile(r"""(://.*?)\?\w+=\S*[^\s.,:;)'"]""")

# Bytes for each cell at the peak: while a sketch is summed, and while it is joined as well.
TO_SUM, TO_JOIN = 16, 32
_ALWAYS_FITS = 1 << 27
_CURE = "Use a smaller k or m, or a machine with more memory."

_GUARDED, _LOCK = ContextVar("guarded", default=False), threading.Lock()
_MESSAGE = re.compile(r"ldpjoin-(input|job)<([0-9a-f]+)>")
_MISSING = re.compile(
    r"No module named '(numpy|pandas|pyarrow)'|(pandas|pyarrow|numpy) >= [\d.]+ must be installed",
    re.IGNORECASE,
)
_ERROR_CLASS = re.compile(r"\[([A-Z]{3,}(?:_[A-Z]+)+)(?:\.[A-Z_]+)?\](?=.*SQLSTATE)", re.DOTALL)
_KNOWN_FAILURES = {
    "CHECKPOINT_RDD_BLOCK_ID_NOT_FOUND": "An executor that held pinned rows was lost. Run again, "
    "with --scratch FOLDER (scratch=) so that a run survives this.",
    "OutOfMemoryError": "The JVM ran out of memory. Raise spark.executor.memory, or "
    "spark.driver.memory on one machine.",
    "maxResultSize": "The sketch is too large for the driver. Raise spark.driver.maxResultSize.",
    "FileNotFoundException": "A file vanished, or executors cannot see it. Use a shared path.",
}


def without_secrets(text: str) -> str:
    return _OPTIONS.sub(r"\1", _SECRETS.sub("", text))


def escaped_controls(text: str) -> str:
    """Names come from users and other parties, so none may send a command to a terminal."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def safe_message(text: str) -> str:
    return escaped_controls(without_secrets(text))


def _made_safe(record: logging.LogRecord) -> bool:
    record.msg = safe_message(record.msg)
    return True


# For warnings that may not enter a result or a file. Unless configured, it writes to stderr.
log = logging.getLogger("ldp_udfs")
log.addFilter(_made_safe)


class _SafeError(Exception):
    def __init__(self, message: str) -> None:
        super().__init__(safe_message(message))


class InputError(_SafeError, ValueError):
    """A mistake that the user can mend. The message names the cause and the cure, and no key."""


class TooSmallError(InputError):
    """A table has too few units for a cap to be chosen at its ε."""


class JobError(_SafeError, RuntimeError):
    """A run that failed for a reason other than its arguments. The message quotes no key."""


def _fits(size: int) -> bool:
    # The system lends more than it has, and kills the process later.
    with suppress(AttributeError, OSError, ValueError):
        if size > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") > 0:
            return False
        if size > int(Path("/sys/fs/cgroup/memory.max").read_text()):
            return False
    try:
        np.empty(size, np.uint8)  # never touched, so it costs nothing
    except (MemoryError, ValueError):
        return False
    return True


def check_memory(size: int) -> None:
    if size > _ALWAYS_FITS and not _fits(size):
        raise InputError(
            f"Sketches of this shape need about {size / 1e9:.1f} GB of memory, which this "
            f"process cannot get. {_CURE}"
        )


@contextmanager
def naming_memory() -> Iterator[None]:
    """For what `check_memory` could not foresee."""
    try:
        yield
    except MemoryError:
        raise JobError(f"This process ran out of memory. {_CURE}") from None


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


def _outside_guard(record: logging.LogRecord) -> bool:
    return not _GUARDED.get()


def _filter_spark_s_loggers() -> None:
    """PySpark 4 logs a failed query's message as it raises, whatever the log level."""
    with _LOCK:
        if module := sys.modules.get("pyspark.logger"):
            for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
                module.PySparkLogger.getLogger(name).addFilter(_outside_guard)


@contextmanager
def guarded() -> Iterator[None]:
    """Replace a Spark failure, which may quote a row, with a message that cannot."""
    _filter_spark_s_loggers()
    token = _GUARDED.set(True)
    try:
        yield
    except (InputError, JobError):
        raise
    except Exception as error:
        raise _explain(error) from None
    finally:
        _GUARDED.reset(token)
