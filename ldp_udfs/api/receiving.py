"""Reading reports from files, a DataFrame or a list, and checking what they are."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from ldp_udfs.api.engines import Engines
from ldp_udfs.core.errors import InputError, log
from ldp_udfs.core.periods import name_of
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.core.reported import Reported
from ldp_udfs.core.sketch import (
    DEFAULT_KEY,
    ID,
    SAMPLED_IDS,
    Kind,
    Sketch,
    check_addable,
    check_alike,
)
from ldp_udfs.engines.local import aggregating
from ldp_udfs.engines.local.reports import TELLING, ReportFiles, name_by_counts, name_by_start
from ldp_udfs.formats import batches
from ldp_udfs.formats.batches import Stamp
from ldp_udfs.inputs.columns import fold
from ldp_udfs.query.options import Options
from ldp_udfs.storage.local import LOCAL

_MOST_INVALID = 0.01
_BYTES_COLUMN = "report"
_Notes = Mapping[str, Stamp | None]  # what each part of an input says of its reports


@dataclass(frozen=True)
class Received:
    """`streams` name the reports that have no ids, and `stamps` are those of `perturb`'s files."""

    kind: Kind
    reported: Reported
    streams: frozenset[str] = frozenset()
    stamps: Sequence[Stamp] = ()
    private: bool = True

    def sketch(self, periods: Sequence[int]) -> Sketch:
        """Of the reports of these periods."""
        kind, found, counts = self.kind, self.reported, np.zeros(self.kind.cells, np.int64)
        for period in periods:
            counts[found.cells[period].places] += found.cells[period].counts
        ids = sorted(x for period in periods for x in found.ids.get(period, ()))[:SAMPLED_IDS]
        streams, stamps = frozenset(f"{ID}{x:016x}" for x in ids), list[Stamp]()
        if 0 in periods or not periods:
            unnamed = [name_by_counts(counts)] if found.unnamed else []
            streams, stamps = streams.union(self.streams or unnamed), list(self.stamps)
        # The devices that these reports stand for, and the rows that perturb counted.
        rows = round((int(counts.sum()) - sum(x.reports for x in stamps)) / kind.sample_rate)
        rows += sum(stamp.rows for stamp in stamps)
        names = tuple(sorted(name_of(period) for period in periods if period))
        return Sketch(kind, counts, rows, streams, self.private, periods=names)


def _columns(columns: Sequence[str], label: str) -> list[str]:
    known = {fold(column): column for column in columns}
    for choice in ([_BYTES_COLUMN], batches.COLUMNS):
        if all(name in known for name in choice):
            return [known[name] for name in choice]
    bare = [name for name in columns if name.startswith("_c")]
    if len(bare) in (1, 3):
        return bare
    raise InputError(
        f"{label} does not hold reports: it needs the column report, or the columns j, l and y. "
        "For a table of raw keys, use ldpjoin sketch."
    )


def _notes(texts: Iterable[object], label: str) -> _Notes:
    return {
        f"part {index} of {label}": batches.read_note(x, label) if x and x == x else None
        for index, x in enumerate(texts, 1)
    }


def _kind_of(notes: _Notes, plain: Kind, keys_given: bool) -> Kind:
    kinds = {
        label: stamp.kind_under(plain.protocol, label) if stamp else plain
        for label, stamp in notes.items()
    } or {"": plain}
    summaries = [kind.summary() for kind in kinds.values()]
    check_alike(summaries, list(kinds), "Aggregate each kind of report separately.")
    kind = next(iter(kinds.values()))
    if keys_given and kind.keys != plain.keys:
        raise InputError(
            f"The reports were made for the keys {', '.join(kind.keys)}, and not "
            f"{', '.join(plain.keys)}. Leave out --key."
        )
    return kind


def _check_batches(files: ReportFiles, kind: Kind, disjoint: bool) -> frozenset[str]:
    """Refuse a part of a batch, and batches that may share a unit. Gives their sources' ids."""
    found: dict[str, list[Stamp]] = {}
    for stamp in files.stamped:
        found.setdefault(f"batch {stamp.batch[:8]}", []).append(stamp)
    for name, stamps in found.items():
        if len(stamps) < stamps[0].files:
            raise InputError(
                f"{files.source.path} has only {len(stamps)} of the {stamps[0].files} files of "
                f"{name}, so the estimate would be too low. Give all that perturb wrote."
            )
    sources = [frozenset(filter(None, [stamps[0].source])) for stamps in found.values()]
    check_addable(kind.measure, sources, list(found), disjoint)
    return frozenset().union(*sources)


def _check_invalid(valid: int, invalid: int) -> None:
    said = f"{invalid:,} of {valid + invalid:,} reports are malformed or out of range"
    if invalid > _MOST_INVALID * (valid + invalid):
        raise InputError(
            f"{said}, which is more than 1%. The protocol is probably wrong: pass the protocol "
            "file and the --key names that the clients used. If it is right, store each report as "
            "bytes or in hex, and leave out lines that hold none."
        )
    if invalid:
        log.warning(f"{said}, and were left out.")


