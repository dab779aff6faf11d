"""Reports as files: `perturb` writes a table's, and `aggregate` sums anyone's into a sketch."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from ldp_udfs.api.contribution import Contribution
from ldp_udfs.api.engines import Engines
from ldp_udfs.api.files import as_protocol, inspect, output_for, write
from ldp_udfs.api.public import BoundTables
from ldp_udfs.api.run import run
from ldp_udfs.core.errors import InputError, log
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.core.sketch import DEFAULT_KEY, Kind, Sketch, check_addable, check_alike
from ldp_udfs.core.tally import Tally
from ldp_udfs.engines.local import reports as in_process
from ldp_udfs.engines.local.reports import TELLING, ReportFiles, name_by_counts, name_by_start
from ldp_udfs.formats import batches
from ldp_udfs.formats.batches import Stamp
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.source import Source
from ldp_udfs.methods.roles import Progress
from ldp_udfs.query.calls import one_table
from ldp_udfs.query.options import (
    Bounds,
    Key,
    Options,
    ProtocolLike,
    Texts,
    warn_idle,
)
from ldp_udfs.storage.local import LOCAL
from ldp_udfs.storage.paths import PathLike

_MOST_INVALID = 0.01
_BYTES_COLUMN = "report"


class _Perturbing(Contribution):
    step, folder_of = "perturb", "reports-"

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.protocol.for_reports()

    def conclude(
        self, sketches: Sequence[Sequence[Sketch]], bound: BoundTables, engines: Engines
    ) -> Sketch:
        batch = batches.Batch(sketches[0][0], Randomness(self.options.seed))
        advance = partial(self.options.progress, "Writing reports")
        shared = engines.name == "spark" and len(batch.names) > 1
        advance(0.0)
        with self.output.folder() as (store, folder):
            if shared:
                from ldp_udfs.engines.spark.writing import write_batch

                write_batch(engines.spark("perturb"), batch, store, folder, advance)
            written = set(store.names(folder) or ())
            for stray in written - set(batch.names):
                store.remove(f"{folder}/{stray}")
            missing = [(i, name) for i, name in enumerate(batch.names) if name not in written]
            if shared and missing:
                log.warning(
                    f"Not all executors can write to {self.output.path}, so the driver does, "
                    "which is slower. Give --out a folder or URI that they share."
                )
            for done, (number, name) in enumerate(missing, 1):
                store.write(f"{folder}/{name}", batch.file(number), overwrite=True)
                advance(done / len(missing))
        advance(1.0)
        return sketches[0][0]


def perturb(
    table: Any,
    key: Key,
    protocol: ProtocolLike,
    *,
    out: PathLike,
    overwrite: bool = False,
    agreed: ProtocolLike | None = None,
    epsilon: float | None = None,
    state: PathLike | None = None,
    hashed: bool = False,
    region: str | None = None,
    where: Texts = None,
    sum: str | None = None,
    avg: str | None = None,
    public: Texts = None,
    bounds: Bounds | None = None,
    user: Texts = None,
    max_rows_per_user: int | None = None,
    ledger: PathLike | None = None,
    account: PathLike | None = None,
    engine: str = "auto",
    seed: int | None = None,
    read: ReadOptions | None = None,
    row_id: Texts = None,
    scratch: PathLike | None = None,
    direct: bool = True,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Like `sketch`, but write one report for each row, shuffled. Every call spends ε again.

    It returns no DataFrame: a lazy one would draw new noise at each action.

    Args:
        table, key, protocol, agreed, epsilon, state, hashed, region: As in `sketch`.
        out: The folder for the Parquet files.
        overwrite: Replace `out` if it holds earlier reports.
        where, sum, avg, public, bounds, user, max_rows_per_user: As in `join_size`.
        account: The name of a DataFrame's account in the ledger.
        ledger, engine, seed, read, row_id, scratch, direct, progress: As in `join_size`.

    Returns:
        What `inspect(out)` does.

    Example:
        >>> protocol = ldp_udfs.plan(4, rows=[100_000, 100_000], distinct=[2, 2])
        >>> table = pandas.DataFrame({"city": ["Oslo", "Lima", "Oslo", "Oslo"] * 25_000})
        >>> ldp_udfs.perturb(table, "city", protocol, out="reports")["reports"]
        100000
    """
    out = out or ""  # None would mean that nothing is written
    run(partial(one_table, table, key), _Perturbing, Options.of(locals()))
    return inspect(out)


def _columns(source: Source, engines: Engines) -> list[str]:
    columns: Sequence[str] = source.columns
    if source.root:
        spark = engines.spark(source.path)
        from ldp_udfs.engines.spark.datasets import load

        columns = load(spark, source).columns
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


def _notes(files: ReportFiles, engines: Engines) -> dict[str, Stamp | None]:
    source = files.source
    if not source.root:
        return files.notes()
    from ldp_udfs.engines.spark.reports import kind_notes

    texts = kind_notes(engines.spark(source.path), source)
    return {
        f"part {index} of {source.path}": batches.read_note(text, source.path) if text else None
        for index, text in enumerate(texts, 1)
    }


def _kind_of(notes: dict[str, Stamp | None], plain: Kind, keys_given: bool) -> Kind:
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


