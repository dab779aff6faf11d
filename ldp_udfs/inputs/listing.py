"""List the files of a table once, and notice if one changes afterwards."""

import glob
import os
import re
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol
from urllib.parse import unquote

from ldp_udfs.core.errors import InputError

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_WILDCARD = re.compile(r"[*?\[{]")


@dataclass(frozen=True)
class FileEntry:
    """A file as it was when listed. For local files, `modified` is in nanoseconds."""

    path: str
    size: int
    modified: int
    partition: tuple[tuple[str, str | None], ...] = ()
    secret: bool = field(default=False, compare=False)  # its folders name a value in use

    @property
    def label(self) -> str:
        """The path for messages."""
        return masked(self.path) if self.secret else self.path


class Storage(Protocol):
    """Where files live."""

    def list(self, path: str) -> list[FileEntry]:
        """The sorted data files of a file, folder or glob. InputError if nothing is there."""

    def head(self, entry: FileEntry, size: int) -> bytes:
        """The first `size` bytes as stored, or all of a shorter file."""


def masked(path: str) -> str:
    """A path without its partitions' values, or the names below them, which may repeat them."""
    parts = path.replace(os.sep, "/").split("/")
    first = next((i for i, part in enumerate(parts) if "=" in part[1:]), len(parts))
    shown = [part.partition("=")[0] + "=*" if "=" in part[1:] else "*" for part in parts[first:]]
    if shown[-1:] == ["*"] and (kind := re.search(r"\.(csv|tsv|jsonl?|parquet|orc)(\.gz)?$", path)):
        shown[-1] += kind[0]
    return "/".join(parts[:first] + shown)


def is_hidden(name: str) -> bool:
    """Whether Spark would pass over a file or folder of this name."""
    return (
        name.startswith(".")
        or (name.startswith("_") and "=" not in name)
        or name.endswith("._COPYING_")
    )


def hive_partition(root: str, path: str) -> tuple[tuple[str, str | None], ...]:
    """The `name=value` folders between `root` (a folder or a glob) and the file `path`."""
    root, path = root.replace(os.sep, "/").rstrip("/"), path.replace(os.sep, "/")
    if not f"{path}/".startswith(f"{root}/"):
        root = _fixed_part(root)
    if not path.startswith(f"{root}/"):
        return ()
    pairs = (folder.partition("=") for folder in path[len(root) :].split("/")[:-1])
    return tuple(
        (unquote(name), None if value in (_HIVE_NULL, "") else unquote(value))
        for name, equals, value in pairs
        if name and equals
    )


def check_unchanged(entry: FileEntry) -> None:
    """Stop if a local file differs from its listing: its rows might then report twice."""
    if _URI.match(entry.path) and not entry.path.startswith("file:"):
        return
    try:
        status = os.stat(_local_path(entry.path))
    except OSError as error:
        raise InputError(
            f"{entry.label} changed after it was listed ({error.strerror}). Run again on files "
            "that stay in place and that every worker can see."
        ) from None
    if (status.st_size, status.st_mtime_ns) != (entry.size, entry.modified):
        raise InputError(
            f"{entry.label} changed after it was listed. Run again when nothing is writing to it."
        )


def unreadable(path: str, error: OSError) -> InputError:
    """The error for a file that the system would not open."""
    return InputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.")


class _LocalStorage:
    def list(self, path: str) -> list[FileEntry]:
        root = _local_path(path)
        seen: set[object] = set()
        try:
            matches = [root] if os.path.lexists(root) else _expand(root)
            if not matches:
                raise InputError(f"{path} does not exist or matches no file. Check the path.")
            entries = [
                FileEntry(file, status.st_size, status.st_mtime_ns, hive_partition(root, file))
                for match in matches
                for file, status in _walk(match, seen)
            ]
        except OSError as error:
            raise unreadable(masked(error.filename or path), error) from None
        return sorted(entries, key=lambda entry: entry.path)

    def head(self, entry: FileEntry, size: int) -> bytes:
        try:
            with open(entry.path, "rb") as file:
                return file.read(size)
        except OSError as error:
            raise unreadable(entry.label, error) from None


LOCAL: Storage = _LocalStorage()


def _local_path(path: str) -> str:
    if path.startswith("file:"):
        path = re.sub(r"^file:(//(localhost)?(?=/))?", "", path)
        path = path if os.path.lexists(path) else unquote(path)
    elif _URI.match(path):
        raise InputError(f"{path} is not a local path. Read it with --engine spark.")
    if not path:
        raise InputError("The path is empty. Name a file, a folder or a glob.")
    return os.path.abspath(os.path.expanduser(path))


def _fixed_part(pattern: str) -> str:
    """The folder above a glob's first wildcard."""
    wildcard = _WILDCARD.search(pattern)
    return pattern[: wildcard.start()].rpartition("/")[0] if wildcard else pattern


def _expand(pattern: str) -> list[str]:
    if braces := re.search(r"\{([^{}]*)\}", pattern):
        before, after = pattern[: braces.start()], pattern[braces.end() :]
        choices = (_expand(before + choice + after) for choice in braces[1].split(","))
        return sorted({match for matches in choices for match in matches})
    named = set(pattern.split(os.sep))
    return sorted(
        match
        for match in glob.glob(pattern, recursive=True)
        if not any(is_hidden(part) and part not in named for part in match.split(os.sep))
    )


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
