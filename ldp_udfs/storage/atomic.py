"""Writing a file on this machine: all of it, or nothing. Devices use this too."""

import errno
import os
from contextlib import suppress

from ldp_udfs.storage.paths import temporary_name


def _publish_new(temporary: str, path: str) -> None:
    try:
        # Unlike a rename, a link fails if another process got there first.
        os.link(temporary, path)
    except OSError as error:
        if error.errno == errno.EEXIST or os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, "File exists", path) from None
        os.rename(temporary, path)  # mounted object stores have no links


def write_local(path: str, data: bytes, overwrite: bool, mode: int = 0o666) -> None:
    """Raises FileExistsError if `path` is there and `overwrite` is false."""
    os.makedirs(os.path.dirname(os.path.abspath(path)), exist_ok=True)
    temporary = temporary_name(path.replace(os.sep, "/"))
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        (os.replace if overwrite else _publish_new)(temporary, path)
    finally:
        with suppress(OSError):
            os.unlink(temporary)
