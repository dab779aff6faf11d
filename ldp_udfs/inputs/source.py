"""Describe what a path holds: its files, their format and their columns."""

import os
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import PurePosixPath

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs import logs
from ldp_udfs.inputs.columnar import read_footer
from ldp_udfs.inputs.columns import fold, resolve_column
from ldp_udfs.inputs.formats import COLUMNAR, SPARK_READS
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.reading import Piece, read_piece
from ldp_udfs.inputs.spelling import ColumnProfile, mismatch, profile_array, profile_column
from ldp_udfs.inputs.text.detection import Detection
from ldp_udfs.inputs.text.files import detect
from ldp_udfs.storage.listing import FileEntry, FileSystem
from ldp_udfs.storage.local import LOCAL
from ldp_udfs.storage.paths import local_path

# Notes that people and tools leave beside the parts of an export.
_NOTE = re.compile(
    r"(?i)(readme|licen[cs]e|notice|changelog)(\.txt)?|.*\.(md|rst|cff|pdf|md5|sha\d+)"
    r"|sha\d+sums|md5sums|thumbs\.db|desktop\.ini"
)
_GUESS = ReadOptions()


@dataclass(frozen=True)
class _File:
    """What was learnt of one file. `profiles` is keyed by folded name."""

    path: str
    format: str
    names: tuple[str, ...] = ()
    pieces: tuple[Piece, ...] = ()
    profiles: dict[str, ColumnProfile] = field(default_factory=dict, hash=False)
    header: bool | None = None
    quotable: bool = True
    warnings: tuple[str, ...] = ()
    for_spark: tuple[str, ...] = ()


@dataclass(frozen=True)
class Source:
    """A table of files, listed once. It holds names and conclusions, and no row.

    A table with a log has no files. It has a `root` folder, and is opened at its `location`.
    """

    path: str
    format: str
    files: tuple[FileEntry, ...] = ()
    columns: tuple[str, ...] = field(default=(), repr=False)
    _details: tuple[_File, ...] = field(default=(), repr=False)
    root: str = ""
    location: str = ""
    columns_assumed: bool = False

    def resolve(self, name: str) -> str:
        """The column that `name` means. Every file must have it, except in JSON Lines."""
        quotable = all(file.quotable for file in self._details)
        headless = any(file.header is False for file in self._details)
        if headless and fold(name) not in map(fold, self.columns):
            raise InputError(
                f"{self.path} has no column {name!r}. It is read without a header, so its columns "
                f"are {', '.join(self.columns)}. Use one of those, or check --header and "
                "--delimiter."
            )
        column = resolve_column(name, self.columns, self.path, quotable=quotable)
        if fold(column) not in map(fold, _partition_names(self.files)):
            for file in self._details:
                if file.format != "jsonl" or fold(name) in map(fold, file.names):
                    resolve_column(name, file.names, file.path, quotable=file.quotable)
        return column

    def warnings(self, columns: Iterable[str]) -> list[str]:
        """Doubts about the files and these resolved columns. They are for standard error only."""
        columns = list(columns)
        paths: dict[str, list[str]] = {}
        for file in self._details:
            texts = list(file.warnings)
            for column in columns:
                label = f"column {column!r}" if file.quotable else "a column"
                profile = file.profiles.get(fold(column), ColumnProfile())
                texts += [f"has {label}, which {text}" for text in profile.warnings]
            for text in dict.fromkeys(texts):
                paths.setdefault(text, []).append(file.path)
        warnings = [
            f"{first}{' (like others)' if others else ''} {text}."
            for text, (first, *others) in paths.items()
        ]
        for column in columns:
            # Files are often sorted or split by key, so only their classes of spelling compare.
            found = [(path, replace(x, styles={})) for path, x in self._profiles(column)]
            clashes = (mismatch((found[0][0], path), found[0][1], x) for path, x in found[1:])
            warnings += list(filter(None, clashes))[:1]
        return warnings

    def types(self, column: str) -> set[str]:
        """The types that a resolved column has in the files. It reads no value."""
        if self.format not in COLUMNAR:
            return {"text"}
        held = (x.profiles.get(fold(column), ColumnProfile("text")) for x in self._details)
        return {profile.type for profile in held if profile.type}

    def profile(self, column: str) -> ColumnProfile:
        """How a resolved column is written. For strings in Parquet or ORC it reads the first."""
        pairs = (pair for file in self.files for pair in file.partition)
        folders = [value for name, value in pairs if value and fold(name) == fold(column)]
        if not (found := self._profiles(column)):
            return replace(profile_column(folders, ()), warnings=())
        if self.format in COLUMNAR and found[0][1].type == "text":
            for piece in self.pieces()[:1]:
                for _, batch in read_piece(piece, [column]) if _reachable(piece.file) else ():
                    return profile_array(batch.column(0))
        return replace(found[0][1], warnings=(), delimited=self.format not in (*COLUMNAR, "jsonl"))

    def calls_for_spark(self, names: Iterable[str]) -> bool:
        """Whether the files' metadata says that Spark alone is sure to read these columns."""
        odd = {fold(name) for file in self._details for name in file.for_spark}
        return not odd.isdisjoint(map(fold, names))

    def pieces(self) -> list[Piece]:
        """The units of work, in the order of the files. An empty file has none."""
        return [piece for file in self._details for piece in file.pieces]

    def _profiles(self, column: str) -> list[tuple[str, ColumnProfile]]:
        return [
            (file.path, profile)
            for file in self._details
            if (profile := file.profiles.get(fold(column)))
            and (profile.spelling or (profile.type and file.format in COLUMNAR))
        ]


