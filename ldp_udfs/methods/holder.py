"""The methods under holder noise: which table publishes its counts, and which looks them up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from ldp_udfs.core import holder
from ldp_udfs.core.counting import (
    COARSE_PARTS,
    PARTS,
    Cells,
    Integers,
    Lookups,
    Spoke,
    grain_of,
    in_parts,
)
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.grain import Grain
from ldp_udfs.core.graph import MAX_TABLES, check_graph
from ldp_udfs.core.holder import DOUBT, MOST_WIDTH, RELEASE, Answer, HolderSketch, centred_norm
from ldp_udfs.core.intervals import normal_margin
from ldp_udfs.core.laplace import Laplace
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.mechanism import Block
from ldp_udfs.core.planner import Profile
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Noise, Slice, Stream
from ldp_udfs.core.sketch import Kind, Sketch, check_disjoint, check_one_protocol
from ldp_udfs.core.spectrum import Exact
from ldp_udfs.core.tally import Tally
from ldp_udfs.methods.base import Method, Role, Wishes
from ldp_udfs.methods.public import grouped_role, sorter_of
from ldp_udfs.methods.selection import Selection

_MOST_BOUND = 1e150  # on a product of entries, so that no variance overflows


def held(sketches: Sequence[Sketch]) -> list[HolderSketch]:
    found = [sketch for sketch in sketches if isinstance(sketch, HolderSketch)]
    assert len(found) == len(sketches), "one protocol has one kind of noise"
    return found


@dataclass
class _Budget:
    """One role's ε as it is spent. Every noisy figure is drawn here."""

    role: Role
    kind: Kind
    left: Fraction = Fraction(1)
    size: int | None = None

    @cached_property
    def stream(self) -> Stream:
        return self.role.stream("holder", self.kind)

    @cached_property
    def _noise(self) -> Noise:
        return self.stream.noise("release")

    def spend(
        self, share: Fraction, reach: int, exact: Integers | Sequence[int]
    ) -> tuple[Integers, Laplace]:
        """`exact` with noise. One unit may move its values by `reach` in all."""
        self.left -= share
        assert share > 0 and self.left >= 0, "ε is overspent"
        law = Laplace.hiding(max(reach, 1), share * Fraction(self.kind.epsilon))
        values = exact if isinstance(exact, np.ndarray) else np.array(exact, object)
        return values + law.draw(self._noise, values.size).reshape(values.shape), law

    def count_keys(self, sums: Integers) -> None:
        if self.kind.measure.distinct and self.size is None:
            self.size = int(self.spend(RELEASE, 1, [int(sums[-1])])[0][0])

    def answered(self, kind: Kind, answer: Answer, groups: Answer | None = None) -> HolderSketch:
        counts = np.zeros((len(answer.totals), 0), np.int64)
        return replace(self.sketch(kind, counts, answer), groups=groups)

    def sketch(self, kind: Kind, counts: Integers, answer: Answer | None = None) -> HolderSketch:
        streams, private = frozenset([self.stream.id]), self.role.randomness.private
        drawn = {"draws": counts.shape[1], "size": self.size, "answer": answer}
        return HolderSketch(kind, counts.astype(np.int64), None, streams, private, **drawn)


class _Counted:
    """A table's exact counts, which never leave its holder, and their noisy norm in steps."""

    def __init__(self, budget: _Budget) -> None:
        kind, measure = budget.kind, budget.kind.measure
        seeds = tuple(holder.seed_of(kind.protocol, name) for name in kind.keys)
        counter = Cells(measure, seeds, grain=grain_of(range(len(seeds)), seeds, MOST_WIDTH))
        sums = budget.role.total("counting", counter, budget.stream)
        self.budget, self.cells = budget, sums[:-1].reshape(-1, MOST_WIDTH)
        self.reach = measure.max_rows * holder.grid_of(measure)
        budget.count_keys(sums)
        if budget.size is None:
            self.norm = float(budget.spend(RELEASE, self.reach, [centred_norm(*self.cells)])[0][0])
        else:
            self.norm = math.sqrt(max(budget.size, 0)) * self.reach

    @property
    def weight(self) -> float:
        """Its norm, in standard deviations of its own noise."""
        return max(self.norm, self.reach) / math.sqrt(holder.noise_of(self.budget.kind).variance)

    def publish(self, widening: int = 1) -> HolderSketch:
        budget = self.budget
        width = holder.width_for(self.weight, 1, widening)
        noisy, _ = budget.spend(1 - RELEASE, self.reach, holder.folded(self.cells, width))
        return budget.sketch(budget.kind, noisy)


