"""Describe what a path holds: its files, their format and their columns."""

import os
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.columnar import read_footer
from ldp_udfs.inputs.columns import fold, resolve_column
from ldp_udfs.inputs.detection import Detection
from ldp_udfs.inputs.formats import COLUMNAR, format_by_name
from ldp_udfs.inputs.listing import LOCAL, FileEntry, Storage
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.profile import ColumnProfile
from ldp_udfs.inputs.reading import Piece
from ldp_udfs.inputs.spelling import spelling_of_type, spelling_of_values, spelling_warning
from ldp_udfs.inputs.text_files import detect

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


@dataclass(frozen=True)
class Source:
    """A table of files, listed once. It holds names and conclusions, and no row."""

    path: str
    format: str
    files: tuple[FileEntry, ...] = ()
    columns: tuple[str, ...] = field(default=(), repr=False)
    _details: tuple[_File, ...] = field(default=(), repr=False)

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
            f"{first}{f' (like {len(others)} more)' if others else ''} {text}."
            for text, (first, *others) in paths.items()
        ]
        for column in columns:
            found = self._spellings(column)
            clashes = (spelling_warning(*found[0], *other) for other in found[1:])
            warnings += list(filter(None, clashes))[:1]
        return warnings

    def spelling(self, column: str) -> str | None:
        """How a resolved column's values are written, as a coarse class. None if unknown."""
        if found := self._spellings(column):
            return found[0][1]
        pairs = (pair for file in self.files for pair in file.partition)
        return spelling_of_values([v for name, v in pairs if v and fold(name) == fold(column)])

    def pieces(self) -> list[Piece]:
        """The units of work, in the order of the files. An empty file has none."""
        return [piece for file in self._details for piece in file.pieces]

    def _spellings(self, column: str) -> list[tuple[str, str]]:
        return [
            (file.path, profile.spelling)
            for file in self._details
            if (profile := file.profiles.get(fold(column))) and profile.spelling
        ]


def describe(
    path: str,
    options: ReadOptions = _GUESS,
    storage: Storage = LOCAL,
    *,
    wanted: Sequence[str] = (),
) -> Source:
    """List a file, folder or glob, and detect how each file is written.

    `wanted` holds the names of the columns that will be read. They are the best evidence of where
    the header is, and the only columns of delimited text that are profiled.
    """
    path = os.fspath(path)
    entries = tuple(storage.list(path))
    if table_format := _table_format(path, entries, storage):
        return Source(path, table_format)
    partitions = _partition_names(entries)
    _check_partitions(path, entries)
    names = {fold(name) for name in wanted}
    if names & set(map(fold, partitions)):
        entries = tuple(replace(entry, secret=True) for entry in entries)
        names -= set(map(fold, partitions))
    details: list[_File] = []
    for index, entry in enumerate(entries):
        if entry.size and (file := _inspect(entry, index, options, storage, names)):
            if file.format in COLUMNAR and storage is not LOCAL:
                return Source(path, file.format, entries)
            details.append(file)
            _check_alike(details[0], file)
    if not details:
        raise InputError(f"{path} is empty: it has no header and no row. Check the path.")
    columns = list(details[0].names)
    known = set(map(fold, columns))
    for name in (*(name for file in details for name in file.names), *partitions):
        if fold(name) not in known:
            known.add(fold(name))
            columns.append(name)
    return Source(path, details[0].format, entries, tuple(columns), tuple(details))


def _table_format(path: str, entries: Sequence[FileEntry], storage: Storage) -> str | None:
    """The files of a Delta, Hudi or Iceberg table hold deleted rows, so its log must be read."""
    if any(re.search(r"/metadata/[^/]*\.metadata\.json(\.gz)?$", entry.path) for entry in entries):
        return "iceberg"
    if entries and not any(format_by_name(entry.path) == "parquet" for entry in entries):
        return None
    for name, log in (("delta", "_delta_log"), ("hudi", ".hoodie")):
        with suppress(InputError):
            if storage.list(f"{path.rstrip('/')}/{log}"):
                return name
    return None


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


def _inspect(
    entry: FileEntry, index: int, options: ReadOptions, storage: Storage, wanted: Collection[str]
) -> _File | None:
    """Look into one file. None if it holds nothing."""
    found = detect(entry, options, storage, wanted)
    if isinstance(found, str):
        if storage is not LOCAL:
            return _File(entry.label, found)
        return _columnar_file(entry, index, found, options)
    return None if found is None else _text_file(entry, index, found, options)


def _columnar_file(entry: FileEntry, index: int, format: str, options: ReadOptions) -> _File:
    schema, spans = read_footer(entry.path, format)
    names = tuple(schema.names)
    rows = max(1, sum(span.rows for span in spans if span))
    whole = Piece(entry, index, entry.size, format, names, null_values=options.null_values)
    pieces = tuple(
        replace(whole, span=span, size=entry.size * span.rows // rows) if span else whole
        for span in spans
    )
    profiles = {fold(item.name): ColumnProfile(spelling_of_type(item.type)) for item in schema}
    return _File(entry.label, format, names, pieces, profiles)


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