def _reachable(entry: FileEntry) -> bool:
    return entry.handle is not None or os.path.isabs(entry.path)


def describe(
    path: str,
    options: ReadOptions = _GUESS,
    storage: FileSystem = LOCAL,
    wanted: Sequence[str] = (),
    secret: Collection[str] = (),
    footers: bool = False,
    may_be_empty: bool = False,
) -> Source:
    """List a file, folder or glob, and detect how each file is written.

    `wanted` holds the names of the columns that will be read. They are the best evidence of where
    the header is, and the only columns of delimited text that are profiled. Parquet and ORC that
    only Spark can reach are left to it, unless their `footers` are asked for. No message shows the
    value of a partition column that is wanted or `secret`. Files that hold nothing, where they
    `may_be_empty`, are a table of the wanted columns.
    """
    path = os.fspath(path)
    if table := logs.table_at(local_path(path) if storage is LOCAL else path, storage):
        return Source(path, table[0], root=table[1], location=table[2])
    listed = storage.files(path)
    entries = tuple(logs.live_files(path, _without_notes(listed), storage))
    partitions = _partition_names(entries)
    _check_partitions(path, entries)
    names = {fold(name) for name in wanted}
    if not {*names, *map(fold, secret)}.isdisjoint(map(fold, partitions)):
        entries = tuple(replace(entry, secret=True) for entry in entries)
    names -= set(map(fold, partitions))
    details: list[_File] = []
    for index, entry in enumerate(entries):
        found = detect(entry, options, storage, names) if entry.size else None
        if isinstance(found, str):
            if found in SPARK_READS and not (storage.direct or footers):
                return Source(path, found, entries)
            details.append(_columnar_file(entry, index, found, options, storage))
        elif found:
            details.append(_text_file(entry, index, found, options))
        if found:
            _check_alike(details[0], details[-1])
    if not details and may_be_empty:
        assumed = tuple({fold(name): name for name in wanted}.values())
        return Source(path, "jsonl", entries, assumed, columns_assumed=True)
    if not details:
        raise InputError(f"{path} is empty: it has no header and no row. Check the path.")
    columns = list(details[0].names)
    known = set(map(fold, columns))
    for name in (*(name for file in details for name in file.names), *partitions):
        if fold(name) not in known:
            known.add(fold(name))
            columns.append(name)
    return Source(path, details[0].format, entries, tuple(columns), tuple(details))


def _without_notes(entries: list[FileEntry]) -> list[FileEntry]:
    """A file that ends as the data's files do may be data, whatever its name."""
    paths = {entry: PurePosixPath(entry.path.lower()) for entry in entries}
    endings = {path.suffix for path in paths.values() if not _NOTE.fullmatch(path.name)}
    return [
        x for x, path in paths.items() if path.suffix in endings and path.stem != "readme"
    ] or entries


def _partition_names(entries: Sequence[FileEntry]) -> list[str]:
    return next(([name for name, _ in entry.partition] for entry in entries if entry.size), [])


def _check_partitions(path: str, entries: Sequence[FileEntry]) -> None:
    layouts = {
        frozenset(fold(name) for name, _ in entry.partition) for entry in entries if entry.size
    }
    if len(layouts) > 1:
        raise InputError(
            f"The files of {path} lie under different partition columns. Name one table's folder."
        )


def _check_alike(first: _File, other: _File) -> None:
    if first.format != other.format and {first.format, other.format} - {"csv", "tsv", "edges"}:
        fault = f"{first.path} is {first.format} and {other.path} is {other.format}"
    elif first.header != other.header:
        headed, bare = (first, other) if first.header else (other, first)
        fault = f"{headed.path} seems to have a header and {bare.path} none (see --header)"
    elif first.header is False and len(first.names) != len(other.names):
        fault = f"{first.path} has {len(first.names)} columns and {other.path} {len(other.names)}"
    else:
        return
    raise InputError(
        f"The files do not form one table: {fault}. Choose the right ones with a glob."
    )


def _columnar_file(
    entry: FileEntry, index: int, format: str, options: ReadOptions, storage: FileSystem
) -> _File:
    footer = read_footer(entry, format, None if storage.direct else partial(storage.open, entry))
    names, rows = footer.names, max(1, sum(span.rows for span in footer.spans if span))
    whole = Piece(entry, index, entry.size, format, names, null_values=options.null_values)
    pieces = tuple(
        replace(whole, span=span, size=entry.size * span.rows // rows) if span else whole
        for span in footer.spans
    )
    profiles = dict(zip(map(fold, names), map(ColumnProfile, footer.types), strict=True))
    return _File(entry.label, format, names, pieces, profiles, for_spark=footer.for_spark)


def _text_file(entry: FileEntry, index: int, found: Detection, options: ReadOptions) -> _File:
    dialect = found.dialect
    format = {"": "jsonl", "\t": "tsv", " ": "edges"}.get(dialect.delimiter, "csv")
    piece = Piece(
        entry, index, entry.size, format, dialect.names, dialect, null_values=options.null_values
    )
    return _File(
        entry.label,
        format,
        dialect.names,
        (piece,),
        dict(zip(map(fold, dialect.names), found.profiles, strict=True)),
        header=None if format == "jsonl" else dialect.header,
        quotable=found.quotable,
        warnings=found.warnings,
    )
