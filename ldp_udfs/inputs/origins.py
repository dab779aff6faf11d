"""Where an input's rows come from. Inputs that may share rows split ε, so doubt counts as yes."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from ldp_udfs.inputs.listing import inode

# Spark, Delta and Iceberg give each file a random name, which it keeps under any mount or copy.
_UNIQUE_NAME = re.compile(r"(/[^/=]+=[^/]*)*/[^/]*[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}[^/]*$")


@dataclass(frozen=True)
class Origins:
    """`names` of files, relations and objects; `folders` whose every file counts; and ranges of
    `memory`."""

    names: frozenset[str] = frozenset()
    folders: frozenset[str] = frozenset()
    memory: frozenset[tuple[int, int]] = frozenset()

    def __or__(self, other: "Origins") -> "Origins":
        return Origins(
            self.names | other.names, self.folders | other.folders, self.memory | other.memory
        )

    def _holds(self, other: "Origins") -> bool:
        folders = tuple(self.folders)
        return any(f"{path}/".startswith(folders) for path in other.names | other.folders)

    def meet(self, other: "Origins") -> bool:
        if self.names & other.names or self._holds(other) or other._holds(self):
            return True
        ends = [0, 0]
        spans = sorted((*span, side) for side, x in enumerate((self, other)) for span in x.memory)
        for start, end, side in spans:
            if start < ends[1 - side]:
                return True
            ends[side] = max(ends[side], end)
        return False


def file_identity(path: str) -> str:
    """One name for a file, however its path is spelled. State files hold it."""
    local = re.sub(r"^file:(//(localhost(?=/))?)?|^dbfs:(?=/Volumes/)", "", path)
    local = re.sub(r"^s3[an]:", "s3:", re.sub(r"^dbfs:/+", "/dbfs/", local))
    return os.path.realpath(local) if os.path.isabs(local) else local


def named(*names: str) -> Origins:
    return Origins(frozenset(names))


def of_files(paths: Iterable[str]) -> Origins:
    names = set(map(file_identity, paths))
    for path in list(names):
        if unique := _UNIQUE_NAME.search(path):
            names.add(f"file {unique[0]}")
        with suppress(OSError):
            names.update(filter(None, [inode(os.stat(path))]))
    return named(*names)


def of_folders(paths: Iterable[str]) -> Origins:
    return Origins(folders=frozenset(f"{file_identity(path).rstrip('/')}/" for path in paths))
