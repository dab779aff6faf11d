"""`aggregate`, which sums anyone's reports into a sketch, or into one for each period."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from ldp_udfs.api.engines import Engines, is_frame
from ldp_udfs.api.files import as_protocol, as_sketch, output_for, write
from ldp_udfs.api.receiving import Received, Receiver
from ldp_udfs.core.errors import InputError, log
from ldp_udfs.core.periods import name_of, span_of
from ldp_udfs.core.sketch import DEFAULT_KEY, Kind, Sketch
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.methods.central import shortfall
from ldp_udfs.methods.roles import Progress
from ldp_udfs.query.options import Options, ProtocolLike, warn_idle
from ldp_udfs.storage import stores
from ldp_udfs.storage.outputs import Output
from ldp_udfs.storage.paths import PathLike, inside

_NO_PERIOD = "no-period"
_DAY = 86_400  # seconds


class _Sketches(Mapping[str, Sketch]):
    """Each is made when it is asked for, since a year of them may not fit in memory."""

    def __init__(self, makers: Mapping[str, Callable[[], Sketch]]) -> None:
        self._makers = makers

    def __getitem__(self, name: str) -> Sketch:
        return self._makers[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)


def _received(
    reports: Any, plain: Kind, keys_given: bool, engines: Engines, options: Options
) -> Received:
    receiver = Receiver(plain, keys_given, engines, options)
    if isinstance(reports, str | os.PathLike):
        return receiver.from_files(os.fspath(reports))
    warn_idle("unless the reports are given by their path", read=options.read != ReadOptions())
    if is_frame(reports, "pyspark.sql"):
        return receiver.from_spark(reports, "The DataFrame")
    warn_idle("on reports in memory", engine=options.engine == "spark")
    if is_frame(reports, "pandas"):
        return receiver.from_pandas(reports, "The DataFrame")
    if hasattr(reports, "columns") or not isinstance(reports, Iterable):
        raise InputError("Pass a path, a Spark or pandas DataFrame, or a list of reports.")
    return receiver.from_values(iter(reports), plain, {})


def _check_ids(received: Received) -> None:
    if received.reported.unnamed > sum(stamp.reports for stamp in received.stamps):
        raise InputError(
            "A central ε needs each report once, and some have no id. Store the reports' bytes."
        )


def _withheld(sketch: Sketch, period: int, wait: float) -> str | None:
    """The difference between two releases of one period would show its late reports."""
    if sketch.kind.protocol.central and period and span_of(period)[1] > time.time():
        return "it has not closed yet"
    if wait and not period:
        return "its reports name no period to wait for. Leave out --wait once they are all in"
    if wait and span_of(period)[1] + wait * _DAY > time.time():
        return "it waits for late reports"
    return shortfall(sketch)


def _keep(sketch: Sketch, path: str, exists: bool, overwrite: bool) -> None:
    """Write a period's sketch, unless that would lose reports, or release the period again."""
    if exists and not overwrite:
        stored = as_sketch(path)
        if stored.kind != sketch.kind:
            raise InputError(f"{path} has another protocol or key. Choose another folder.")
        if stored.kind.protocol.central:
            if late := int((sketch.counts - stored.counts).clip(0).sum()):
                log.warning(
                    f"{path} lacks at least {late:,} reports that came after its release. To take "
                    "in such reports in later periods, pass --wait DAYS."
                )
            return
        if stored == sketch:
            return
        if (stored.counts > sketch.counts).any():
            log.warning(
                f"{path} has reports that this input lacks, so it was left as it is. Give all of "
                "that period's reports, or pass --overwrite."
            )
            return
    write(sketch, Output(path, overwrite=exists))


def _by_period(received: Received, out: PathLike | None, overwrite: bool, wait: float) -> _Sketches:
    makers, stored = dict[str, Callable[[], Sketch]](), list[str]()
    if out is not None:
        with stores.opened(out, "write") as (store, folder):
            if (names := store.names(folder)) is None and store.exists(folder):
                raise InputError(f"{out} is a file. With --by period, --out takes a folder.")
        stored = names or []
    for period in received.reported.cells:
        name = name_of(period) if period else _NO_PERIOD
        if out is None:
            makers[name] = partial(received.sketch, [period])
            continue
        sketch, exists = received.sketch([period]), f"{name}.sketch" in stored
        if not exists and (reason := _withheld(sketch, period, wait)):
            log.warning(f"{name} is not released: {reason}.")
            continue
        _keep(sketch, path := inside(out, f"{name}.sketch"), exists, overwrite)
        makers[name] = partial(as_sketch, path)
    return _Sketches(dict(sorted(makers.items())))


def aggregate(
    reports: Any,
    protocol: ProtocolLike,
    *,
    keys: str | Sequence[str] | None = None,
    by: str | None = None,
    wait: float = 0,
    disjoint: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    engine: str = "auto",
    read: ReadOptions | None = None,
    progress: Progress | None = None,
) -> Any:
    """Sum reports into a sketch, each id once. This spends no ε.

    Invalid reports are left out with a warning, and more than 1% of them is an error.

    Args:
        reports: The path of Parquet, CSV or JSON Lines files; a Spark or pandas DataFrame with the
            column `report`; or reports in memory.
        protocol: The `Protocol`, `Plan` or protocol file that the clients used.
        keys: The join keys' names that the clients used.
        by: "period" gives a sketch for each day, week or month. `out` is then a folder, in which
            a later run brings each sketch up to date, unless the protocol has a central ε.
        wait: With `by` and `out`, write no period's sketch until so many days after its end.
        disjoint: No person is in two batches from `perturb`. Several batches of persons need it.
        out: A path or URI to write the sketch to.
        overwrite: Replace `out` if it exists.
        engine, read, progress: As in `join_size`.

    Returns:
        The sketch, or with `by` a mapping from the periods' names to their sketches.

    Example:
        >>> protocol = ldp_udfs.plan(4, method="paper")
        >>> devices = [ldp_udfs.Client(protocol, max_epsilon=4, memory={}) for _ in range(2)]
        >>> ldp_udfs.aggregate([device.report("Oslo") for device in devices], protocol).rows
        2
    """
    chosen = Options.of(locals())
    if by not in (None, "period"):
        raise InputError(f"Reports can be kept apart --by period, and not by {by!r}.")
    if not (isinstance(wait, int | float) and wait >= 0) or (wait and not (by and out)):
        raise InputError("--wait takes a number of days, and needs --by period and --out.")
    names = (keys,) if isinstance(keys, str) else tuple(keys or ())
    with Engines(chosen) as engines:
        engines.reach(protocol, out)
        agreed = as_protocol(protocol).for_reports()
        if agreed.central and (out is None or overwrite or not by):
            raise InputError(
                "Under a central ε a sketch is released once, since the difference between two "
                "would show the late reports. Give --by period, always the same folder as --out, "
                "and no --overwrite."
            )
        plain = Kind(agreed, agreed.epsilon, names or (DEFAULT_KEY,), sample_rate=agreed.share)
        output = Output(None, False) if by else output_for(out, overwrite, [reports, protocol])
        received = _received(reports, plain, bool(names), engines, chosen)
    if agreed.central:
        _check_ids(received)
    if by:
        return _by_period(received, out, overwrite, wait)
    write(made := received.sketch(list(received.reported.cells)), output)
    return made
