"""The sketch: integer counts of reports (Algorithm 2), and what they are counts of.

Sketches of unlike kinds give wrong numbers when they meet, so they refuse to.
"""

import hashlib
import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.epsilon import checked_epsilon, keep_threshold
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.loads import Cut
from ldp_udfs.core.measure import Measure, Side, joint_measure
from ldp_udfs.core.protocol import Protocol, check_cells

DEFAULT_KEY = "key"
SOURCE = "source-"  # starts the id of the files that a sketch was made from
CENSUS_SHARE = 0.25  # reports that say whether they are blank, for each that holds a key

_TELLING = 64  # with this many reports and cells, independent sketches do not agree by chance
# A sketch's streams hold the least ids of its reports, which show if it shares many with another.
ID, SAMPLED_IDS = "id-", 1024


def check_key_names(names: Sequence[str]) -> None:
    named = all(isinstance(name, str) and name.isprintable() and name for name in names)
    if not names or not named or len(set(names)) < len(names):
        raise InputError("Each join key needs a name of its own: --key NAME=COL.")


@dataclass(frozen=True)
class Kind:
    """A protocol, and how one table reports under it.

    `epsilon` is what the table really spends, at most the protocol's. `keys` are the join keys'
    names in byte order. `sample_rate` is the nominal share of the table that reports. With
    `census`, which only a pilot has, some of the rows report just whether they are blank.
    """

    protocol: Protocol
    epsilon: float
    keys: tuple[str, ...] = (DEFAULT_KEY,)
    measure: Measure = Measure()
    sample_rate: float = 1.0
    census: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", checked_epsilon(self.epsilon))
        protocol = self.protocol
        if self.epsilon > protocol.epsilon:
            raise InputError(
                f"ε = {self.epsilon:g} is above the protocol's ceiling of {protocol.epsilon:g}. "
                "Use a smaller ε, or plan a new protocol."
            )
        check_key_names(self.keys)
        # Under discovery, an engine's further keys are only the later words of the first.
        keys = sorted(self.keys, key=str.encode)[: 1 if protocol.max_length else None]
        object.__setattr__(self, "keys", tuple(keys))
        if not 0 < self.sample_rate <= 1:
            raise InputError("A sketch's sample rate must be above 0 and at most 1.")
        stage = protocol.stage
        if len(self.keys) > stage.most_keys or (self.measure.bounds and not stage.sums):
            raise InputError(f"Method {protocol.method} {stage.serves}. Use --method auto.")
        if protocol.frequent and self.keys != (protocol.frequent.key,):
            raise InputError(f"Phase 1 named its key {protocol.frequent.key!r}. Use that name.")
        if protocol.table and self.keys != (protocol.table.key,):
            raise InputError(f"Round 1 named its key {protocol.table.key!r}. Use that name.")
        spoke = protocol.table and protocol.table.spoke
        theirs = [x.measure for x in (spoke, *(x.side for x in protocol.spokes)) if x]
        joint_measure([self.measure, *theirs])
        if self.measure.distinct and not protocol.by_holder:
            raise InputError(
                "Counting each key once needs a holder who sees the whole table: a row cannot know "
                "whether its key is a repeat. Add --noise holder, to the plan if there is one."
            )
        check_cells(self.cells, "Use a smaller k or m, or --method auto.")
        keep_threshold(self.epsilon, max(protocol.g, self.answers))

    @property
    def groups(self) -> int:
        return self.protocol.stage.groups(self.measure)

    @property
    def lanes(self) -> int:
        """The totals that a hub's answers keep apart."""
        table = self.protocol.table
        return max(self.measure.lanes, len(table.scales) if table else 1)

    @property
    def answers(self) -> int:
        """What a hub's row can say: a lane and a level. 0 for any other table."""
        table = self.protocol.table
        return self.lanes * len(table.levels) if table else 0

    def probe(self, k: int, g: int, seed: int) -> "Kind":
        """A small folded sketch of the same rows, from which their F2 is measured."""
        protocol = Protocol(self.protocol.epsilon, k, 1, g, seed).under(self.protocol.rule)
        measure = replace(self.measure, name="count", bounds=None)
        return replace(self, protocol=protocol, measure=measure)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The ranges of j, l and y. A second group, or a census, takes the rows from k on.

        A hub's y is an answer, or beyond those a cell of its probe. Its l means nothing: it only
        makes files of reports differ, so that a copy can be told from another file.
        """
        protocol = self.protocol
        if protocol.table:
            return 1, protocol.m, self.answers + protocol.k * protocol.g
        extra = int(protocol.k * CENSUS_SHARE) if self.census else 0
        return self.groups * protocol.k + extra, protocol.m ** len(self.keys), protocol.g

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def keep_threshold(self) -> int:
        return keep_threshold(self.epsilon, self.protocol.g)

    @property
    def c(self) -> float:
        """The paper's c_ε, from the threshold that clients really used."""
        return 2**32 / self.keep_threshold

    @cached_property
    def digest(self) -> str:
        """A name for all that gives a report its meaning: SHA-256, in hex."""
        numbers = struct.pack(">I", self.keep_threshold) + self.measure.packed()
        names = "\0".join(self.keys).encode()
        return hashlib.sha256(bytes.fromhex(self.protocol.digest) + numbers + names).hexdigest()

    def summary(self) -> dict[str, Any]:
        """All but the protocol, as JSON values."""
        protocol, measure = self.protocol, self.measure
        if protocol.by_holder:
            own = {"keys": list(self.keys), "epsilon": self.epsilon, "distinct": measure.distinct}
            own |= {"histogram_tenths": measure.tenths} if measure.tenths else {}
            return own | measure.summary()
        return {
            "keys": list(self.keys),
            "epsilon": self.epsilon,
            "keep_threshold": self.keep_threshold,
            **measure.summary(),
            "phase": protocol.phase,
            "mode": "L+H" if protocol.phase == 2 else None,
            "frequent_digest": protocol.frequent.digest if protocol.frequent else None,
            "sample_rate": self.sample_rate,
        }


