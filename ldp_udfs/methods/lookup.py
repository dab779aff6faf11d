"""Method `lookup`: the spoke publishes noisy frequencies, and each row of the hub reports its own.

The two tables' noises then add, where in a product of sketches they multiply.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ldp_udfs.core import planner
from ldp_udfs.core.cells import CellCounts
from ldp_udfs.core.errors import InputError, log
from ldp_udfs.core.estimators import probed_moment
from ldp_udfs.core.grain import ByCell, Grain
from ldp_udfs.core.measure import Side
from ldp_udfs.core.mechanism import Encoder
from ldp_udfs.core.planner import Profile, shifted
from ldp_udfs.core.protocol import PROBE_RATE, Protocol
from ldp_udfs.core.published import MOST_CELLS, Published
from ldp_udfs.core.randomness import Slice
from ldp_udfs.core.sketch import Kind, Sketch
from ldp_udfs.methods.base import Finding, Method, Outlook, Role, Wishes
from ldp_udfs.methods.lookup_groups import GroupedHub, GroupedSketch, totals_of
from ldp_udfs.methods.lookup_rounds import (
    Guess,
    Hub,
    Probe,
    Spoke,
    no_spoke,
    publish,
)
from ldp_udfs.methods.public import Weighted, grouped_role, sorter_of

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


@dataclass(frozen=True)
class Pilot:
    """A probe of a small slice of each table, with the rest of that table."""

    samples: list[tuple[Sketch, Slice]]
    profiles: list[Profile]

    @classmethod
    def of(cls, roles: Sequence[Role], protocol: Protocol, by_cell: bool = True) -> "Pilot":
        """`by_cell`, the rest is good for a lookup alone: its keys may be gone."""
        seed = roles[0].randomness.word("pilot")
        cells = ByCell(0, protocol.seed, MOST_CELLS)

        def sample(role: Role) -> tuple[Sketch, Slice]:
            kind = role.kind(protocol, part := role.slice(_PILOT_RATE))
            probe = Probe(kind.probe(*planner.probe_shape(role.epsilon), seed), kind.measure)
            if by_cell:
                probe = replace(probe, cell_seed=protocol.seed, grain=Grain((cells,)))
            return role.sample("pilot", probe, part)

        samples = list(roles[0].at_once(sample, roles))
        return cls(samples, [pilot_profile(sketch, sketch.rows) for sketch, _ in samples])


def _guess(hub: Role, likeness: float = Guess.likeness) -> Guess:
    shares = hub.table.typical_shares() if isinstance(hub.table, Weighted) else None
    return Guess(hub.epsilon, hub.table.selection.measure, likeness, shares)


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
    joins_itself = False

    def protocol(self, epsilon: float, seed: int, wishes: Wishes) -> Protocol:
        """The widest table, and a g that suits flat and skewed keys alike."""
        g = min(max(2 ** round(math.log2((math.exp(epsilon) + 1) / 1.5)), 2), 1024)
        m = MOST_CELLS // g if wishes.m is None else wishes.m
        if isinstance(m, int) and m > 0:
            g = max(min(g, m, MOST_CELLS // m), 2)
        k = 1 if wishes.k is None else wishes.k
        rate = PROBE_RATE if wishes.sample_rate is None else wishes.sample_rate
        return Protocol(epsilon, k, m, g, seed, self.name, sample_rate=rate)

    def encoder(self, kind: Kind) -> Encoder:
        protocol = kind.protocol
        cells = ByCell(0, protocol.seed, protocol.m * protocol.g)
        return Hub(kind) if protocol.table else Spoke(kind, grain=Grain((cells,)))

    def looks_up(self, wishes: Wishes) -> bool:
        return True

    def rounds(self, wishes: Wishes) -> int:
        return 1 if wishes.fixed else 2

    def report(
        self, role: Role, protocol: Protocol, guess: Guess, part: Slice | None, pilot: Sketch | None
    ) -> Sketch:
        kind, others = role.kind(protocol, part), pilot.reports if pilot else 0
        encoder, step = self.encoder(kind), f"round {protocol.round}"
        if table := protocol.table:
            # No device has this protocol, so its probe is free to read cells in place of keys.
            cells = [ByCell(0, table.seed, MOST_CELLS)] if table.spoke else []
            encoder = replace(encoder, grain=Grain(tuple(cells)))
        if sorter := sorter_of(role):
            encoder = replace(GroupedHub.of(kind, sorter, guess), grain=encoder.grain)
            made = role.report(step, encoder, part, others, partial(GroupedSketch, hub=encoder))
        else:
            made = role.report(step, encoder, part, others)
        return replace(made, pilot=pilot)

    def collect(self, roles: Sequence[Role], protocol: Protocol, wishes: Wishes) -> list[Sketch]:
        """One role is a hub whose partners are all public. With no pilot, the larger publishes.

        A table with groups is always the hub.
        """
        if len(roles) == 1:
            first = self.protocol(protocol.epsilon, protocol.seed, Wishes()).under(protocol.rule)
            guess = _guess(roles[0])
            second = _second(first, no_spoke(guess), protocol.seed, roles[0].epsilon)
            return [self.report(roles[0], second, guess, None, None)]
        if not wishes.fixed:
            if all(role.table.divisible for role in roles):
                return self.after_pilot(roles, Pilot.of(roles, protocol), protocol, wishes)
            log.warning(_NO_PILOT)
            own = Wishes(m=wishes.m if protocol.round else None, sample_rate=wishes.sample_rate)
            protocol = self.protocol(protocol.epsilon, protocol.seed, own).under(protocol.rule)
        hub = grouped_role(roles)
        spoke = int(roles[1].table.count() > roles[0].table.count()) if hub is None else 1 - hub
        return self._both(roles, spoke, protocol, _guess(roles[1 - spoke]), None)

    def after_pilot(
        self, roles: Sequence[Role], pilot: Pilot, protocol: Protocol, wishes: Wishes
    ) -> list[Sketch]:
        m = protocol.m if protocol.round and wishes.m else None
        owner = grouped_role(roles)
        index = planner.best_spoke(pilot.profiles, m) if owner is None else 1 - owner
        spoke, hub = pilot.profiles[index], pilot.profiles[1 - index]
        shape = planner.lookup_shape(spoke, hub, m)
        rate = wishes.sample_rate or _probe_rate(hub)
        first = Protocol(protocol.epsilon, 1, *shape, protocol.seed, self.name, sample_rate=rate)
        first = first.under(protocol.rule)
        own, theirs = (math.sqrt(x.moment / x.load) / x.rows for x in (hub, spoke))
        return self._both(
            roles, index, first, _guess(roles[1 - index], min(own / theirs, 0.95)), pilot
        )

    def _both(
        self, roles: Sequence[Role], spoke: int, first: Protocol, guess: Guess, pilot: Pilot | None
    ) -> list[Sketch]:
        def report(index: int, protocol: Protocol) -> Sketch:
            if pilot is None:
                return self.report(roles[index], protocol, guess, None, None)
            sample, rest = pilot.samples[index]
            return self.report(roles[index], protocol, guess, rest, sample)

        published, seed = report(spoke, first), roles[0].randomness.word("round 2")
        table = publish(published, guess, seed)
        answered = report(1 - spoke, _second(first, table, seed, guess.epsilon))
        return [answered, published] if spoke else [published, answered]

    def refine(
        self, sketches: Sequence[Sketch], labels: Sequence[str], wishes: Wishes, seed: int
    ) -> Protocol:
        first = sketches[0].kind.protocol
        if len(sketches) > 1 or first.table:
            raise InputError(
                "Give one sketch from round 1: that of the table that publishes. Merge its shards "
                "first. The other table reports once, under the protocol that this writes."
            )
        table = replace(publish(sketches[0], Guess(first.epsilon), seed), source=sketches[0].digest)
        return _second(first, table, seed, first.epsilon, _TAGS)

    def joined(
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
            return _profile(sketch.side, *totals_of(sketch, 0.95).moment)
        if sketch.pilot:
            return pilot_profile(sketch.pilot, sketch.rows)
        counts = CellCounts(sketch, int(sketch.kind.measure.name == "avg"))
        cells, heavy = len(counts.table), counts.heavy
        doubt = counts.noise * math.sqrt(2 * cells)
        excess = (counts.energy - counts.noise) * cells * (1 - 1 / sketch.kind.protocol.g)
        return _profile(sketch.side, max(excess - doubt, float(heavy @ heavy)), doubt)

    def planned(
        self, protocol: Protocol, tables: Sequence[Profile], wishes: Wishes, confidence: float
    ) -> tuple[Protocol, int | None, float]:
        """Only measured tables get a narrow table: it would be a poor one for a frequent key."""
        if len(tables) != 2:
            raise InputError(
                "Method lookup joins two tables. Describe two, or use --method folded."
            )
        protocol = self.protocol(protocol.epsilon, protocol.seed, wishes).under(protocol.rule)
        index = planner.best_spoke(tables, wishes.m)
        if not wishes.fixed:
            m, g = planner.lookup_shape(tables[index], tables[1 - index], wishes.m)
            protocol = replace(protocol, m=m, g=g)
        return (
            protocol,
            index,
            _widened(tables, protocol.sample_rate or PROBE_RATE, (protocol.m, protocol.g)),
        )

    def _outlook(self, sketches: Sequence[Sketch], table: Published) -> Outlook:
        tables = [self.profile(sketch) for sketch in sketches]
        if len(sketches) == 1 and table.spoke:
            counts = table.tables[-1] * table.scales[-1].step
            heavy = counts[counts > 5 * table.scales[-1].error] * (
                table.spoke.measure.name != "sum"
            )
            tables.insert(0, _profile(table.spoke, float(heavy @ heavy)))
        # Each lane has half of the spoke's rows, or as many false answers again.
        lanes = max(sketch.kind.lanes for sketch in sketches)
        return Outlook([replace(x, load=x.load * lanes) for x in tables], _widened)

    def read(self, sketches: Sequence[Sketch], wishes: Wishes, confidence: float) -> Finding:
        hub, table = _hub_among(sketches)
        totals, sides = totals_of(sketches[hub], confidence), [x.side for x in sketches]
        if len(sketches) == 1 and table.spoke:
            sides = [table.spoke, *sides]
        protocol = min((x.kind.protocol for x in sketches), key=lambda x: x.round)
        if table.spoke is None:
            protocol = self.protocol(protocol.epsilon, protocol.seed, Wishes()).under(protocol.rule)
        outlook = partial(self._outlook, sketches, table)
        return Finding(totals.estimate(), protocol, sides, outlook)

    def details(
        self, sketches: Sequence[Sketch], labels: Sequence[str], wishes: Wishes
    ) -> dict[str, Any]:
        hub, table = _hub_among(sketches)
        if table.spoke is None:
            return {}
        hub = hub if len(sketches) == 2 else 1
        named = {"hub": labels[hub], "spoke": labels[1 - hub], "public": False}
        return {"lookups": [named | {"cells": table.cells, "levels": len(table.levels)}]}
