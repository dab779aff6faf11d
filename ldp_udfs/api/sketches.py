"""Making a table's sketch, and what anyone may do with sketches: add, join and rank."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from ldp_udfs.api.files import Saved, as_sketch, label_of, loaded, output_for, write
from ldp_udfs.core import sketch as core
from ldp_udfs.core.errors import InputError, naming_memory
from ldp_udfs.core.estimators import cosine
from ldp_udfs.core.protocol import check_fraction
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.methods.base import Method, MethodOptions
from ldp_udfs.methods.conclusion import Terms, conclude
from ldp_udfs.methods.discovery import NO_JOIN
from ldp_udfs.methods.guarantee import IN_SEVERAL, SEEDED, limits_of
from ldp_udfs.methods.holder import estimates as by_holder
from ldp_udfs.methods.registry import reader_of
from ldp_udfs.methods.result import Result
from ldp_udfs.methods.roles import Progress
from ldp_udfs.query.options import (
    Bounds,
    Key,
    Options,
    ProtocolLike,
    Texts,
    warn_idle,
)
from ldp_udfs.storage import stores
from ldp_udfs.storage.paths import PathLike, inside


def sketch(
    table: Any,
    key: Key,
    protocol: ProtocolLike,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    agreed: ProtocolLike | None = None,
    epsilon: float | None = None,
    state: PathLike | None = None,
    hashed: bool = False,
    region: str | None = None,
    distinct: bool = False,
    where: Texts = None,
    sum: str | None = None,
    avg: str | None = None,
    public: Texts = None,
    bounds: Bounds | None = None,
    user: Texts = None,
    max_rows_per_user: int | None = None,
    ledger: PathLike | None = None,
    account: PathLike | None = None,
    purpose: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    read: ReadOptions | None = None,
    row_id: Texts = None,
    scratch: PathLike | None = None,
    direct: bool = True,
    progress: Progress | None = None,
) -> Sketch:
    """Randomise every row of a table, and sum the reports. Every call spends ε again.

    If the protocol has holder noise, count the table exactly, and add noise to the counts.

    Args:
        table: A Spark or pandas DataFrame, an Arrow stream, a path or URI, or "table:NAME".
        key: A column, a list of columns that make one key, or a dict from keys' names to either.
        protocol: The `Protocol`, `Plan` or protocol file that all parties share.
        out: A path or URI to write the sketch to.
        overwrite: Replace `out` if it exists.
        agreed: Your own copy of the first round's protocol. A second round's needs it, and is
            refused unless it has the same ε, noise and matching.
        epsilon: Spend less than the protocol allows.
        state: A private file that keeps each row to one phase, where a method has two.
        hashed: The key column holds SHA-256 digests of the cleaned keys.
        region: The country of its phones that name none, if that is not the protocol's.
        distinct: Count each key once, for an overlap. It needs holder noise.
        where, sum, avg, public, bounds, user, max_rows_per_user: As in `join_size`.
        account: The name of a DataFrame's account in the ledger.
        ledger, purpose, engine, seed, read, row_id, scratch, direct, progress: As in `join_size`.

    Returns:
        The sketch, which may be shared.

    Example:
        >>> protocol = ldp_udfs.plan(4, rows=[100_000, 100_000], distinct=[2, 2])
        >>> table = pandas.DataFrame({"city": ["Oslo", "Lima", "Oslo", "Oslo"] * 25_000})
        >>> ldp_udfs.sketch(table, "city", protocol, out="visits.sketch")
        Sketch(keys=('key',), epsilon=4.0, rows=100000)
    """
    options = Options.of(locals())
    # Reading sketches needs neither engine, so they load only here.
    from ldp_udfs.api.contribution import Contribution
    from ldp_udfs.api.run import run
    from ldp_udfs.query.calls import one_table

    return run(partial(one_table, table, key), Contribution, options)


@naming_memory()
def merge(
    *sketches: Saved | Sequence[Saved],
    disjoint: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Sketch:
    """The sum of the sketches of one table's days, regions or shards. This spends no ε.

    Args:
        sketches: Sketches of one kind, their paths, or lists of those.
        disjoint: No person or distinct key is in two of them. Sketches of those need it.
        out: A path or URI to write the sum to.
        overwrite: Replace `out` if it exists.

    Returns:
        The sketch of all their rows.

    Example:
        >>> protocol = ldp_udfs.plan(4, rows=[100_000, 100_000], distinct=[2, 2])
        >>> table = pandas.DataFrame({"city": ["Oslo", "Lima", "Oslo", "Oslo"] * 25_000})
        >>> parts = [ldp_udfs.sketch(x, "city", protocol) for x in (table[:400], table[400:])]
        >>> ldp_udfs.merge(parts).rows
        100000
    """
    output = output_for(out, overwrite, *sketches)
    parts, labels = loaded(sketches)
    if not parts:
        raise InputError("There is nothing to merge. Name at least one sketch.")
    merged = core.merge(parts, labels, disjoint)
    write(merged, output)
    return merged


def method_of_all(parts: Sequence[Sketch], labels: Sequence[str]) -> Method:
    protocols = [part.kind.protocol for part in parts]
    cure = "Their guarantees differ, so they never meet. Make both with one protocol file."
    core.check_alike([{"noise": protocol.noise} for protocol in protocols], labels, cure)
    return reader_of(parts)


def _most_spent(sketches: Sequence[Sketch]) -> float:
    """The most that one unit spent. It may be in all sketches of one source, or of persons."""
    sides = [(x.kind.epsilon, x.kind.measure, x.sources) for x in sketches]
    if len(sketches) == 1 and (table := sketches[0].kind.protocol.table) and table.spoke:
        sides.append((table.spoke.epsilon, table.spoke.measure, frozenset()))
    spent: dict[object, float] = defaultdict(float)
    for index, (epsilon, measure, sources) in enumerate(sides):
        for unit in ("persons" if measure.unit else index, *sources):
            spent[unit] += epsilon
    return max(spent.values())


@naming_memory()
def _join(parts: list[Sketch], labels: list[str], confidence: float, bound: bool = False) -> Result:
    if any(part.kind.protocol.max_length for part in parts):
        raise InputError(NO_JOIN)
    method = method_of_all(parts, labels)
    options = MethodOptions(fixed=True, bound=bound, confidence=confidence)
    read, sides = method.arrange(parts, labels)
    method.check([part.kind for part in read], options)
    found = method.read(read, sides, options)
    said = [IN_SEVERAL] if len(sides) > 1 and not found.alone else []
    return conclude(method.name, found, options, Terms(sides, _most_spent(read), statements=said))


def _with_public(sketch: Sketch, label: str, table: Any, key: Key, options: Options) -> Result:
    from ldp_udfs.api.public_join import PublicJoin
    from ldp_udfs.api.run import run
    from ldp_udfs.query.calls import one_table

    named = dict(key) if isinstance(key, Mapping) else {core.DEFAULT_KEY: key}
    if list(named) == [core.DEFAULT_KEY]:
        named = {sketch.kind.keys[0]: named[core.DEFAULT_KEY]}
    return run(partial(one_table, table, named), partial(PublicJoin, sketch, label), options)


def estimate(
    *sketches: Saved | Sequence[Saved],
    public_table: Any = None,
    key: Key | None = None,
    read: ReadOptions | None = None,
    confidence: float = 0.95,
    bound: bool = False,
) -> Result:
    """The size of the join of the sketched tables. This spends no ε.

    Args:
        sketches: Sketches, their paths, or lists of those. Their keys' names say how they are
            joined. The very same sketch given twice is a self-join. Under "lookup", the hub's
            sketch is enough. Three to eight lists of distinct keys give what `overlap` does.
        public_table: A table that is no secret, which one sketch is joined to with no more noise.
        key, read: Its key, as in `sketch`, and how to read its files.
        confidence: The chance that the interval holds the truth.
        bound: Add Theorem 5's bound on the error, under method "paper".

    Returns:
        The estimate and its interval.

    Example:
        >>> protocol = ldp_udfs.plan(4, rows=[100_000, 100_000], distinct=[2, 2])
        >>> table = pandas.DataFrame({"city": ["Oslo", "Lima", "Oslo", "Oslo"] * 25_000})
        >>> left, right = (ldp_udfs.sketch(x, "city", protocol) for x in (table[::2], table[1::2]))
        >>> 1.0e9 < ldp_udfs.estimate(left, right).estimate < 1.5e9  # the truth is 1.25e9
        True
    """
    check_fraction(confidence, "The confidence", 0.95)
    parts, labels = loaded(sketches)
    if public_table is not None or key is not None:
        if public_table is None or key is None or len(parts) != 1 or bound:
            raise InputError("--public-table takes --key COL, one sketch, and no --bound.")
        return _with_public(parts[0], labels[0], public_table, key, Options.of(locals()))
    warn_idle("without --public-table", read=read not in (None, ReadOptions()))
    if not parts:
        raise InputError("A join needs two sketches or more. For a self-join, give one twice.")
    return _join(parts, labels, confidence, bound)


@dataclass(frozen=True)
class Match:
    """One sketch's join size with another, and their cosine, which is None if unknown.

    Between lists of distinct keys, `containment` is the share of the first's that the other has.
    """

    sketch: str
    estimate: float
    low: float
    high: float
    unit: str
    cosine: float | None
    cosine_low: float | None
    cosine_high: float | None
    containment: float | None = None
    containment_low: float | None = None
    containment_high: float | None = None


@dataclass(frozen=True)
class Ranking:
    """Matches, best first. `warnings` names each sketch that was left out, and why."""

    matches: tuple[Match, ...]
    confidence: float
    private: bool
    warnings: tuple[str, ...]
    noise: str = "rows"

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def sketches_in(against: PathLike | Sequence[Saved]) -> Sequence[Saved]:
    if not isinstance(against, str | os.PathLike):
        return against
    with stores.opened(against, "read") as (store, name):
        names = store.names(name)
    if names is None:
        raise InputError(f"{against} is not a folder. Name a folder of sketch files.")
    return [inside(against, name) for name in names if name[0] not in "._"]


def rank(
    sketch: Saved,
    against: PathLike | Sequence[Saved],
    *,
    by: str = "size",
    confidence: float = 0.95,
) -> Ranking:
    """Rank single-key sketches by how well they join with one. This spends no ε.

    Args:
        sketch: A sketch or its path.
        against: A folder of sketch files, or a list of sketches or paths.
        by: "size" of the join, "cosine", or "containment": the share of this list's distinct keys
            that another list has.
        confidence: The chance that each interval holds the truth.

    Returns:
        The matches, best first.

    Example:
        >>> protocol = ldp_udfs.plan(4, rows=[100_000, 100_000], distinct=[2, 2])
        >>> table = pandas.DataFrame({"city": ["Oslo", "Lima", "Oslo", "Oslo"] * 25_000})
        >>> for name, part in (("even", table[::2]), ("lima", table[1::4]), ("oslo", table[3::4])):
        ...     _ = ldp_udfs.sketch(part, "city", protocol, out=f"{name}.sketch")
        >>> ldp_udfs.rank("even.sketch", ["lima.sketch", "oslo.sketch"]).matches[0].sketch
        'oslo.sketch'
    """
    check_fraction(confidence, "The confidence", 0.95)
    if by not in ("size", "cosine", "containment"):
        raise InputError(f"Rank by size, cosine or containment, not by {by!r}.")
    own, name = as_sketch(sketch), label_of(sketch, -1).replace("sketch 0", "the sketch")
    if len(own.kind.keys) > 1:
        raise InputError(f"{name} has several join keys. Ranking takes single-key sketches.")
    matches, warnings, private = [], [], own.private
    for index, candidate in enumerate(sketches_in(against)):
        label = label_of(candidate, index)
        try:
            other = as_sketch(candidate)
            if own.kind.measure.bounds or other.kind.measure.bounds:
                raise InputError("Ranking takes sketches of counts, and one of these holds a sum.")
            if own.kind.protocol.round == 1 == other.kind.protocol.round:
                raise InputError("Both are from round 1. Rank the hubs that looked this one up.")
            if by == "containment" and not all(x.kind.measure.distinct for x in (own, other)):
                raise InputError("Containment takes two lists from sketch --distinct.")
            result = _join([own, other], [name, label], confidence)
        except InputError as error:
            warnings.append(f"Left out {label}: {error}")
            continue
        private &= other.private
        found = (by_holder.cosine if own.kind.protocol.by_holder else cosine)(
            own, other, confidence
        )
        similarity = (found.centre, found.low, found.high) if found else (None, None, None)
        rates = {x["table"]: x for x in result.details.get("match_rates", [])}
        contained = [rates.get(name, {}).get(end) for end in ("estimate", "low", "high")]
        figures = result.estimate, result.low, result.high, result.unit
        matches.append(Match(label, *figures, *similarity, *contained))
        warnings += limits_of(own.side, name) + limits_of(other.side, label)
    if not matches:
        raise InputError(f"No sketch can be joined with {name}. {''.join(warnings[:1])}".strip())
    matches.sort(key=lambda match: -match.estimate)
    if by != "size":
        matches.sort(key=lambda match: 1 if getattr(match, by) is None else -getattr(match, by))
    return Ranking(
        tuple(matches),
        confidence,
        private,
        (*dict.fromkeys(warnings), *([] if private else [SEEDED])),
        own.kind.protocol.noise,
    )