def _check_whole(files: ReportFiles, found: Reported) -> None:
    stamps = files.stamped
    if stamps and len(stamps) == len(files.stamps):
        total = sum(batches.checksum(x.places, x.counts) for x in found.cells.values())
        if found.invalid or total != sum(stamp.checksum for stamp in stamps) % 2**32:
            raise InputError(
                f"{files.source.path} is damaged: its reports do not match their checksum. Get "
                "another copy."
            )


class Receiver:
    """`plain` is the kind of the reports that do not say what they are."""

    def __init__(self, plain: Kind, keys_given: bool, engines: Engines, options: Options) -> None:
        self._plain, self._keys_given, self._engines = plain, keys_given, engines
        self._options, self._advance = options, partial(options.progress, "Counting reports")

    def _kind(self, notes: _Notes, columns: Sequence[str], label: str) -> Kind:
        kind = _kind_of(notes, self._plain, self._keys_given)
        if len(columns) > 1 and not self._keys_given and not all(notes.values()):
            log.warning(
                f"{label} does not say what its reports are, so they are taken for private "
                f"counts of rows at ε = {kind.epsilon:g}. If perturb made them, use the files that "
                f"it wrote. Otherwise confirm with --key {DEFAULT_KEY}."
            )
        return kind

    def _checked(self, kind: Kind, found: Reported, notes: _Notes, **others: Any) -> Received:
        _check_invalid(found.valid, found.invalid)
        private = all(stamp.private for stamp in notes.values() if stamp)
        return Received(kind, found, private=private, **others)

    def _on_spark(self, files: ReportFiles) -> bool:
        source = files.source
        if not source.files or not files.storage.direct:
            return True
        if files.storage is not LOCAL or not self._engines.prefers_spark(
            sum(x.size for x in source.files)
        ):
            return False
        from ldp_udfs.engines.spark.reports import jvm_can_read

        return self._options.engine == "spark" or jvm_can_read(source)

    def from_files(self, path: str) -> Received:
        wanted, engines = [*batches.COLUMNS, _BYTES_COLUMN, batches.KIND_COLUMN], self._engines
        files = ReportFiles.of(*engines.describe(path, wanted, footers=True))
        if (source := files.source).root:
            spark = engines.spark(path)
            from ldp_udfs.engines.spark.datasets import load

            return self.from_spark(load(spark, source), source.path)
        columns, notes = _columns(source.columns, source.path), files.notes()
        kind = self._kind(notes, columns, source.path)
        # A copy of a file from perturb is best named before its checksum fails.
        streams = files.streams(columns, kind) if len(columns) > 1 else frozenset()
        streams |= _check_batches(files, kind, self._options.disjoint)
        self._advance(0.0)
        if self._on_spark(files):
            spark = engines.spark(path)
            from ldp_udfs.engines.spark.reports import count_reports

            found = count_reports(spark, source, columns, kind, self._advance)
        else:
            found = aggregating.count_files(source.pieces(), columns, kind, self._advance)
        self._advance(1.0)
        _check_whole(files, found)
        if found.unnamed and len(columns) == 1:
            streams = files.streams(columns, kind)
        return self._checked(kind, found, notes, streams=streams, stamps=files.stamped)

    def from_spark(self, frame: Any, label: str) -> Received:
        from ldp_udfs.engines.spark.reports import count_reports, kind_notes

        if frame.isStreaming or self._options.engine == "local":
            raise InputError(
                "A Spark DataFrame of reports needs Spark, and cannot be a stream, since a retry "
                "may come in any later batch. Read it with spark.read, and leave out engine=."
            )
        columns, notes = _columns(frame.columns, label), _notes(kind_notes(frame), label)
        kind = self._kind(notes, columns, label)
        found = count_reports(frame.sparkSession, frame, columns, kind, self._advance)
        return self._checked(kind, found, notes)

    def from_pandas(self, frame: Any, label: str) -> Received:
        frame = frame.rename(columns=str)
        texts = frame[batches.KIND_COLUMN].unique() if batches.KIND_COLUMN in frame else [None]
        columns, notes = _columns(list(frame.columns), label), _notes(texts, label)
        kind, rows = self._kind(notes, columns, label), frame[columns].convert_dtypes()
        values = rows[columns[0]] if len(columns) == 1 else rows.itertuples(index=False)
        return self.from_values(iter(values), kind, notes)

    def from_values(self, reports: Iterator[object], kind: Kind, notes: _Notes) -> Received:
        start = list(islice(reports, TELLING))
        found, streams = aggregating.count_values(chain(start, reports), kind), list[str]()
        if found.unnamed:
            cells, _ = aggregating.parsed_values(kind, start)
            streams.append(name_by_start(cells) or Randomness().stream().id)
        if found.unnamed and len(start) == TELLING:
            # Stored sketches know a list by how its first reports print.
            streams.append(hashlib.sha256(repr(start).encode()).hexdigest()[:32])
        return self._checked(kind, found, notes, streams=frozenset(streams))
