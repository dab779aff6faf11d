"""The `ldpjoin` command: arguments and rendering, and no logic."""

import io
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout
from typing import TextIO

from ldp_udfs.core.errors import (
    InputError,
    JobError,
    escaped_controls,
    naming_memory,
    safe_message,
)


class _Screen(io.TextIOBase):
    """A stream that takes any text, whatever its encoding and whether or not anyone still reads."""

    def __init__(self, stream: TextIO, clean: Callable[[str], str]) -> None:
        self._stream, self._clean = stream, clean

    def isatty(self) -> bool:
        return self._stream.isatty()

    def fileno(self) -> int:
        return self._stream.fileno()

    def write(self, text: str) -> int:
        encoding = self._stream.encoding or "utf-8"
        try:
            self._stream.write(
                self._clean(text).encode(encoding, "backslashreplace").decode(encoding)
            )
            self._stream.flush()
        except OSError as error:
            # What is left in the buffer would fail again as Python exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.fileno())
            if not isinstance(error, BrokenPipeError):
                raise
        return len(text)


def _run(arguments: Sequence[str], as_job: bool) -> None:
    """On success this returns, since Databricks takes `sys.exit(0)` for a failure."""
    from ldp_udfs.cli.app import app
    from ldp_udfs.cli.flags import spread
    from ldp_udfs.cli.render import detection_warnings

    # A stream that the shell has closed is None.
    out = _Screen(sys.stdout or io.StringIO(), escaped_controls)
    messages = _Screen(sys.stderr or io.StringIO(), safe_message)
    try:
        with redirect_stdout(out), redirect_stderr(messages), detection_warnings(), naming_memory():
            app(spread(arguments), prog_name="ldpjoin-job" if as_job else "ldpjoin", obj=as_job)
    except (InputError, JobError) as error:
        print(f"Error: {error}", file=messages)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        print(
            f"Error: Cannot write {error.filename or 'the output'}: {error.strerror}.",
            file=messages,
        )
        sys.exit(1)
    except SystemExit as stop:
        if stop.code:
            raise


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command."""
    _run(sys.argv[1:] if arguments is None else arguments, as_job=False)


def job(*command: str) -> None:
    """Run `command`, followed by this process's arguments, as a Spark job.

    Every table goes to Spark, and URIs are opened through the session. The session is left
    running: on Databricks it is shared, and spark-submit stops its own when the script ends.
    """
    _run([*command, *sys.argv[1:]], as_job=True)
