"""Files in S3, GCS, Azure or HDFS through pyarrow, where there is no Spark that can reach them."""

import re
from contextlib import suppress
from typing import Any, BinaryIO

from pyarrow import fs

from ldp_udfs.core.errors import InputError
from ldp_udfs.storage.listing import FileEntry, Storage
from ldp_udfs.storage.paths import (
    WILDCARD,
    fixed_part,
    hive_partition,
    masked,
    split_query,
    takes_in,
)


def file_system(uri: str) -> tuple[Any, str]:
    """pyarrow's file system for a URI, and the name there."""
    try:
        system, inner = fs.FileSystem.from_uri(re.sub(r"^s3[an]:", "s3:", uri))
    except (OSError, ValueError, NotImplementedError) as error:
        if uri.startswith("abfs") and not hasattr(fs, "AzureFileSystem"):
            cure = "Azure needs pyarrow 16 or later. Upgrade it, or use a Spark with hadoop-azure"
        else:
            cure = f"{str(error).partition(chr(10))[0]}. Check the URI and your credentials"
        raise InputError(f"Cannot reach {split_query(uri)[0]}: {cure}.") from None
    return system, inner


class ArrowStorage(Storage):
    """The bucket or container of one URI."""

    direct = True

    def __init__(self, uri: str) -> None:
        path, query = split_query(uri)
        self._top = "/".join(path.split("/")[:3])
        self._system, self._inner = file_system(f"{self._top}/{query}")
        self._inner = self._inner.rstrip("/")

    def _name(self, path: str) -> str:
        return self._inner + path.removeprefix(self._top).rstrip("/")

    def _entry(self, info: Any, root: str) -> FileEntry:
        path = self._top + info.path.removeprefix(self._inner)
        handle = self._system, info.path
        return FileEntry(path, info.size, info.mtime_ns, hive_partition(root, path), handle=handle)

    def list(self, path: str) -> list[FileEntry]:
        path = path.rstrip("/")
        folder = fixed_part(path) if WILDCARD.search(path) else path
        try:
            found = [self._system.get_file_info(self._name(folder))]
            if found[0].type == fs.FileType.Directory:
                found = self._system.get_file_info(fs.FileSelector(found[0].path, recursive=True))
        except OSError as error:
            reason = masked(str(error).partition("\n")[0])
            raise InputError(f"Cannot list {path}. Check your credentials. ({reason})") from None
        entries = (self._entry(info, path) for info in found if info.is_file)
        chosen = [x for x in entries if takes_in(path, x.path)]
        if not chosen:
            raise InputError(f"{path} does not exist or matches no file. Check the path.")
        return sorted(chosen, key=lambda entry: entry.path)

    def open(self, entry: FileEntry) -> BinaryIO:
        return entry.open()

    def exists(self, path: str) -> bool:
        with suppress(OSError):
            return bool(self._system.get_file_info(self._name(path)).type)
        return False

    def marks(self, folder: str, prefix: str) -> tuple[FileEntry, ...]:
        found = self._system.get_file_info(fs.FileSelector(self._name(folder)))
        files = (x for x in found if x.is_file and x.base_name.startswith(prefix))
        return tuple(self._entry(x, folder) for x in files)
