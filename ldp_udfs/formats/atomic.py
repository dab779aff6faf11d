"""Writing local files so that a crash leaves the old file or none, and never half of one."""

import errno
import os
import uuid
from contextlib import suppress

from ldp_udfs.core.errors import InputError


def temporary_name(path: str) -> str:
    """A name beside `path` that readers pass over, as it starts with a dot."""
    folder, slash, name = path.rstrip("/").rpartition("/")
    return f"{folder}{slash}.{name[:100]}.{uuid.uuid4().hex[:12]}.tmp"


def exists_error(path: str) -> InputError:
    return InputError(f"{path} already exists. Choose another path, or pass --overwrite.")


def _publish_new(temporary: str, path: str) -> None:
    try:
        # Unlike a rename, a link fails if another process got there first.
        os.link(temporary, path)
    except OSError as error:
        if error.errno == errno.EEXIST or os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, "File exists", path) from None
        os.rename(temporary, path)  # mounted object stores have no links


def write(path: str, data: bytes, overwrite: bool, mode: int = 0o666) -> None:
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
