"""Files in S3, GCS, Azure or HDFS through pyarrow, where there is no Spark that can reach them."""

import re
from contextlib import suppress
from typing import Any

from pyarrow import fs

from ldp_udfs.core.errors import InputError
from ldp_udfs.storage.listing import FileEntry, FileSystem
from ldp_udfs.storage.paths import (
    WILDCARD,
    fixed_part,
    hive_partition,
    masked,
    split_query,
    takes_in,
    temporary_name,
)


def _connect(uri: str) -> tuple[Any, str]:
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


class ArrowFileSystem(FileSystem):
    """The bucket or container of one URI."""

    def __init__(self, uri: str) -> None:
        path, query = split_query(uri)
        self._top = "/".join(path.split("/")[:3])
        self._system, self._inner = _connect(f"{self._top}/{query}")
        self._inner = self._inner.rstrip("/")

    def _name(self, path: str) -> str:
        return self._inner + path.removeprefix(self._top).rstrip("/")

    def _entry(self, info: Any, root: str) -> FileEntry:
        path = self._top + info.path.removeprefix(self._inner)
        handle = self._system, info.path
        return FileEntry(path, info.size, info.mtime_ns, hive_partition(root, path), handle=handle)

    def files(self, path: str) -> list[FileEntry]:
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

    def names(self, path: str) -> list[str] | None:
        if self._system.get_file_info(name := self._name(path)).type != fs.FileType.Directory:
            return None
        return sorted(each.base_name for each in self._system.get_file_info(fs.FileSelector(name)))

    def exists(self, path: str) -> bool:
        with suppress(OSError):
            return bool(self._system.get_file_info(self._name(path)).type)
        return False

    def read(self, path: str, start: int, size: int) -> bytes:
        with self._system.open_input_file(self._name(path)) as file:
            start = max(file.size() + start, 0) if start < 0 else start
            return bytes(file.read_at(min(size, file.size() - start), start))

    @property
    def _has_folders(self) -> bool:
        """S3 and GCS have none, and a role that is confined to a prefix may not make them."""
        return self._system.type_name not in ("s3", "gcs")

    def write(self, path: str, data: bytes, overwrite: bool) -> None:
        name = target = self._name(path)
        # Without folders, an object appears only when it is whole.
        if self._has_folders:
            self._system.create_dir(name.rpartition("/")[0])
            target = temporary_name(name)
        with self._system.open_output_stream(target, compression=None) as file:
            file.write(data)
        if target != name:
            self._system.move(target, name)

    def move(self, source: str, target: str) -> None:
        if self._has_folders:
            self._system.create_dir(self._name(target))
        for name in self.names(source) or []:
            self._system.move(self._name(f"{source}/{name}"), self._name(f"{target}/{name}"))
        self.remove(source)

    def remove(self, path: str) -> None:
        with suppress(OSError):
            if self.names(path) is None:
                self._system.delete_file(self._name(path))
            else:
                self._system.delete_dir(self._name(path))