@dataclass(frozen=True, eq=False, repr=False)
class Sketch:
    """The sum of one table's reports. It may be shared, and reading it spends no ε.

    Get one from `sketch`, `aggregate`, `merge` or `load`, and pass it to `estimate` or `frequent`.
    Nothing is debiased until it is read, so merging is exact in any order.

    Attributes:
        kind: What was reported: `kind.protocol`, the join keys' names in `kind.keys`, the ε that
            was spent in `kind.epsilon`, and any sum or person in `kind.measure`.
        counts: `counts[j, l, y]`, for hash row j, column l and symbol y. Under holder noise they
            are `counts[lane, cell]`, and have noise in them.
        rows: The rows, or persons, of the whole table. None under holder noise, which hides them.
        streams: The ids of its noise and its `sources`, by which no row is counted twice.
        private: False if any of the noise came from a seed.
        pilot: The sketch of the other rows, which a whole run has at hand and no file holds.
        stated_reports: The number of reports, where the counts do not add up to it. Such counts
            may be negative.
        cut: What its cap and bounds cut, if a histogram of the loads was released.
        periods: The days, weeks or months of its reports, if their ε renews.

    Example:
        >>> table = pandas.DataFrame({"city": ["Oslo", "Lima"] * 500})
        >>> made = ldp_udfs.sketch(table, "city", ldp_udfs.plan(4, method="paper"))
        >>> made.rows, made.reports, made.counts.shape
        (1000, 1000, (18, 1024, 2))
    """

    kind: Kind
    counts: NDArray[np.int64]
    rows: int
    streams: frozenset[str]
    private: bool = True
    pilot: "Sketch | None" = None
    stated_reports: int | None = None
    cut: Cut | None = None
    periods: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "counts", np.ascontiguousarray(self.counts).reshape(self.kind.shape)
        )
        if self.stated_reports is None and self.counts.min() < 0:
            raise InputError("A sketch with negative counts must state its number of reports.")
        if self.rows < self.reports:
            raise InputError(
                f"There are {self.reports:,} reports but only {self.rows:,} rows. Each row must "
                "report at most once."
            )

    @cached_property
    def reports(self) -> int:
        return int(self.counts.sum()) if self.stated_reports is None else self.stated_reports

    @property
    def sources(self) -> frozenset[str]:
        return frozenset(each for each in self.streams if each.startswith(SOURCE))

    @property
    def side(self) -> Side:
        kind, terms = self.kind, (self.private, self.cut, self.periods)
        return Side(self.rows, kind.epsilon, kind.measure, *terms, kind.protocol.central)

    @property
    def digest(self) -> str:
        """A name for these counts of this kind: SHA-256, in hex."""
        counts = self.counts.astype("<i8", copy=False).tobytes()
        return hashlib.sha256(bytes.fromhex(self.kind.digest) + counts).hexdigest()

    def reports_in(self, group: int) -> int:
        if self.stated_reports is None:
            return int(self.group(group).sum())
        return self.reports * self.kind.protocol.k // self.kind.shape[0]

    def group(self, index: int) -> NDArray[np.int64]:
        """The counts of one group's k hash rows."""
        k = self.kind.protocol.k
        return self.counts[index * k : (index + 1) * k]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Sketch)
            and (self.kind, self.rows, self.streams) == (other.kind, other.rows, other.streams)
            and (self.private, self.reports) == (other.private, other.reports)
            and self.periods == other.periods
            and np.array_equal(self.counts, other.counts)
        )

    def __repr__(self) -> str:
        return f"Sketch(keys={self.kind.keys}, epsilon={self.kind.epsilon}, rows={self.rows})"

    def _plus(self, others: Sequence["Sketch"]) -> "Sketch":
        parts, counts = [self, *others], self.counts.copy()
        for other in others:
            counts += other.counts
        stated = any(part.stated_reports is not None for part in parts)
        streams = frozenset().union(*(part.streams for part in parts))
        return Sketch(
            self.kind,
            counts,
            sum(part.rows for part in parts),
            streams.difference(sorted(x for x in streams if x.startswith(ID))[SAMPLED_IDS:]),
            all(part.private for part in parts),
            stated_reports=sum(part.reports for part in parts) if stated else None,
            periods=tuple(sorted({name for part in parts for name in part.periods})),
        )