def _check_whole(files: ReportFiles, tally: Tally, invalid: int) -> None:
    stamps = files.stamped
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
    path: str, plain: Kind, keys_given: bool, engines: Engines, options: Options
) -> Sketch:
    wanted = [*batches.COLUMNS, _BYTES_COLUMN, batches.KIND_COLUMN]
    files = ReportFiles.of(*engines.describe(path, wanted, footers=True))
    source, columns = files.source, _columns(files.source, engines)
    notes = _notes(files, engines)
    kind = _kind_of(notes, plain, keys_given)
    streams = files.streams(columns, kind) | _check_batches(files, kind, options.disjoint)
    if len(columns) > 1 and not keys_given and not all(notes.values()):
        log.warning(
            f"{source.path} does not say what its reports are, so they are taken for private "
            f"counts of rows at ε = {plain.epsilon:g}. If perturb made them, use the files that it "
            f"wrote. Otherwise confirm with --key {DEFAULT_KEY}."
        )

    def advance(done: float) -> None:
        options.progress("Counting reports", done)

    advance(0.0)
    on_spark = not source.files or not files.storage.direct
    if files.storage is LOCAL and options.engine == "spark":
        on_spark = True
    elif files.storage is LOCAL and engines.prefers_spark(sum(x.size for x in source.files)):
        from ldp_udfs.engines.spark.reports import jvm_can_read

        on_spark |= jvm_can_read(source)
    if on_spark:
        spark = engines.spark(path)
        from ldp_udfs.engines.spark.reports import count_files

        tally, invalid = count_files(spark, source, columns, kind, advance)
    else:
        tally, invalid = in_process.count_files(source.pieces(), columns, kind, advance)
    advance(1.0)
    _check_whole(files, tally, invalid)
    _check_invalid(tally.reports, invalid)
    stamps = files.stamped
    rows = _population(kind, tally.reports - sum(stamp.reports for stamp in stamps))
    rows += sum(stamp.rows for stamp in stamps)
    private = all(stamp.private for stamp in notes.values() if stamp)
    return Sketch(kind, tally.counts(), rows, streams or _content_id(tally), private)


def _population(kind: Kind, reports: int) -> int:
    """The number of devices that these reports stand for."""
    return round(reports / kind.sample_rate)


def _content_id(tally: Tally) -> frozenset[str]:
    return frozenset([name_by_counts(tally.counts())] if tally.reports else [])


def _from_memory(reports: Iterator[object], kind: Kind) -> Sketch:
    start = list(islice(reports, TELLING))
    tally, invalid = in_process.count_values(chain(start, reports), kind)
    _check_invalid(tally.reports, invalid)
    stream = name_by_start(in_process.cells_in(start, kind)) or Randomness().stream().id
    # Sketches from earlier releases know a list by how its first reports print.
    earlier = [hashlib.sha256(repr(start).encode()).hexdigest()[:32]]
    streams = frozenset([stream, *earlier * (len(start) == TELLING)])
    return Sketch(kind, tally.counts(), _population(kind, tally.reports), streams)


def aggregate(
    reports: PathLike | Iterable[object],
    protocol: ProtocolLike,
    *,
    keys: str | Sequence[str] | None = None,
    disjoint: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    engine: str = "auto",
    read: ReadOptions | None = None,
    progress: Progress | None = None,
) -> Sketch:
    """Sum reports into a sketch. This spends no ε.

    Invalid reports are left out with a warning, and more than 1% of them is an error.

    Args:
        reports: The path of Parquet, CSV or JSON Lines files, or reports in memory.
        protocol: The `Protocol`, `Plan` or protocol file that the clients used.
        keys: The join keys' names that the clients used.
        disjoint: No person is in two batches from `perturb`. Several batches of persons need it.
        out: A path or URI to write the sketch to.
        overwrite: Replace `out` if it exists.
        engine, read, progress: As in `join_size`.

    Returns:
        The sketch.

    Example:
        >>> protocol = ldp_udfs.plan(4, method="paper")
        >>> devices = [ldp_udfs.Client(protocol, max_epsilon=4, memory={}) for _ in range(2)]
        >>> ldp_udfs.aggregate([device.report("Oslo") for device in devices], protocol).rows
        2
    """
    chosen = Options.of(locals())
    names = (keys,) if isinstance(keys, str) else tuple(keys or ())
    with Engines(chosen) as engines:
        engines.reach(protocol, out)
        agreed = as_protocol(protocol).for_reports()
        plain = Kind(agreed, agreed.epsilon, names or (DEFAULT_KEY,), sample_rate=agreed.share)
        output = output_for(out, overwrite, [reports, protocol])
        if isinstance(reports, str | os.PathLike):
            made = _from_files(os.fspath(reports), plain, bool(names), engines, chosen)
        elif hasattr(reports, "columns") or not isinstance(reports, Iterable):
            raise InputError("Pass the path of the report files, or a list of reports.")
        else:
            flags = chosen.read != ReadOptions()
            warn_idle("on reports in memory", engine=engine == "spark", read=flags)
            made = _from_memory(iter(reports), plain)
    write(made, output)
    return made
