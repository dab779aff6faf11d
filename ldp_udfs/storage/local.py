"""The files of this machine."""

import glob
import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import suppress

from ldp_udfs.core.errors import InputError, log
from ldp_udfs.storage.atomic import write_local
from ldp_udfs.storage.listing import FileEntry, FileSystem, unreadable
from ldp_udfs.storage.paths import alternatives, hive_partition, is_hidden, local_path, masked


class _LocalFileSystem(FileSystem):
    def files(self, path: str) -> list[FileEntry]:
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

    def names(self, path: str) -> list[str] | None:
        return sorted(os.listdir(path)) if os.path.isdir(path) else None

    def exists(self, path: str) -> bool:
        return os.path.lexists(path)

    def read(self, path: str, start: int, size: int) -> bytes:
        with open(path, "rb") as file:
            length = os.fstat(file.fileno()).st_size
            file.seek(max(length + start, 0) if start < 0 else start)
            return file.read(min(size, length))

    def write(self, path: str, data: bytes, overwrite: bool) -> None:
        write_local(path, data, overwrite)

    def move(self, source: str, target: str) -> None:
        os.rename(source, target)

    def remove(self, path: str) -> None:
        shutil.rmtree(path, ignore_errors=True)
        with suppress(OSError):
            os.unlink(path)


def inode(status: os.stat_result) -> str | None:
    """A name that a file shares with its hard links, if it has any."""
    linked = status.st_nlink > 1 and status.st_size
    return f"inode {status.st_dev} {status.st_ino} {status.st_size}" if linked else None


LOCAL = _LocalFileSystem()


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
