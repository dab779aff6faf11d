"""The rounds of a lookup: a pilot of both tables, then the spoke, and then the hub."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ldp_udfs.core import planner
from ldp_udfs.core.cells import CellCounts
from ldp_udfs.core.errors import InputError, log
from ldp_udfs.core.estimators import probed_moment
from ldp_udfs.core.measure import Side
from ldp_udfs.core.mechanism import Encoder, Randomiser
from ldp_udfs.core.planner import Profile, shifted
from ldp_udfs.core.projection import CellHash
from ldp_udfs.core.protocol import PROBE_RATE, Protocol
from ldp_udfs.core.published import MOST_CELLS, Published
from ldp_udfs.core.sketch import Kind, Sketch
from ldp_udfs.methods.base import Estimates, Forecast, Method, MethodOptions
from ldp_udfs.methods.lookup.encoders import Hub, Probe, SpokeEncoder, table_of
from ldp_udfs.methods.lookup.groups import GroupedHub, GroupedSketch
from ldp_udfs.methods.lookup.publishing import Guess, no_spoke, publish
from ldp_udfs.methods.lookup.totals import Totals
from ldp_udfs.methods.roles import Request, Role, count_rows, hub_among

_PILOT_RATE = 5 / 256
_LEAST_PROBE, _MOST_PROBE = 0.002, 0.1
_TAGS = 64
_NO_PILOT = (
    "This session cannot pin rows, so the lookup runs without a pilot, and its interval may be "
    "wider. For a pilot, give a folder with --scratch (scratch=), or name a stored, unique column "
    "with --row-id (row_id=)."
)


def _profile(side: Side, moment: float, doubt: float = 0) -> Profile:
    load = side.measure.reach**2
    moment = min(max(moment, side.rows * load, 1), max(side.rows, 1) ** 2 * load)
    return Profile(side.rows, moment, side.epsilon, 1, load, doubt)


def pilot_profile(pilot: Sketch, rows: int) -> Profile:
    pilot = replace(pilot, rows=rows)
    return _profile(pilot.side, *probed_moment(pilot))


def after_pilot(
    roles: Sequence[Role], protocol: Protocol, by_cell: bool = True
) -> tuple[list[Role], list[Profile]]:
    """A small slice of each table reports to a probe. Gives the other rows, and what it found.

    `by_cell`, the other rows are good for a lookup alone: their keys may be gone.
    """
    seed = roles[0].randomness.word("pilot")
    reads = (CellHash(0, protocol.seed, MOST_CELLS),) if by_cell else None

    def split(role: Role) -> tuple[Sketch, Role]:
        kind = role.kind(protocol)
        probe = kind.probe(*planner.probe_shape(role.epsilon), seed)
        return role.split("pilot", Probe(probe, kind.measure, reads=reads), _PILOT_RATE)

    found = list(roles[0].at_once(split, roles))
    return [rest for _, rest in found], [pilot_profile(pilot, pilot.rows) for pilot, _ in found]


def _guess(hub: Role, likeness: float = Guess.likeness) -> Guess:
    """With a few products of the public tables' weights, for choosing levels."""
    weights, points = np.ones(1), np.linspace(0, 1, 64)
    for partner in hub.bound.partners:
        own = np.quantile(np.r_[partner.rows / partner.most_rows, 1], points, method="lower")
        weights = np.quantile(np.outer(weights, own), points, method="lower")
    return Guess(hub.epsilon, hub.selection.measure, likeness, weights)


def _probe_rate(hub: Profile) -> float:
    """Enough to see the hub's F2 to within a quarter, as far as the answer can spare the rows."""
    noise = planner.probe_noise(hub.epsilon, *planner.probe_shape(hub.epsilon))
    rate = 4 * noise * hub.rows * hub.load / shifted(hub, -1).moment
    return _LEAST_PROBE if rate < _PILOT_RATE else min(rate, _MOST_PROBE)


def _second(
    first: Protocol, table: Published, seed: int, epsilon: float, tags: int = 1
) -> Protocol:
    k, g = planner.probe_shape(epsilon)
    rate = first.sample_rate if table.spoke else None
    return replace(first, k=k, m=tags, g=g, seed=seed, sample_rate=rate, table=table)


def _hub_among(sketches: Sequence[Sketch]) -> tuple[int, Published]:
    return next((i, x.kind.protocol.table) for i, x in enumerate(sketches) if x.kind.protocol.table)


