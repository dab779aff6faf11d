"""What every method supplies, and what it is given."""

import math
import typing
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ldp_udfs.core import estimators
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.estimators import Estimate
from ldp_udfs.core.fingerprints import Fingerprints
from ldp_udfs.core.graph import check_graph
from ldp_udfs.core.intervals import Interval
from ldp_udfs.core.measure import Measure, Side, joint_measure
from ldp_udfs.core.mechanism import Encoder, Randomiser
from ldp_udfs.core.planner import (
    PILOT_RATE,
    ErrorModel,
    Profile,
    best_shape,
    profile,
    standard_error,
)
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.public import PublicTable
from ldp_udfs.core.rules import Rule
from ldp_udfs.core.sketch import Kind, Sketch, check_disjoint, check_one_protocol
from ldp_udfs.methods.groups import Groups
from ldp_udfs.methods.roles import Request, Role

# Fingerprints, and a function from a position among them to the key as its user wrote it.
Chunk = tuple[Fingerprints, Callable[[int], object]]


class Candidates(typing.Protocol):
    """Public keys that might be frequent."""

    def chunks(self, rule: Rule) -> Iterator[Chunk]:
        """The candidates, a bounded number at a time, without NULLs."""


@dataclass(frozen=True)
class MethodOptions:
    """What the user asked of a method. With `fixed`, they gave the protocol.

    `public` holds the public tables that no private one can look up. It is those of the first
    measure in `collect`, and of each in turn in `read`.
    """

    k: int | None = None
    m: int | None = None
    sample_rate: float | None = None
    fixed: bool = False
    bound: bool = False
    threshold: float | None = None
    candidates: Candidates | None = None
    public: tuple[PublicTable, ...] = ()
    groups: Groups | None = None
    confidence: float = 0.95


@dataclass(frozen=True)
class Forecast:
    """How another run on these tables would fare. `how` names that run, if it is not this one."""

    tables: list[Profile]
    error: ErrorModel
    how: str = ""


@dataclass(frozen=True)
class Estimates:
    """What a method read from its sketches.

    Attributes:
        total, groups: The answer, and with GROUP BY the same in arrays by the groups' numbers.
        sides: The private tables. One sketch serves both if it is `alone`.
        public: The public tables that stood among the sketches.
        details: What only this method has to say, as JSON values.
        bound_fails: Whether Theorem 5's bound was asked for, and understates the noise.
        forecast: Under row noise, the basis of advice on ε.
        sizes: The number of distinct keys, for each side that counts those.
        merged: Whether a holder's sketch is the sum of several.
        warnings: Those that only this method has.
    """

    total: Estimate
    protocol: Protocol
    sides: Sequence[Side]
    groups: Estimate | None = None
    alone: bool = False
    public: Sequence[PublicTable] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    bound_fails: bool = False
    forecast: Callable[[], Forecast] | None = None
    sizes: Mapping[str, Interval] = field(default_factory=dict)
    merged: bool = False
    warnings: Sequence[str] = ()

    @property
    def measure(self) -> Measure:
        return joint_measure([x.measure for x in self.sides] + [x.measure for x in self.public])


def public_profile(table: PublicTable, epsilon: float) -> Profile:
    rows = table.rows
    return Profile(float(rows.sum()), max(float(rows @ rows), 1), epsilon, len(table.names), 0)


def _forecast(sketches: Sequence[Sketch], public: Sequence[PublicTable]) -> Forecast:
    tables, how = [public_profile(table, sketches[0].kind.epsilon) for table in public], ""
    if sketches[0].kind.protocol.stage.hadamard:
        how = "method auto "
    elif sketches[0].pilot is None:
        how = "a protocol planned anew with --like "
    for sketch in sketches:
        table = profile(sketch)
        if sketch.kind.measure.needs_count:
            table = replace(table, moment=max(table.moment, estimators.second_moment(sketch, 1)))
        tables.append(replace(table, load=table.load / (1 - PILOT_RATE)))
    if len(tables) > 1:
        return Forecast(tables, standard_error, how)
    # One sketch meets its own noise, which doubles the variance.
    return Forecast(tables * 2, lambda twice: math.sqrt(2) * standard_error(twice), how)


def each_public_group(
    options: MethodOptions, measure: Measure, join: Callable[[Sequence[PublicTable]], Estimate]
) -> Estimate | None:
    """Where the groups are those of public tables among the sketches, each is a join of its own."""
    if options.groups is None:
        return None
    low, high = measure.averaged or (0, 0)
    empty = Estimate(Interval((low + high) / 2, low, high, 0), {"count": Interval(0, 0, 0, 0)})
    figures = np.empty((2, 4, options.groups.size))
    for number, _, keys in options.groups:
        tables = [table.in_group(keys) for table in options.public]
        found = join(tables) if all(len(table.rows) for table in tables) else empty
        count = found.parts.get("count", Interval(0, 0, math.inf, 0))
        figures[..., number] = astuple(found.interval), astuple(count)
    parts = {"count": Interval(*figures[1])} if measure.averaged else {}
    return Estimate(Interval(*figures[0]), parts)


