"""Refusing sketches that this process cannot hold, before any row reports."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from ldp_udfs.core.errors import InputError, JobError

# Bytes for each cell at the peak: while a sketch is summed, and while it is joined as well.
TO_SUM, TO_JOIN = 16, 32
_ALWAYS_FITS = 1 << 27
_CURE = "Use a smaller k or m, or a machine with more memory."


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