def check_alike(what: Sequence[dict[str, Any]], labels: Sequence[str], cure: str) -> None:
    """Refuse descriptions that differ, and name the first field that does."""
    for other, label in zip(what[1:], labels[1:], strict=True):
        for field, value in what[0].items():
            if other.get(field) != value:
                raise InputError(
                    f"{labels[0]} and {label} differ in {field}: {value} and {other.get(field)}. "
                    f"{cure}"
                )


def check_one_protocol(sketches: Sequence[Sketch], labels: Sequence[str]) -> None:
    """Unlike hash functions would estimate about zero, whatever the data."""
    protocols = [sketch.kind.protocol for sketch in sketches]
    described = [
        {"noise": protocol.noise, "phase": protocol.phase, "round": protocol.round}
        | {"the protocol's match": protocol.match, "the protocol's hashed": protocol.hashed}
        | {f"the protocol's {x}": getattr(protocol, x) for x in ("unicode", "region", "width")}
        | {"the protocol's central": protocol.central}
        | {"the spokes": [spoke.digest[:12] for spoke in protocol.spokes]}
        | {"the published table": protocol.table and protocol.table.digest[:12]}
        | {f"the protocol's {name}": value for name, value in protocol.summary().items()}
        for protocol in protocols
    ]
    check_alike(described, labels, "Make every sketch with the same protocol file.")


def check_disjoint(sketches: Sequence[Sketch], labels: Sequence[str], cure: str) -> None:
    owners: dict[str, int] = {}
    for index, sketch in enumerate(sketches):
        # Converting reports to another format loses their ids, but not their counts.
        telling = min(sketch.reports or 0, sketch.counts.size) >= _TELLING
        content = [hashlib.sha256(sketch.counts.data).hexdigest()] if telling else []
        for stream in (
            *(sketch.streams - sketch.sources),
            *(f"counts {digest}" for digest in content),
        ):
            if (owner := owners.setdefault(stream, index)) != index:
                raise InputError(
                    f"{labels[owner]} and {labels[index]} hold some of the same reports. {cure}"
                )


def check_addable(
    measure: Measure, sources: Sequence[frozenset[str]], labels: Sequence[str], disjoint: bool
) -> None:
    """Refuse parts in which one unit may have reported twice, and so would count twice."""
    owners: dict[str, int] = {}
    for index, own in enumerate(sources):
        for owner in (owners.setdefault(source, index) for source in own):
            if owner != index:
                raise InputError(
                    f"{labels[owner]} and {labels[index]} were made from the same unchanged files, "
                    "with the same filter, so each row would count twice. Leave one out."
                )
    if len(sources) > 1 and (measure.unit or measure.distinct) and not disjoint:
        unit = "person" if measure.unit else "key"
        raise InputError(
            f"A {unit} in both {labels[0]} and {labels[1]} would count twice, and spend ε twice. "
            f"Use the whole table in one run. If no {unit} is in two, add --disjoint (disjoint=)."
        )


def merge(sketches: Sequence[Sketch], labels: Sequence[str], disjoint: bool) -> Sketch:
    """The sketch of all the sketches' rows together."""
    check_one_protocol(sketches, labels)
    kinds = [{"histogram_tenths": 0} | sketch.kind.summary() for sketch in sketches]
    chosen = any(sketch.cut and sketch.cut.chosen for sketch in sketches)
    cure = " Give all shards one cap, with --max-rows-per-user and --bounds." if chosen else ""
    check_alike(kinds, labels, f"Only sketches of one kind can be added.{cure}")
    check_disjoint(sketches, labels, "Leave out the one that is already in the sum.")
    check_addable(sketches[0].kind.measure, [x.sources for x in sketches], labels, disjoint)
    return sketches[0]._plus(sketches[1:])