class Method(ABC):
    """Rounds of reports, and their estimator. By default: one round, and the sketches' product.

    A whole run calls `check`, `collect` and `read`. Parties who work apart call `plan`,
    `contribute`, perhaps `refine`, and then `arrange` and `read`.
    """

    name: str
    most_tables: float = math.inf
    plans_shape = False  # whether k and g follow from the tables' sizes
    has_pilot = False  # whether a first slice measures the tables, unless the protocol is given
    looks_up = False  # whether a lookup is tried where the join allows one
    joins_itself = True  # whether one sketch can serve both sides of a self-join
    takes_public = False  # whether a public table may stand among its sketches

    @abstractmethod
    def protocol(self, epsilon: float, seed: int, options: MethodOptions) -> Protocol:
        """A new protocol for the first round."""

    def check(self, kinds: Sequence[Kind], options: MethodOptions) -> None:
        """Refuse, before any row reports, what this method cannot do with these tables."""
        if options.threshold is not None or options.candidates is not None:
            raise InputError("--threshold, --candidates and --range belong to --method plus.")
        if options.bound:
            raise InputError(
                "Theorem 5 bounds a row-level COUNT of two separately reported tables under "
                "--method paper. Use that, or leave out --bound."
            )

    def encoder(self, kind: Kind) -> Encoder:
        return Encoder(kind)

    def contribute(self, role: Role, step: str, protocol: Protocol) -> list[Sketch]:
        """One table's one round, under an agreed protocol. It gives a sketch for each measure."""
        requests = [Request(x, Randomiser(self.encoder(x.kind(protocol)))) for x in role.each]
        return role.by_measure(role.report(step, requests))

    def collect(
        self, roles: Sequence[Role], protocol: Protocol, options: MethodOptions
    ) -> list[list[Sketch]]:
        """Run the rounds, for each role's `contribute`. Each of its rows reports in exactly one."""
        return [self.contribute(role, "reports", protocol) for role in roles]

    def refine(
        self, sketches: Sequence[Sketch], labels: Sequence[str], options: MethodOptions, seed: int
    ) -> Protocol:
        """The second round's protocol, from the first round's sketches."""
        raise InputError(
            f"{labels[0]} is not from phase 1. Start with plan --method plus or lookup."
        )

    def arrange(
        self, sketches: Sequence[Sketch], labels: Sequence[str]
    ) -> tuple[Sequence[Sketch], Sequence[str]]:
        """Refuse sketches that are no join. Gives those to read, and a name for every side."""
        if len(sketches) < 2:
            raise InputError("A join needs two sketches or more. For a self-join, give one twice.")
        check_one_protocol(sketches, labels)
        if len(sketches) == 2 and sketches[0] == sketches[1]:
            return sketches[:1], labels
        cure = (
            "Shared noise would inflate the estimate. Join sketches of separate reports: a device "
            "that is in both tables makes one for each, with Client(table=)."
        )
        check_disjoint(sketches, labels, cure)
        check_graph([sketch.kind.keys for sketch in sketches], labels)
        return sketches, labels

    def read(
        self, sketches: Sequence[Sketch], labels: Sequence[str], options: MethodOptions
    ) -> Estimates:
        """The answer with its interval. One table alone is a self-join."""
        protocol, sides = sketches[0].kind.protocol, [sketch.side for sketch in sketches]
        forecast = partial(_forecast, sketches, options.public)
        if len(sketches) == 1 and not options.public:
            total = estimators.self_join(sketches[0], options.confidence)
            return Estimates(total, protocol, sides * 2, alone=True, forecast=forecast)
        join = partial(estimators.join, sketches, options.confidence)
        found = Estimates(
            join(options.public), protocol, sides, public=options.public, forecast=forecast
        )
        return replace(found, groups=each_public_group(options, found.measure, join))

    def profile(self, sketch: Sketch) -> Profile:
        """What a sketch tells the planner of its table."""
        return profile(sketch)

    def plan(
        self, protocol: Protocol, tables: Sequence[Profile], options: MethodOptions
    ) -> tuple[Protocol, int | None, float]:
        """The protocol for these tables, which of them reports first, and the standard error.

        That is the error whose normal margin is the interval's.
        """
        if self.plans_shape:
            k, g = best_shape(tables, options.k)
            protocol = replace(protocol, k=k, g=g)
        return protocol, None, standard_error(tables, protocol)
