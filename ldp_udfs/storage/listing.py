"""List the files of a table once, and notice if one changes afterwards."""

import glob
import os
import stat
import typing
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, BinaryIO

from ldp_udfs.core.errors import InputError, log
from ldp_udfs.storage.paths import (
    alternatives,
    hive_partition,
    is_hidden,
    is_remote,
    local_path,
    masked,
)


@dataclass(frozen=True)
class FileEntry:
    """A file as it was when listed. For local files, `modified` is in nanoseconds.

    It is `secret` if its folders name a value that the run reads. A file in an object store has
    a `handle`: pyarrow's file system, and the file's name there.
    """

    path: str
    size: int
    modified: int
    partition: tuple[tuple[str, str | None], ...] = ()
    secret: bool = field(default=False, compare=False)
    handle: tuple[Any, str] | None = field(default=None, compare=False, repr=False)

    @property
    def label(self) -> str:
        """The path for messages."""
        return masked(self.path) if self.secret else self.path

    def open(self) -> BinaryIO:
        """A file that Python can reach by itself."""
        try:
            if self.handle is None:
                return open(self.path, "rb")
            file: BinaryIO = self.handle[0].open_input_file(self.handle[1])
        except OSError as error:
            raise unreadable(self.label, error) from None
        return file


class Storage(typing.Protocol):
    """Where files live."""

    direct: bool  # whether Python can open them, in any process

    def list(self, path: str) -> list[FileEntry]:
        """The sorted data files of a file, folder or glob. InputError if nothing is there."""

    def open(self, entry: FileEntry) -> BinaryIO: ...

    def exists(self, path: str) -> bool:
        """False also where it may not look."""

    def marks(self, folder: str, prefix: str) -> tuple[FileEntry, ...] | None:
        """A folder's own files with this prefix, hidden or not. None if it cannot see them all."""

    def head(self, entry: FileEntry, size: int) -> bytes:
        """The first `size` bytes as stored, or all of a shorter file."""
        with self.open(entry) as file:
            return file.read(min(size, entry.size))


def check_unchanged(entry: FileEntry) -> None:
    """Stop if a local file differs from its listing: its rows might then report twice."""
    if not entry.handle and is_remote(entry.path):
        return
    try:
        if entry.handle:
            info = entry.handle[0].get_file_info(entry.handle[1])
            now = info.size, info.mtime_ns
        else:
            status = os.stat(local_path(entry.path))
            now = status.st_size, status.st_mtime_ns
    except OSError as error:
        raise InputError(
            f"{entry.label} changed after it was listed ({_reason(error)}). Run again on files "
            "that stay in place and that every worker can see."
        ) from None
    # A store lists times to the millisecond, and gives one file's to the second.
    grain = 10**9 if entry.handle else 1
    if now[0] != entry.size or now[1] // grain != entry.modified // grain:
        raise InputError(
            f"{entry.label} changed after it was listed. Run again when nothing is writing to it."
        )


def _reason(error: OSError) -> str:
    """Without the path, which pyarrow's own words would hold."""
    return os.strerror(error.errno) if error.errno else "the store refused"


def unreadable(path: str, error: OSError) -> InputError:
    """The error for a file that the system would not open."""
    return InputError(f"Cannot read {path}: {_reason(error)}. Check the path and its permissions.")


class _LocalStorage(Storage):
    direct = True

    def list(self, path: str) -> list[FileEntry]:
        root = local_path(path)
        seen: set[object] = set()
        try:
            matches = [root] if os.path.lexists(root) else _expand(root)
            if not matches:
                raise InputError(f"{path} does not exist or matches no file. Check the path.")
            found = sorted(each for match in matches for each in _walk(match, seen))
        except OSError as error:
            raise unreadable(masked(error.filename or path), error) from None
        once = {inode(status) or file: (file, status) for file, status in reversed(found)}
        if len(once) < len(found):
            log.warning(
                f"{path} holds hard links to one file. It is read once, so that no row reports "
                "twice: copy the file if its rows should count again."
            )
        return [
            FileEntry(file, status.st_size, status.st_mtime_ns, hive_partition(root, file))
            for file, status in sorted(once.values())
        ]

    def open(self, entry: FileEntry) -> BinaryIO:
        return entry.open()

    def exists(self, path: str) -> bool:
        return os.path.exists(local_path(path))

    def marks(self, folder: str, prefix: str) -> tuple[FileEntry, ...]:
        paths = glob.glob(os.path.join(glob.escape(folder), f"{prefix}*"))
        return tuple(FileEntry(x, os.path.getsize(x), 0) for x in paths if os.path.isfile(x))


def inode(status: os.stat_result) -> str | None:
    """A name that a file shares with its hard links, if it has any."""
    linked = status.st_nlink > 1 and status.st_size
    return f"inode {status.st_dev} {status.st_ino} {status.st_size}" if linked else None


LOCAL: Storage = _LocalStorage()


def _expand(pattern: str) -> list[str]:
    matches = {
        match
        for each in alternatives(pattern)
        for match in glob.glob(each, recursive=True)
        if not any(is_hidden(x) and x not in each.split(os.sep) for x in match.split(os.sep))
    }
    return sorted(matches)


def _walk(path: str, seen: set[object]) -> Iterator[tuple[str, os.stat_result]]:
    status = os.stat(path)
    # Some mounted stores give every file the same inode, so the real path is the identity.
    identity = os.path.realpath(path)
    if not stat.S_ISDIR(status.st_mode) and not stat.S_ISREG(status.st_mode):
        raise InputError(
            f"{masked(path)} is a pipe or device, which cannot be read twice. Save it first."
        )
    if identity in seen:
        return
    seen.add(identity)
    if stat.S_ISREG(status.st_mode):
        yield path, status
        return
    for name in sorted(os.listdir(path)):
        if not is_hidden(name):
            yield from _walk(os.path.join(path, name), seen)