def _tables(
    spokes: Sequence[HolderSketch], hub: Measure, protocol: Protocol, columns: dict[str, int]
) -> tuple[Lookups, float]:
    """What a hub's rows look up, and the most that one of them can add.

    Every bound comes from the tables themselves, so a dishonest spoke cannot understate one.
    """
    tables, most = [], holder.extreme_of(hub)
    for spoke in spokes:
        entries, names = spoke.values() * spoke.width / (spoke.width - 1), spoke.kind.keys
        top = max(float(np.abs(entries).sum(axis=0).max()), holder.step_of(spoke.kind.measure))
        seeds = tuple(holder.seed_of(protocol, name) for name in names)
        tables.append(
            Spoke((entries / top).astype(np.float32), tuple(map(columns.__getitem__, names)), seeds)
        )
        most *= top
    if not most < _MOST_BOUND:
        raise InputError("The published tables' counts are too large to multiply. Join fewer.")
    axes = (axis for x in tables for axis in grain_of(x.columns, x.seeds, x.entries.shape[1]).axes)
    return Lookups(hub, tuple(tables), grain=Grain(tuple(axes))), most


def _answer(
    budget: _Budget | None, totals: list[int], part: float, reach: int, errors: list[float]
) -> Answer:
    """The totals, in units of `part`, with all the ε that is left. A public hub adds no noise."""
    if budget is None:
        return Answer(tuple(x * part for x in totals), tuple(errors), 0.0)
    noisy, law = budget.spend(budget.left, reach, totals)
    return Answer(tuple(float(x) * part for x in noisy), tuple(errors), float(law.scale) * part)


def _errors(budget: _Budget | None, counter: Lookups, most: float, norms: list[int]) -> list[float]:
    errors = [float(norm) for norm in norms]
    if budget and counter.spokes:
        # One row moves the lanes' norms by at most its counts' own norm, if it has one lane.
        sizes = [spoke.reach for spoke in counter.spokes]
        reach = math.isqrt(sum(x * x for x in sizes)) + 1 if counter.lanes == 1 else sum(sizes) + 1
        noisy, law = budget.spend(RELEASE, counter.measure.max_rows * reach, norms)
        errors = [max(float(x), 0) + DOUBT * float(law.scale) for x in noisy]
    return [each * most / COARSE_PARTS for each in errors]


def _looked_up(
    budget: _Budget | None, counter: Lookups, most: float, sums: Integers
) -> tuple[Answer, Answer]:
    """The total, and its groups. A row is in one group, so they share one spending of ε."""
    errors = whole = _errors(budget, counter, most, counter.norms(sums, pooled=True))
    if counter.groups > 1:
        errors = _errors(budget, counter, most, counter.norms(sums, pooled=False))
    reach = counter.measure.max_rows * PARTS
    groups = _answer(budget, counter.totals(sums), most / PARTS, reach, errors)
    totals = np.reshape(groups.totals, (counter.lanes, -1)).sum(axis=1).tolist()
    return Answer(tuple(totals), tuple(whole), groups.scale * math.sqrt(counter.groups)), groups


def _hub(
    budget: _Budget, spokes: Sequence[HolderSketch], columns: dict[str, int]
) -> tuple[Answer, Answer | None]:
    counter, most = _tables(spokes, budget.kind.measure, budget.kind.protocol, columns)
    if sorter := sorter_of(budget.role):
        counter = replace(counter, groups=sorter.size)
    sums = budget.role.total("looking up", counter, budget.stream)
    budget.count_keys(sums)
    total, groups = _looked_up(budget, counter, most, sums)
    return total, groups if sorter else None


