"""The methods under holder noise: which table publishes its counts, and which looks them up."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ldp_udfs.core import holder, holder_planner
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import MAX_TABLES, check_graph
from ldp_udfs.core.holder import SPOKE_WIDENING, HolderSketch, held
from ldp_udfs.core.intervals import normal_margin
from ldp_udfs.core.planner import Profile
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.sketch import Kind, Sketch, check_disjoint, check_one_protocol
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.methods.base import Estimates, Method, MethodOptions
from ldp_udfs.methods.holder import releases
from ldp_udfs.methods.holder.estimates import read_holders
from ldp_udfs.methods.holder.releases import Budget, ExactCounts
from ldp_udfs.methods.roles import Role, hub_among


def hub_columns(tables: Sequence[Selection], own: Sequence[str]) -> dict[str, int] | None:
    """For a table that can be the hub: which of its own keys each join key equals."""
    columns = {name: index for index, name in enumerate(own)}
    for _ in tables:
        for table in tables:
            keys = list(zip(table.names, table.parts, strict=True))
            for name, parts in keys:
                equal = [columns[x] for x, theirs in keys if theirs == parts and x in columns]
                columns.update({name: equal[0]} if equal and name not in columns else {})
    needed = {name for table in tables for name in table.names}
    return columns if needed <= set(columns) else None


def _published(role: Role, terms: Sequence[ExactCounts], widening: int = 1) -> list[Sketch]:
    """Each term is published once, for all the measures that have it."""
    return role.by_measure([term.publish(widening) for term in terms])


class Holder(Method):
    """`lookup` needs a hub, `folded` multiplies sketches, and `auto` takes a hub if it can."""

    most_tables = MAX_TABLES
    takes_public = True

    def __init__(self, name: str) -> None:
        self.name, self.joins_itself, self.looks_up = name, name != "lookup", name != "folded"

    def protocol(self, epsilon: float, seed: int, options: MethodOptions) -> Protocol:
        self.check([], MethodOptions(options.k, options.m, options.sample_rate))
        return Protocol(epsilon, 1, 1, 1, seed, noise="holder")

    def check(self, kinds: Sequence[Kind], options: MethodOptions) -> None:
        super().check(kinds, options)
        if (options.k, options.m, options.sample_rate) != (None, None, None):
            raise InputError(
                "Under holder noise each sketch picks its own width. Leave out -k, -m and "
                "--sample-rate."
            )
        for kind in kinds:
            holder.noise_of(kind)

    def contribute(self, role: Role, step: str, protocol: Protocol) -> list[Sketch]:
        self.check([kind := role.kind(protocol)], MethodOptions())
        if not protocol.spokes:
            return _published(role, ExactCounts.of(role, protocol))
        columns = {name: index for index, name in enumerate(kind.keys)}
        return [*releases.answer_by_scan(role, [Budget(role, kind)], [protocol], columns)]

    def collect(
        self, roles: Sequence[Role], protocol: Protocol, options: MethodOptions
    ) -> list[list[Sketch]]:
        alone, public = len(roles) == 1 and bool(roles[0].selection.keys), options.public
        tables, owner = [role.selection for role in roles], hub_among(roles)
        if len(public) == 1 and self.looks_up and (found := hub_columns(tables, public[0].names)):
            spokes = (_published(x, ExactCounts.of(x, protocol), SPOKE_WIDENING) for x in roles)
            return [[replace(x, columns=tuple(found.items())) for x in held(y)] for y in spokes]
        every = enumerate(hub_columns(tables, table.names) for table in tables)
        hubs = {i: found for i, found in every if found is not None and owner in (None, i)}
        if hubs and self.looks_up and not (public or alone):
            return self._around(roles, hubs, protocol)
        if self.name == "lookup":
            raise InputError(
                "Method lookup needs a hub: one table that has every join key. Use --method auto."
            )
        return [self.contribute(role, "reports", protocol) for role in roles]

    def _around(
        self, roles: Sequence[Role], hubs: dict[int, dict[str, int]], protocol: Protocol
    ) -> list[list[Sketch]]:
        """The flattest of the `hubs` is chosen, since its norm multiplies the spokes' noise."""
        wanted = {i: x for i, x in enumerate(roles) if list(hubs) != [i]}
        scanned = roles[0].at_once(partial(ExactCounts.of, protocol=protocol), wanted.values())
        counted = dict(zip(wanted, scanned, strict=True))
        index = min(
            hubs,
            key=lambda i: (
                sum(x.weight for x in roles[i].by_measure(counted[i])) if i in counted else 0
            ),
        )
        spokes = [_published(roles[i], x, SPOKE_WIDENING) for i, x in counted.items() if i != index]
        hub = roles[index]
        protocols = [
            replace(protocol, spokes=tuple(held(spoke[measure] for spoke in spokes)))
            for measure in range(len(hub.uses))
        ]
        if len(spokes) == 1 and index in counted:
            answers = releases.answer_from_counts(hub, counted[index], protocols)
        else:
            budgets = [x.budget for x in counted.get(index, ())]
            budgets = budgets or [Budget(x, x.kind(protocol)) for x in hub.each]
            answers = releases.answer_by_scan(hub, budgets, protocols, hubs[index])
        return [*spokes[:index], [*answers], *spokes[index:]]

    def refine(
        self, sketches: Sequence[Sketch], labels: Sequence[str], options: MethodOptions, seed: int
    ) -> Protocol:
        check_one_protocol(sketches, labels)
        check_disjoint(sketches, labels, "Give each spoke once.")
        if sketches[0].kind.protocol.spokes:
            raise InputError(f"{labels[0]} is a hub's answer. Give the sketches to look up.")
        protocol = replace(sketches[0].kind.protocol, spokes=tuple(held(sketches)))
        holder.check_spokes(protocol)
        return protocol

    def arrange(
        self, sketches: Sequence[Sketch], labels: Sequence[str]
    ) -> tuple[Sequence[Sketch], Sequence[str]]:
        """A hub's sketch is enough, since it holds the spokes."""
        named = dict(zip(held(sketches), labels, strict=True))
        hubs = [sketch for sketch in named if sketch.answer]
        if not hubs:
            return super().arrange(sketches, labels)
        spokes = held(hubs[0].kind.protocol.spokes)
        if len(named) < len(sketches) or not set(named) <= {hubs[0], *spokes}:
            raise InputError(
                f"{named[hubs[0]]} looked up other tables than these. Give it alone, or with the "
                "sketches that refine was given. Merge a hub's shards first."
            )
        whose = ((f" of {', '.join(x.kind.keys)}" if len(spokes) > 1 else "") for x in spokes)
        names = [
            named.get(x, f"the published table{y}") for x, y in zip(spokes, whose, strict=True)
        ]
        check_graph([x.kind.keys for x in (*spokes, hubs[0])], [*names, named[hubs[0]]])
        return [*spokes, hubs[0]], [*names, named[hubs[0]]]

    def read(
        self, sketches: Sequence[Sketch], labels: Sequence[str], options: MethodOptions
    ) -> Estimates:
        return read_holders(held(sketches), labels, options)

    def profile(self, sketch: Sketch) -> Profile:
        (own,), measure = held([sketch]), sketch.kind.measure
        if own.answer or measure.name == "sum":
            raise InputError("Plan --like sketches of counts, which looked nothing up.")
        counts, step = own.values().sum(axis=0), holder.step_of(measure)
        rows = max(float(own.counts.sum()) * step if own.size is None else own.size, 1)
        moment = float(counts @ counts) - len(own.counts) * own.energy * step**2
        load, peak = measure.max_rows**2, max(float(np.abs(counts).max()), 1)
        return Profile(rows, max(moment, rows), own.kind.epsilon, 1, load, peak=peak)

    def plan(
        self, protocol: Protocol, tables: Sequence[Profile], options: MethodOptions
    ) -> tuple[Protocol, int | None, float]:
        if self.name != "lookup":
            return protocol, None, holder_planner.sketch_error(tables)
        if len(tables) != 2:
            raise InputError(
                "A lookup is forecast for two tables only. Its protocol needs no sizes, so leave "
                "out --rows, --distinct and --like."
            )
        error = holder_planner.lookup_margin(tables, options.confidence) / normal_margin(
            options.confidence
        )
        return protocol, holder_planner.best_spoke(tables, options.confidence), error


class Hub(Holder):
    """One table looks up sketches that others have published, each by one of its own join keys."""

    def __init__(self, spokes: Mapping[str, HolderSketch]) -> None:
        super().__init__("lookup")
        self._spokes = spokes

    def collect(
        self, roles: Sequence[Role], protocol: Protocol, options: MethodOptions
    ) -> list[list[Sketch]]:
        (hub,), spokes = roles, tuple(self._spokes.values())
        columns = {x.kind.keys[0]: hub.selection.names.index(y) for y, x in self._spokes.items()}
        budgets = [Budget(each, each.kind(protocol)) for each in hub.each]
        protocols = [replace(protocol, spokes=spokes)] * len(hub.uses)
        answers = releases.answer_by_scan(hub, budgets, protocols, columns)
        return [[*answers], *(list[Sketch]([spoke]) * len(answers) for spoke in spokes)]
