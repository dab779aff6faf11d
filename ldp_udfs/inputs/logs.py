"""Tables whose log decides their rows. Their folders also hold deleted and uncommitted files."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from urllib.parse import unquote

from ldp_udfs.core.errors import InputError, log
from ldp_udfs.inputs.formats import COLUMNAR, format_by_name
from ldp_udfs.storage.listing import LOCAL, FileEntry, Storage
from ldp_udfs.storage.paths import WILDCARD, is_hidden, masked

# Delta comes first, since with UniForm it keeps Iceberg's metadata too.
_LOGS = {"delta": "_delta_log", "hudi": ".hoodie"}
_ICEBERG = re.compile(r"/metadata/v?([0-9]+)[^/]*\.metadata\.json(\.gz)?$")
_SINK = "_spark_metadata"
_HIVE_ACID = re.compile(
    r"/(base|(delete_)?delta_[0-9]{7,})_[0-9]{7,}[^/]*/(bucket_[0-9]{5}|[0-9]{6}_[0-9])[^/]*$"
)
_TRANSACTION = re.compile(r"-tid-([0-9]+)-")


def _iceberg_versions(root: str, storage: Storage) -> list[tuple[int, FileEntry]]:
    with suppress(InputError):
        if storage.exists(f"{root}/metadata"):
            files = storage.list(f"{root}/metadata")
            return [(int(found[1]), x) for x in files if (found := _ICEBERG.search(x.path))]
    return []


def _format_at(root: str, storage: Storage, iceberg: bool = True) -> str | None:
    found = next((name for name, x in _LOGS.items() if storage.exists(f"{root}/{x}")), None)
    return found or ("iceberg" if iceberg and _iceberg_versions(root, storage) else None)


def _current_metadata(root: str, storage: Storage) -> str:
    versions = _iceberg_versions(root, storage)
    newest, entry = max(versions, key=lambda version: version[0])
    plain = {file.path.rpartition("/")[2].startswith("v") for _, file in versions}
    if plain == {True}:
        return entry.path  # With no catalogue, to write this file is to commit.
    cure = "table:NAME, or the path of the metadata file that the catalogue names"
    numbers = [number for number, _ in versions]
    if len(plain) > 1 or numbers.count(newest) > 1 or numbers.count(0) > 1:
        raise InputError(
            f"{root} is an Iceberg table, and only its catalogue knows which of its metadata "
            f"files is current. Pass {cure}."
        )
    log.warning(
        f"{root} is read at its newest Iceberg metadata, which a failed commit may have left. To "
        f"be sure, pass {cure}."
    )
    return entry.path


def table_at(path: str, storage: Storage) -> tuple[str, str, str] | None:
    """If `path` is a Delta, Hudi or Iceberg table: its format, its root, and what to open."""
    path = path.rstrip("/") or "/"
    if (found := _ICEBERG.search(path)) and not WILDCARD.search(path):
        return "iceberg", path[: found.start()], path
    if WILDCARD.search(path) and storage is not LOCAL:
        return None
    if not (format := _format_at(path, storage)):
        return None
    return format, path, _current_metadata(path, storage) if format == "iceberg" else path


def _above(path: str, storage: Storage) -> Iterator[tuple[str, str]]:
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
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(
            f"The log of {masked(folder)} cannot be read, so its live files are unknown. Run "
            "again when nothing is writing to it, or pass a DataFrame that Spark has read."
        ) from None


def _streamed(root: str, path: str, storage: Storage) -> set[str] | None:
    """The names of the files that a streaming sink has committed. None if Spark listed by that."""
    if (marks := storage.marks(f"{root}/{_SINK}", "")) is None:
        if storage.exists(f"{path.rstrip('/')}/{_SINK}"):
            return None
        raise InputError(
            f"{path} holds files of the streaming sink {masked(root)}, whose log decides which are "
            "committed. Name that folder, and choose rows with --where."
        )
    named = ((re.search(r"/([0-9]+)(\.compact)?$", entry.path), entry) for entry in marks)
    batches = {(int(found[1]), bool(found[2])): entry for found, entry in named if found}
    start = max((batch for batch in batches if batch[1]), default=(0, False))
    with _reading(root):
        logs = [storage.head(x, x.size) for batch, x in batches.items() if batch >= start]
        lines = (line for each in logs for line in each.splitlines()[1:])
        return {unquote(json.loads(line)["path"]).rpartition("/")[2] for line in lines}


def _uncommitted(folder: str, names: list[str], path: str, storage: Storage) -> set[str]:
    """The files that Databricks' `_started_` and `_committed_` marks leave out."""
    if storage is not LOCAL and not any(map(_TRANSACTION.search, names)):
        return set()
    marks = storage.marks(folder, "_")
    if marks is None and WILDCARD.search(path):
        raise InputError(
            f"Databricks wrote {path}, and its commits do not hold through a wildcard. Name the "
            "folder, and choose rows with --where."
        )
    begun, live, dead = set[str](), set[str](), set[str]()
    for entry in marks or ():
        if found := re.search(r"/_(started|committed)_(\w+)$", entry.path):
            begun.add(found[2])
            with _reading(folder):
                if found[1] == "committed":
                    commit = json.loads(storage.head(entry, entry.size))
                    live.update(commit["added"])
                    dead.update(commit["removed"])
    started = {x for x in names if (found := _TRANSACTION.search(x)) and found[1] in begun}
    return dead | (started - live)


def live_files(path: str, entries: Sequence[FileEntry], storage: Storage) -> list[FileEntry]:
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