def _counted_hub(hub: _Counted, spoke: HolderSketch) -> Answer:
    """With one spoke, the hub's counts are on the same cells, so it is not read again."""
    kind = hub.budget.kind
    counter, most = _tables([spoke], kind.measure, kind.protocol, dict.fromkeys(kind.keys, 0))
    (table,), grid = counter.spokes, holder.grid_of(kind.measure)
    counts = holder.folded(hub.cells, spoke.width)
    filled = np.flatnonzero(counts.any(axis=0))
    entries = in_parts(table.entries.take(filled, axis=1))
    totals = [holder.exact_dot(a.take(filled), b) for a in counts for b in entries]
    doubt = 0 if kind.measure.distinct else DOUBT * holder.noise_of(kind, RELEASE).scale
    norm = max(hub.norm, 0) + doubt
    errors = np.resize(table.spreads * float(norm) * most / grid, len(totals)).tolist()
    return _answer(hub.budget, totals, most / grid / PARTS, hub.reach * PARTS, errors)


def public_hub(
    table: Exact, spokes: Sequence[HolderSketch], protocol: Protocol, columns: dict[str, int]
) -> HolderSketch:
    rows = table.weights[-1]
    measure = replace(table.measure, weight=float(rows.max(initial=1)))
    counter, most = _tables(spokes, measure, protocol, columns)
    places = table.weights[0] / rows if measure.bounds else None
    counter.add(
        tally := Tally(counter.size), Block(table.keys, places, rows / measure.weight), Noise()
    )
    kind = Kind(replace(protocol, spokes=tuple(spokes)), protocol.epsilon, table.names, measure)
    answer, _ = _looked_up(None, counter, most, tally.counts())
    counts = np.zeros((counter.lanes, 0), np.int64)
    return HolderSketch(
        kind, counts, None, frozenset(), answer=answer, columns=tuple(columns.items())
    )


def _columns(tables: Sequence[Selection], own: Sequence[str]) -> dict[str, int] | None:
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