def _widened(
    tables: Sequence[Profile], rate: float = _MOST_PROBE, shape: tuple[int, int] | None = None
) -> float:
    """The standard error that the interval would assume: it cannot see a small F2 of the hub."""
    if len(tables) == 1:
        return planner.lookup_error(tables)
    index = planner.best_spoke(tables)
    spoke, hub = tables[index], tables[1 - index]
    noise = planner.probe_noise(hub.epsilon, *planner.probe_shape(hub.epsilon))
    hub = replace(hub, moment=1.2 * hub.moment + noise * hub.rows * hub.load / rate)
    shape = shape or planner.lookup_shape(spoke, hub)
    return 1.1 * math.sqrt(planner.lookup_variance(spoke, hub, *shape))


class Lookup(Method):
    name = "lookup"
    most_tables = 2
    has_pilot = looks_up = True
    joins_itself = False

    def protocol(self, epsilon: float, seed: int, options: MethodOptions) -> Protocol:
        """The widest table, and a g that suits flat and skewed keys alike."""
        g = min(max(2 ** round(math.log2((math.exp(epsilon) + 1) / 1.5)), 2), 1024)
        m = MOST_CELLS // g if options.m is None else options.m
        if isinstance(m, int) and m > 0:
            g = max(min(g, m, MOST_CELLS // m), 2)
        k = 1 if options.k is None else options.k
        rate = PROBE_RATE if options.sample_rate is None else options.sample_rate
        return Protocol(epsilon, k, m, g, seed, self.name, sample_rate=rate)

    def _first_round(self, like: Protocol, options: MethodOptions) -> Protocol:
        return self.protocol(like.epsilon, like.seed, options).under(like.rule)

    def encoder(self, kind: Kind) -> Encoder:
        protocol = kind.protocol
        if protocol.table:
            return Hub(kind)
        return SpokeEncoder(kind, reads=(CellHash(0, protocol.seed, protocol.m * protocol.g),))

    def answer(self, role: Role, second: Protocol, guess: Guess) -> Request:
        """Round 2 of a whole run. No device has its protocol, so its probe may read cells too."""
        table = table_of(kind := role.kind(second))
        hub = Hub(kind, reads=(CellHash(0, table.seed, MOST_CELLS),) if table.spoke else ())
        if role.groups is None:
            return Request(role, Randomiser(hub))
        hub = GroupedHub.of(hub, role.groups, guess)
        return Request(role, Randomiser(hub), make=partial(GroupedSketch, hub=hub))

    def collect(
        self, roles: Sequence[Role], protocol: Protocol, options: MethodOptions
    ) -> list[list[Sketch]]:
        """One role is a hub whose partners are all public. With no pilot, the larger publishes.

        A table with groups is always the hub.
        """
        if len(roles) == 1:
            first, requests = self._first_round(protocol, MethodOptions()), []
            for role in roles[0].each:
                second = _second(first, no_spoke(guess := _guess(role)), first.seed, role.epsilon)
                requests.append(self.answer(role, second, guess))
            return [roles[0].by_measure(roles[0].report("round 2", requests))]
        if not options.fixed:
            if all(role.table.divisible for role in roles):
                return self.planned_rounds(*after_pilot(roles, protocol), protocol, options)
            log.warning(_NO_PILOT)
            own = MethodOptions(
                m=options.m if protocol.round else None, sample_rate=options.sample_rate
            )
            protocol = self._first_round(protocol, own)
        hub = hub_among(roles)
        spoke = (
            1 - hub
            if hub is not None
            else int(count_rows(roles[1].table) > count_rows(roles[0].table))
        )
        return self._both(roles, spoke, protocol, Guess.likeness)

    def planned_rounds(
        self,
        roles: Sequence[Role],
        profiles: Sequence[Profile],
        protocol: Protocol,
        options: MethodOptions,
    ) -> list[list[Sketch]]:
        """Both rounds, in the direction and the shape that the pilot's `profiles` call for."""
        m = protocol.m if protocol.round and options.m else None
        owner = hub_among(roles)
        index = planner.best_spoke(profiles, m) if owner is None else 1 - owner
        spoke, hub = profiles[index], profiles[1 - index]
        shape = planner.lookup_shape(spoke, hub, m)
        rate = options.sample_rate or min(_probe_rate(hub) * len(roles[0].uses), _MOST_PROBE)
        first = Protocol(protocol.epsilon, 1, *shape, protocol.seed, self.name, sample_rate=rate)
        first = first.under(protocol.rule)
        own, theirs = (math.sqrt(x.moment / x.load) / x.rows for x in (hub, spoke))
        return self._both(roles, index, first, min(own / theirs, 0.95))

    def _both(
        self, roles: Sequence[Role], spoke: int, first: Protocol, likeness: float
    ) -> list[list[Sketch]]:
        published = self.contribute(roles[spoke], "round 1", first)
        hub, seed, requests = roles[1 - spoke], roles[0].randomness.word("round 2"), []
        for role, sketch in zip(hub.by_measure(hub.each), published, strict=True):
            guess = _guess(role, likeness)
            second = _second(first, publish(sketch, guess, seed), seed, guess.epsilon)
            requests.append(self.answer(role, second, guess))
        answered = hub.report("round 2", requests)
        return [answered, published] if spoke else [published, answered]

    def refine(
        self, sketches: Sequence[Sketch], labels: Sequence[str], options: MethodOptions, seed: int
    ) -> Protocol:
        first = sketches[0].kind.protocol
        if len(sketches) > 1 or first.table:
            raise InputError(
                "Give one sketch from round 1: that of the table that publishes. Merge its shards "
                "first. The other table reports once, under the protocol that this writes."
            )
        table = replace(publish(sketches[0], Guess(first.epsilon), seed), source=sketches[0].digest)
        return _second(first, table, seed, first.epsilon, _TAGS)

    def arrange(
        self, sketches: Sequence[Sketch], labels: Sequence[str]
    ) -> tuple[Sequence[Sketch], Sequence[str]]:
        """The hub's sketch is enough, since it holds the published table."""
        if sorted(x.kind.protocol.round for x in sketches) not in ([2], [1, 2]):
            raise InputError(
                "A lookup is estimated from one sketch of round 2, with or without the round-1 "
                "sketch. Publish that with refine, sketch the other table under the protocol that "
                "it writes, and merge any shards."
            )
        hub, table = _hub_among(sketches)
        if len(sketches) == 1:
            return sketches, ["the published table", labels[0]]
        if sketches[1 - hub].digest != table.source:
            raise InputError(
                f"{labels[hub]} looked up a table that was not published from {labels[1 - hub]}. "
                f"Give the sketch that refine was given, or {labels[hub]} alone."
            )
        return sketches, labels

    def profile(self, sketch: Sketch) -> Profile:
        if sketch.kind.protocol.table:
            return _profile(sketch.side, *Totals(sketch, 0.95).moment)
        if sketch.pilot:
            return pilot_profile(sketch.pilot, sketch.rows)
        counts = CellCounts(sketch, int(sketch.kind.measure.name == "avg"))
        cells, heavy = len(counts.table), counts.heavy
        doubt = counts.noise * math.sqrt(2 * cells)
        excess = (counts.energy - counts.noise) * cells * (1 - 1 / sketch.kind.protocol.g)
        return _profile(sketch.side, max(excess - doubt, float(heavy @ heavy)), doubt)

    def plan(
        self, protocol: Protocol, tables: Sequence[Profile], options: MethodOptions
    ) -> tuple[Protocol, int | None, float]:
        """Only measured tables get a narrow table: it would be a poor one for a frequent key."""
        if len(tables) != 2:
            raise InputError(
                "Method lookup joins two tables. Describe two, or use --method folded."
            )
        protocol = self._first_round(protocol, options)
        index = planner.best_spoke(tables, options.m)
        if not options.fixed:
            m, g = planner.lookup_shape(tables[index], tables[1 - index], options.m)
            protocol = replace(protocol, m=m, g=g)
        return (
            protocol,
            index,
            _widened(tables, protocol.sample_rate or PROBE_RATE, (protocol.m, protocol.g)),
        )

    def _forecast(self, sketches: Sequence[Sketch], table: Published) -> Forecast:
        tables = [self.profile(sketch) for sketch in sketches]
        if len(sketches) == 1 and table.spoke:
            counts = table.tables[-1] * table.scales[-1].step
            heavy = counts[counts > 5 * table.scales[-1].error] * (
                table.spoke.measure.name != "sum"
            )
            tables.insert(0, _profile(table.spoke, float(heavy @ heavy)))
        # Each lane has half of the spoke's rows, or as many false answers again.
        lanes = max(sketch.kind.lanes for sketch in sketches)
        return Forecast([replace(x, load=x.load * lanes) for x in tables], _widened)

    def read(
        self, sketches: Sequence[Sketch], labels: Sequence[str], options: MethodOptions
    ) -> Estimates:
        hub, table = _hub_among(sketches)
        total, groups = Totals(sketches[hub], options.confidence).estimates()
        protocol = min((x.kind.protocol for x in sketches), key=lambda x: x.round)
        sides, forecast = [x.side for x in sketches], partial(self._forecast, sketches, table)
        if table.spoke is None:
            first = self._first_round(protocol, MethodOptions())
            return Estimates(total, first, sides, groups, forecast=forecast)
        if len(sketches) == 1:
            sides, hub = [table.spoke, *sides], 1
        named = {"hub": labels[hub], "spoke": labels[1 - hub], "public": False}
        details = {"lookups": [named | {"cells": table.cells, "levels": len(table.levels)}]}
        return Estimates(total, protocol, sides, groups, details=details, forecast=forecast)
