"""The one interface to files, wherever they live. A table's files are listed once."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, BinaryIO

from ldp_udfs.core.errors import InputError
from ldp_udfs.storage.paths import (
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


class FileSystem(ABC):
    """The files of this machine, of an object store, or those that Spark reaches."""

    direct = True  # whether Python can open them, in any process
    shows_hidden = True  # whether `names` has those that start with a dot or an underscore

    @abstractmethod
    def files(self, path: str) -> list[FileEntry]:
        """The sorted data files of a file, folder or glob. InputError if nothing is there."""

    @abstractmethod
    def names(self, path: str) -> list[str] | None:
        """What a folder holds, or None if `path` is not a folder."""

    @abstractmethod
    def exists(self, path: str) -> bool:
        """False also where it may not look."""

    @abstractmethod
    def read(self, path: str, start: int, size: int) -> bytes:
        """Up to `size` bytes. A negative `start` counts from the end."""

    @abstractmethod
    def write(self, path: str, data: bytes, overwrite: bool) -> None:
        """All of `data`, or nothing."""

    @abstractmethod
    def move(self, source: str, target: str) -> None: ...

    @abstractmethod
    def remove(self, path: str) -> None:
        """A file or a folder, if it is there."""

    def open(self, entry: FileEntry) -> BinaryIO:
        return entry.open()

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
    tick = 10**9 if entry.handle else 1
    if now[0] != entry.size or now[1] // tick != entry.modified // tick:
        raise InputError(
            f"{entry.label} changed after it was listed. Run again when nothing is writing to it."
        )


def _reason(error: OSError) -> str:
    """Without the path, which pyarrow's own words would hold."""
    return os.strerror(error.errno) if error.errno else "the store refused"


def unreadable(path: str, error: OSError) -> InputError:
    """The error for a file that the system would not open."""
    return InputError(f"Cannot read {path}: {_reason(error)}. Check the path and its permissions.")