class Holder(Method):
    """`lookup` needs a hub, `folded` multiplies sketches, and `auto` takes a hub if it can."""

    most_tables = MAX_TABLES
    takes_exact = True

    def __init__(self, name: str) -> None:
        self.name, self.joins_itself = name, name != "lookup"

    def protocol(self, epsilon: float, seed: int, wishes: Wishes) -> Protocol:
        self.check([], Wishes(wishes.k, wishes.m, wishes.sample_rate))
        return Protocol(epsilon, 1, 1, 1, seed, noise="holder")

    def check(self, kinds: Sequence[Kind], wishes: Wishes) -> None:
        super().check(kinds, wishes)
        if (wishes.k, wishes.m, wishes.sample_rate) != (None, None, None):
            raise InputError(
                "Under holder noise each sketch picks its own width. Leave out -k, -m and "
                "--sample-rate."
            )
        for kind in kinds:
            holder.noise_of(kind)

    def looks_up(self, wishes: Wishes) -> bool:
        return self.name != "folded"

    def contribute(
        self, role: Role, step: str, protocol: Protocol, part: Slice | None, others: int
    ) -> Sketch:
        budget = _Budget(role, kind := role.kind(protocol))
        self.check([kind], Wishes())
        if not protocol.spokes:
            return _Counted(budget).publish()
        columns = {name: index for index, name in enumerate(kind.keys)}
        return budget.answered(kind, *_hub(budget, protocol.spokes, columns))

    def check_hub(self, tables: Sequence[Selection], hub: int, name: str, wishes: Wishes) -> None:
        if not self.looks_up(wishes):
            raise InputError(f"GROUP BY on {name} needs a lookup. Leave out --method.")
        if _columns(tables, tables[hub].names) is None:
            raise InputError(
                f"GROUP BY on {name} needs that table to have every join key, so that it can look "
                "the others up. Group by a column of the table in the middle of the join."
            )

    def collect(self, roles: Sequence[Role], protocol: Protocol, wishes: Wishes) -> list[Sketch]:
        """A sketch for each role, and then one more if the hub is public."""
        budgets, exact = [_Budget(role, role.kind(protocol)) for role in roles], wishes.exact
        alone = len(roles) == 1 and bool(roles[0].table.selection.keys)
        tables, owner = [role.table.selection for role in roles], grouped_role(roles)
        if (
            len(exact) == 1
            and self.looks_up(wishes)
            and (found := _columns(tables, exact[0].names))
        ):
            spokes = [_Counted(budget).publish(holder.SPOKE_WIDENING) for budget in budgets]
            return [*spokes, public_hub(exact[0], spokes, protocol, found)]
        every = enumerate(_columns(tables, table.names) for table in tables)
        hubs = {i: found for i, found in every if found is not None and owner in (None, i)}
        if owner is not None:
            self.check_hub(tables, owner, roles[owner].name, wishes)
        if hubs and self.looks_up(wishes) and not (exact or alone):
            return self._around(budgets, hubs, protocol)
        if self.name == "lookup":
            raise InputError(
                "Method lookup needs a hub: one table that has every join key. Use --method auto."
            )
        return [_Counted(budget).publish() for budget in budgets]

    def _around(
        self, budgets: list[_Budget], hubs: dict[int, dict[str, int]], protocol: Protocol
    ) -> list[Sketch]:
        """The flattest of the `hubs` is chosen, since its norm multiplies the spokes' noise."""
        wanted = {i: x for i, x in enumerate(budgets) if list(hubs) != [i]}
        counted = dict(zip(wanted, budgets[0].role.at_once(_Counted, wanted.values()), strict=True))
        index = min(hubs, key=lambda i: counted[i].weight if i in counted else 0)
        spokes = [x.publish(holder.SPOKE_WIDENING) for i, x in counted.items() if i != index]
        budget = budgets[index]
        kind = replace(budget.kind, protocol=replace(protocol, spokes=tuple(spokes)))
        if len(spokes) == 1 and index in counted:
            hub = budget.answered(kind, _counted_hub(counted[index], spokes[0]))
        else:
            hub = budget.answered(kind, *_hub(budget, spokes, hubs[index]))
        return [*spokes[:index], hub, *spokes[index:]]

    def refine(
        self, sketches: Sequence[Sketch], labels: Sequence[str], wishes: Wishes, seed: int
    ) -> Protocol:
        check_one_protocol(sketches, labels)
        check_disjoint(sketches, labels, "Give each spoke once.")
        if sketches[0].kind.protocol.spokes:
            raise InputError(f"{labels[0]} is a hub's answer. Give the sketches to look up.")
        return replace(sketches[0].kind.protocol, spokes=tuple(held(sketches))).checked_spokes()

    def joined(
        self, sketches: Sequence[Sketch], labels: Sequence[str]
    ) -> tuple[Sequence[Sketch], Sequence[str]]:
        """A hub's sketch is enough, since it holds the spokes."""
        named = dict(zip(held(sketches), labels, strict=True))
        hubs = [sketch for sketch in named if sketch.answer]
        if not hubs:
            return super().joined(sketches, labels)
        spokes = hubs[0].kind.protocol.spokes
        if len(named) < len(sketches) or not set(named) <= {hubs[0], *spokes}:
            raise InputError(
                f"{named[hubs[0]]} looked up other tables than these. Give it alone, or with the "
                "sketches that refine was given. Merge a hub's shards first."
            )
        whose = (f" of {', '.join(x.kind.keys)}" * (len(spokes) > 1) for x in spokes)
        names = [
            named.get(x, f"the published table{y}") for x, y in zip(spokes, whose, strict=True)
        ]
        check_graph([x.kind.keys for x in (*spokes, hubs[0])], [*names, named[hubs[0]]])
        return [*spokes, hubs[0]], [*names, named[hubs[0]]]

    def profile(self, sketch: Sketch) -> Profile:
        (own,), measure = held([sketch]), sketch.kind.measure
        if own.answer or measure.name == "sum":
            raise InputError("Plan --like sketches of counts, which looked nothing up.")
        counts, step = own.values().sum(axis=0), holder.step_of(measure)
        rows = max(float(own.counts.sum()) * step if own.size is None else own.size, 1)
        moment = float(counts @ counts) - len(own.counts) * own.energy * step**2
        load, peak = measure.max_rows**2, max(float(np.abs(counts).max()), 1)
        return Profile(rows, max(moment, rows), own.kind.epsilon, 1, load, peak=peak)

    def planned(
        self, protocol: Protocol, tables: Sequence[Profile], wishes: Wishes, confidence: float
    ) -> tuple[Protocol, int | None, float]:
        if self.name != "lookup":
            return protocol, None, holder.sketch_error(tables)
        if len(tables) != 2:
            raise InputError(
                "A lookup is forecast for two tables only. Its protocol needs no sizes, so leave "
                "out --rows, --distinct and --like."
            )
        error = holder.lookup_margin(tables, confidence) / normal_margin(confidence)
        return protocol, holder.best_spoke(tables, confidence), error
