"""Tables whose log decides their rows. Their folders also hold deleted and uncommitted files."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from urllib.parse import unquote

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.formats import COLUMNAR, format_by_name
from ldp_udfs.storage.listing import FileEntry, FileSystem
from ldp_udfs.storage.local import LOCAL
from ldp_udfs.storage.paths import WILDCARD, is_hidden, masked

# Delta comes first, since with UniForm it keeps Iceberg's metadata too.
_LOGS = {"delta": "_delta_log", "hudi": ".hoodie"}
_ICEBERG = re.compile(r"/metadata/v?([0-9]+)[^/]*\.metadata\.json(\.gz)?$")
_SINK = "_spark_metadata"
_HIVE_ACID = re.compile(
    r"/(base|(delete_)?delta_[0-9]{7,})_[0-9]{7,}[^/]*/(bucket_[0-9]{5}|[0-9]{6}_[0-9])[^/]*$"
)
_LARGEST_LOG = 1 << 30
_TRANSACTION = re.compile(r"-tid-([0-9]+)-")


def _iceberg_versions(root: str, storage: FileSystem) -> list[tuple[int, FileEntry]]:
    with suppress(InputError):
        if storage.exists(f"{root}/metadata"):
            files = storage.files(f"{root}/metadata")
            return [(int(found[1]), x) for x in files if (found := _ICEBERG.search(x.path))]
    return []


def _format_at(root: str, storage: FileSystem, iceberg: bool = True) -> str | None:
    found = next((name for name, x in _LOGS.items() if storage.exists(f"{root}/{x}")), None)
    return found or ("iceberg" if iceberg and _iceberg_versions(root, storage) else None)


def _current_metadata(root: str, storage: FileSystem) -> str:
    """With no catalogue, to write `vN.metadata.json` is to commit. A catalogue's are unsure."""
    versions = _iceberg_versions(root, storage)
    if not all(file.path.rpartition("/")[2].startswith("v") for _, file in versions):
        raise InputError(
            f"{root} is an Iceberg table, and only its catalogue knows which of its metadata "
            "files is current. Pass table:NAME, or the path of the file that the catalogue names."
        )
    return max(versions, key=lambda version: version[0])[1].path


def table_at(path: str, storage: FileSystem) -> tuple[str, str, str] | None:
    """If `path` is a Delta, Hudi or Iceberg table: its format, its root, and what to open."""
    path = path.rstrip("/") or "/"
    if (found := _ICEBERG.search(path)) and not WILDCARD.search(path):
        return "iceberg", path[: found.start()], path
    if WILDCARD.search(path) and storage is not LOCAL:
        return None
    if not (format := _format_at(path, storage)):
        return None
    return format, path, _current_metadata(path, storage) if format == "iceberg" else path


def _above(path: str, storage: FileSystem) -> Iterator[tuple[str, str]]:
    """Each folder whose table a file could be in, with the next name on the way down."""
    folder, _, name = path.rpartition("/")
    while folder and not re.fullmatch(r"[\w+.-]+:/?", folder) and not is_hidden(name):
        # Each look at a store takes a while, and a table may have thousands of partitions.
        if storage is LOCAL or "=" not in folder.rpartition("/")[2]:
            yield folder, name
        folder, _, name = folder.rpartition("/")


@contextmanager
def _reading(folder: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        raise InputError(
            f"The log of {masked(folder)} cannot be read, so its live files are unknown. Run "
            "again when nothing is writing to it, or pass a DataFrame that Spark has read."
        ) from None


def _streamed(root: str, path: str, storage: FileSystem) -> set[str] | None:
    """The names of the files that a streaming sink has committed. None if Spark listed by that."""
    if not storage.shows_hidden:
        if storage.exists(f"{path.rstrip('/')}/{_SINK}"):
            return None
        raise InputError(
            f"{path} holds files of the streaming sink {masked(root)}, whose log decides which are "
            "committed. Name that folder, and choose rows with --where."
        )
    named = (
        re.fullmatch(r"([0-9]+)(\.compact)?", x) for x in storage.names(f"{root}/{_SINK}") or ()
    )
    batches = {(int(x[1]), bool(x[2])): f"{root}/{_SINK}/{x[0]}" for x in named if x}
    start = max((batch for batch in batches if batch[1]), default=(0, False))
    with _reading(root):
        logs = [storage.read(x, 0, _LARGEST_LOG) for batch, x in batches.items() if batch >= start]
        lines = (line for each in logs for line in each.splitlines()[1:])
        return {unquote(json.loads(line)["path"]).rpartition("/")[2] for line in lines}


def _uncommitted(folder: str, names: list[str], path: str, storage: FileSystem) -> set[str]:
    """The files that Databricks' `_started_` and `_committed_` marks leave out."""
    if storage is not LOCAL and not any(map(_TRANSACTION.search, names)):
        return set()
    if not storage.shows_hidden and WILDCARD.search(path):
        raise InputError(
            f"Databricks wrote {path}, and its commits do not hold through a wildcard. Name the "
            "folder, and choose rows with --where."
        )
    begun, live, dead = set[str](), set[str](), set[str]()
    for mark in (storage.shows_hidden and storage.names(folder)) or ():
        if found := re.fullmatch(r"_(started|committed)_(\w+)", mark):
            begun.add(found[2])
            with _reading(folder):
                if found[1] == "committed":
                    commit = json.loads(storage.read(f"{folder}/{mark}", 0, _LARGEST_LOG))
                    live.update(commit["added"])
                    dead.update(commit["removed"])
    started = {x for x in names if (found := _TRANSACTION.search(x)) and found[1] in begun}
    return dead | (started - live)


def live_files(path: str, entries: Sequence[FileEntry], storage: FileSystem) -> list[FileEntry]:
    """The listed files that are committed. Files of a table with a log of its own are refused."""
    format_at = cache(lambda root, iceberg: _format_at(root, storage, iceberg))
    sink_at = cache(lambda root: storage.exists(f"{root}/{_SINK}"))
    streamed = cache(lambda root: _streamed(root, path, storage))
    folders: dict[str, list[str]] = defaultdict(list)
    dead = set()
    for entry in entries:
        real = os.path.realpath(entry.path) if storage is LOCAL else entry.path
        folder, _, name = real.rpartition("/")
        folders[entry.path.rpartition("/")[0]].append(entry.path.rpartition("/")[2])
        # An export that somebody left in a table's folder is not the table's.
        owned = format_by_name(name) in (*COLUMNAR, None)
        for root, below in _above(f"{folder}/{name}", storage):
            if owned and (format := format_at(root, below in ("data", "metadata"))):
                raise InputError(
                    f"{path} holds files of the {format.title()} table {masked(root)}, whose log "
                    "decides which rows are live. Name that folder, and choose rows with --where."
                )
            if (
                (name.startswith("part-") or not path.endswith(f"/{name}"))
                and sink_at(root)
                and (committed := streamed(root)) is not None
                and name not in committed
            ):
                dead.add(entry.path)
        if _HIVE_ACID.search(entry.path):
            raise InputError(
                f"{path} holds files of a transactional Hive table, with its deleted rows. Export "
                "the table from Hive first."
            )
    for folder, names in folders.items():
        dead |= {f"{folder}/{name}" for name in _uncommitted(folder, names, path, storage)}
    live = [entry for entry in entries if entry.path not in dead]
    if dead and not live:
        raise InputError(f"{path} holds only files that their writer never committed, or removed.")
    return live
