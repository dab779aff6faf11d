"""`aggregate`: the collector's step, from reports to a sketch."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np

from ldp_udfs.api import stores
from ldp_udfs.api.engines import Engines
from ldp_udfs.api.options import TableOptions
from ldp_udfs.api.saved import as_protocol, save
from ldp_udfs.api.stores import PathLike
from ldp_udfs.core.errors import InputError, log
from ldp_udfs.core.kind import DEFAULT_KEY, Kind
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.core.sketch import Sketch, check_alike
from ldp_udfs.core.tally import Tally
from ldp_udfs.formats import batches
from ldp_udfs.formats.batches import Stamp
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.listing import LOCAL, FileEntry, Storage
from ldp_udfs.inputs.source import Source, describe
from ldp_udfs.local import reports as in_process

_MOST_INVALID = 0.01
_BYTES_COLUMN = "report"
_TELLING = 32  # reports; two runs of this many do not agree by chance
_TEXT_HEAD, _COLUMNAR_HEAD, _TINY_COLUMNAR = 64 << 10, 2 << 20, 2048


@dataclass(frozen=True)
class _Files:
    """Report files, and the stamps of those that `perturb` wrote."""

    source: Source
    storage: Storage
    stamps: dict[FileEntry, Stamp | None]

    @property
    def stamped(self) -> list[Stamp]:
        return [stamp for stamp in self.stamps.values() if stamp]


def _survey(path: str, engines: Engines, options: TableOptions) -> _Files:
    storage = LOCAL
    if engines.only_spark_sees(path):
        from ldp_udfs.spark.storage import SparkStorage

        storage = SparkStorage(engines.spark(path))
    source = describe(path, options.read, storage, wanted=[*batches.COLUMNS, _BYTES_COLUMN])
    stamps: dict[FileEntry, Stamp | None] = {}
    for file in source.files:
        if source.format == "parquet":
            tail = stores.read(file.path, batches.FOOTER_BYTES, -batches.FOOTER_BYTES)
            stamps[file] = batches.read_stamp(tail, file.path)
        elif file.size:
            stamps[file] = None
    return _Files(source, storage, stamps)


def _columns(source: Source, engines: Engines) -> list[str]:
    columns: Sequence[str] = source.columns
    if not columns:
        from ldp_udfs.spark.storage import load

        columns = load(engines.spark(source.path), source).columns
    known = {fold(column): column for column in columns}
    for choice in ([_BYTES_COLUMN], batches.COLUMNS):
        if all(name in known for name in choice):
            return [known[name] for name in choice]
    bare = [name for name in columns if name.startswith("_c")]
    if len(bare) in (1, 3):
        return bare
    raise InputError(
        f"{source.path} does not hold reports: it needs the columns j, l and y, or the column "
        "report. For a table of raw keys, use ldpjoin sketch."
    )


def _kind_of(files: _Files, plain: Kind, keys_given: bool) -> Kind:
    kinds = {
        file.path: stamp.kind_under(plain.protocol, file.path) if stamp else plain
        for file, stamp in files.stamps.items()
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


def _name_by_start(file: FileEntry, files: _Files, preamble: int) -> str:
    """A file without a stamp is known by its first reports, which noise makes unique.

    A few reports can agree by chance, so the path helps to name a tiny file.
    """
    if files.source.format in ("parquet", "orc"):
        start, tiny = files.storage.head(file, _COLUMNAR_HEAD), file.size < _TINY_COLUMNAR
    else:
        lines = files.storage.head(file, _TEXT_HEAD).splitlines()[preamble : preamble + _TELLING]
        start, tiny = b"\n".join(lines), len(lines) < _TELLING
    return _name(file.path.encode() if tiny else start)


def _name(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _streams(files: _Files) -> frozenset[str]:
    owners: dict[str, str] = {}
    preambles = {x.file: x.dialect.data_line - 1 for x in files.source.pieces() if x.dialect}
    for file, stamp in files.stamps.items():
        stream = stamp.stream if stamp else _name_by_start(file, files, preambles.get(file, 0))
        if owners.setdefault(stream, file.path) != file.path:
            raise InputError(
                f"{owners[stream]} and {file.path} hold the same reports. Remove one: a report "
                "must be counted once."
            )
    return frozenset(owners)


def _check_whole(files: _Files, tally: Tally, invalid: int) -> None:
    stamps = files.stamped
    present = Counter((stamp.batch, stamp.files) for stamp in stamps)
    for (batch, expected), found in present.items():
        if found < expected:
            log.warning(f"Only {found} of the {expected} files of batch {batch[:8]} are here.")
    if stamps and len(stamps) == len(files.stamps):
        cells = np.flatnonzero(tally.counts())
        found = batches.checksum(cells, tally.counts()[cells])
        if invalid or found != sum(stamp.checksum for stamp in stamps) % 2**32:
            raise InputError(
                f"{files.source.path} is damaged: its reports do not match their checksum. Get "
                "another copy."
            )


def _check_invalid(valid: int, invalid: int) -> None:
    said = f"{invalid:,} of {valid + invalid:,} reports are malformed or out of range"
    if invalid > _MOST_INVALID * (valid + invalid):
        raise InputError(
            f"{said}, which is more than 1%. The protocol is probably wrong: pass the protocol "
            "file and the --key names that the clients used."
        )
    if invalid:
        log.warning(f"{said}, and were left out.")


def _from_files(
    path: str, plain: Kind, keys_given: bool, engines: Engines, options: TableOptions
) -> Sketch:
    files = _survey(path, engines, options)
    source, kind, streams = files.source, _kind_of(files, plain, keys_given), _streams(files)
    columns = _columns(source, engines)

    def advance(done: float) -> None:
        options.progress("Counting reports", done)

    advance(0.0)
    on_spark = not source.files or files.storage is not LOCAL or options.engine == "spark"
    if not on_spark and engines.prefers_spark(sum(file.size for file in source.files)):
        from ldp_udfs.spark.reports import jvm_can_read

        on_spark = jvm_can_read(source)
    if on_spark:
        spark = engines.spark(path)
        from ldp_udfs.spark.reports import count_files

        tally, invalid = count_files(spark, source, columns, kind, advance)
    else:
        tally, invalid = in_process.count_files(source.pieces(), columns, kind, advance)
    advance(1.0)
    _check_whole(files, tally, invalid)
    _check_invalid(tally.reports, invalid)
    stamps = files.stamped
    rows = _population(kind, tally.reports - sum(stamp.reports for stamp in stamps))
    rows += sum(stamp.rows for stamp in stamps)
    private = all(stamp.private for stamp in stamps)
    return Sketch(kind, tally.counts(), rows, streams or _content_id(tally), private)


def _population(kind: Kind, reports: int) -> int:
    """The number of devices that these reports stand for."""
    return round(reports / kind.sample_rate)


def _content_id(tally: Tally) -> frozenset[str]:
    return frozenset([_name(tally.counts().data)] * bool(tally.reports))


def _from_memory(reports: Iterator[object], kind: Kind) -> Sketch:
    start = list(islice(reports, _TELLING))
    tally, invalid = in_process.count_values(chain(start, reports), kind)
    _check_invalid(tally.reports, invalid)
    stream = _name(repr(start).encode()) if len(start) == _TELLING else Randomness().stream().id
    return Sketch(kind, tally.counts(), _population(kind, tally.reports), frozenset([stream]))


def aggregate(
    reports: PathLike | Iterable[object],
    protocol: Protocol | PathLike,
    *,
    keys: str | Sequence[str] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Sketch:
    """Sum reports into a sketch: Parquet, CSV or JSON Lines files, or reports in memory.

    `keys` are the names that the clients used. Invalid reports are left out with a warning, and
    more than 1% of them is an error. This spends no ε.
    """
    chosen = TableOptions.of(options)
    names = (keys,) if isinstance(keys, str) else tuple(keys or ())
    with Engines(chosen) as engines:
        engines.reach(protocol, out)
        agreed = as_protocol(protocol)
        plain = Kind(agreed, agreed.epsilon, names or (DEFAULT_KEY,), sample_rate=agreed.share)
        stores.check_free(out, overwrite)
        if isinstance(reports, str | os.PathLike):
            made = _from_files(os.fspath(reports), plain, bool(names), engines, chosen)
        elif hasattr(reports, "columns") or not isinstance(reports, Iterable):
            raise InputError("Pass the path of the report files, or a list of reports.")
        else:
            made = _from_memory(iter(reports), plain)
    if out is not None:
        save(made, out, overwrite=overwrite)
    return made
