"""What a holder publishes: a table's noisy counts, or a hub's noisy answer."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from ldp_udfs.core import holder
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.holder import DOUBT, MOST_WIDTH, RELEASE, HolderSketch, HubAnswer, centred_norm
from ldp_udfs.core.laplace import Laplace
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.projection import CellHash, Projection
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.public import PublicTable
from ldp_udfs.core.randomness import Noise, Stream
from ldp_udfs.core.rows import Integers, Rows
from ldp_udfs.core.sketch import Kind
from ldp_udfs.core.summing import COARSE_PARTS, PARTS, CellSums, LookupSums, SpokeTable, in_parts
from ldp_udfs.core.tally import Tally
from ldp_udfs.methods.roles import Request, Role

_MOST_BOUND = 1e150  # on a product of entries, so that no variance overflows


@dataclass
class Budget:
    """One role's ε as it is spent. Every noisy figure is drawn here.

    It has only a `portion` of the role's ε, if several measures share that.
    """

    role: Role
    kind: Kind
    left: Fraction = Fraction(1)
    size: int | None = None
    portion: Fraction = Fraction(1)
    step: str = "holder"

    @cached_property
    def stream(self) -> Stream:
        return self.role.stream(self.step, self.kind)

    @cached_property
    def _noise(self) -> Noise:
        return self.stream.noise("release")

    def divided(self, parts: int) -> list["Budget"]:
        """What is left, in equal parts."""
        portion = self.portion / parts
        found = [replace(self, portion=portion, step=f"{self.step} {i}") for i in range(parts)]
        self.left = Fraction()
        return found

    def spend(
        self, share: Fraction, reach: int, exact: Integers | Sequence[int]
    ) -> tuple[Integers, Laplace]:
        """`exact` with noise. One unit may move its values by `reach` in all."""
        self.left -= share
        assert share > 0 and self.left >= 0, "ε is overspent"
        law = Laplace.hiding(max(reach, 1), share * self.portion * holder.epsilon_of(self.kind))
        values = exact if isinstance(exact, np.ndarray) else np.array(exact, object)
        return values + law.draw(self._noise, values.size).reshape(values.shape), law

    def count_keys(self, sums: Integers) -> None:
        if self.kind.measure.distinct and self.size is None:
            self.size = int(self.spend(RELEASE, 1, [int(sums[-1])])[0][0])

    def answered(
        self, protocol: Protocol, answer: HubAnswer, groups: HubAnswer | None = None
    ) -> HolderSketch:
        kind = replace(self.kind, protocol=protocol)
        counts = np.zeros((len(answer.totals), 0), np.int64)
        return replace(
            self.sketch(kind, counts, answer), groups=groups, tested=self.role.whole.tested
        )

    def sketch(self, kind: Kind, counts: Integers, answer: HubAnswer | None = None) -> HolderSketch:
        streams, private = frozenset([self.stream.id]), self.role.randomness.private
        drawn = {"draws": counts.shape[1], "size": self.size, "answer": answer}
        return HolderSketch(
            kind, counts.astype(np.int64), None, streams, private, cut=self.role.bound.cut, **drawn
        )


class ExactCounts:
    """A table's exact counts, which never leave its holder, and their noisy norm in steps."""

    @classmethod
    def of(cls, role: Role, protocol: Protocol) -> list["ExactCounts"]:
        """For each of its terms, from one scan."""
        budgets = [Budget(each, each.kind(protocol)) for each in role.each]
        seeds = tuple(holder.seed_of(protocol, name) for name in budgets[0].kind.keys)
        requests = [Request(x.role, CellSums(x.kind.measure, seeds)) for x in budgets]
        return list(map(cls, budgets, role.totals("counting", requests, budgets[0].stream)))

    def __init__(self, budget: Budget, sums: Integers) -> None:
        measure = budget.kind.measure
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

    def publish(self, widening: int = 1, width: int | None = None) -> HolderSketch:
        budget = self.budget
        width = budget.kind.protocol.width or width or holder.width_for(self.weight, 1, widening)
        noisy, _ = budget.spend(1 - RELEASE, self.reach, holder.folded(self.cells, width))
        return budget.sketch(budget.kind, noisy)


def _tables(
    spokes: Sequence[HolderSketch],
    hub: Measure,
    protocol: Protocol,
    columns: dict[str, int],
    tested: Collection[str] = (),
) -> tuple[LookupSums, float]:
    """What a hub's rows look up, and the most that one of them can add.

    Every bound comes from the tables themselves, so a dishonest spoke cannot understate one.
    """
    tables, most = [], holder.extreme_of(hub)
    for spoke in spokes:
        entries, names = spoke.values() * spoke.width / (spoke.width - 1), spoke.kind.keys
        top = max(float(np.abs(entries).sum(axis=0).max()), holder.step_of(spoke.kind.measure))
        reads = (CellHash(columns[x], holder.seed_of(protocol, x), spoke.width) for x in names)
        one = None
        if names[0] in tested:
            top = max(top, 1 - float(entries.min()))
            one = 1 / top
        tables.append(SpokeTable((entries / top).astype(np.float32), tuple(reads), one))
        most *= top
    if not most < _MOST_BOUND:
        raise InputError("The published tables' counts are too large to multiply. Join fewer.")
    return LookupSums(hub, tuple(tables)), most


def _answer(
    budget: Budget | None, totals: list[int], part: float, reach: int, errors: list[float]
) -> HubAnswer:
    """The totals, in units of `part`, with all the ε that is left. A public hub adds no noise."""
    if budget is None:
        return HubAnswer(tuple(x * part for x in totals), tuple(errors), 0.0)
    noisy, law = budget.spend(budget.left, reach, totals)
    return HubAnswer(tuple(float(x) * part for x in noisy), tuple(errors), float(law.scale) * part)


def _errors(
    budget: Budget | None, summer: LookupSums, most: float, sums: Integers, pooled: bool
) -> list[float]:
    norms = summer.norms(sums, pooled)
    errors = [float(norm) for norm in norms]
    if budget and summer.spokes:
        # One row moves the lanes' norms by at most its counts' own norm, if it has one lane.
        sizes = [spoke.reach for spoke in summer.spokes]
        reach = math.isqrt(sum(x * x for x in sizes)) + 1 if summer.lanes == 1 else sum(sizes) + 1
        # Each norm is rounded, and a unit of several rows may be in all of them.
        slack = len(norms) if budget.role.bound.term.is_capped else 0
        share = holder.share_for_norms(reach / COARSE_PARTS)
        if pooled and summer.groups > 1:
            share = max(share / 2, RELEASE)
        noisy, law = budget.spend(share, summer.measure.max_rows * reach + slack, norms)
        errors = [max(float(x), 0) + DOUBT * float(law.scale) for x in noisy]
    return [each * most / COARSE_PARTS for each in errors]


def _looked_up(
    budget: Budget | None, summer: LookupSums, most: float, sums: Integers
) -> tuple[HubAnswer, HubAnswer]:
    """The total, and its groups. A row is in one group, so they share one spending of ε."""
    errors = whole = _errors(budget, summer, most, sums, pooled=True)
    if summer.groups > 1:
        errors = _errors(budget, summer, most, sums, pooled=False)
    reach = summer.measure.max_rows * PARTS
    groups = _answer(budget, summer.totals(sums), most / PARTS, reach, errors)
    totals = np.reshape(groups.totals, (summer.lanes, -1)).sum(axis=1).tolist()
    return HubAnswer(tuple(totals), tuple(whole), groups.scale * math.sqrt(summer.groups)), groups


def _by_measure(role: Role, budgets: Sequence[Budget]) -> list[Budget]:
    """The measures that have one term in common divide what is left of its ε."""
    parts = [budget.divided(role.uses.count(number)) for number, budget in enumerate(budgets)]
    return [parts[number].pop() for number in role.uses]


def answer_by_scan(
    role: Role,
    budgets: Sequence[Budget],
    protocols: Sequence[Protocol],
    columns: dict[str, int],
) -> list[HolderSketch]:
    """The hub has a budget for each term. Each measure's protocol holds its spokes."""
    summers, groups = [], role.groups.size if role.groups else 1
    keys = role.selection.names
    tested = [name for name, index in columns.items() if keys[index] in role.whole.tested]
    for budget, protocol in zip(role.by_measure(budgets), protocols, strict=True):
        spokes = holder.held(protocol.spokes)
        summer, most = _tables(spokes, budget.kind.measure, protocol, columns, tested)
        summers.append((budget.role, replace(summer, groups=groups), most))
    sums = role.totals("looking up", [Request(*x[:2]) for x in summers], budgets[0].stream)
    for budget, own in zip(role.by_measure(budgets), sums, strict=True):
        budget.count_keys(own)
    answers = []
    for index, budget in enumerate(_by_measure(role, budgets)):
        total, by_group = _looked_up(budget, *summers[index][1:], sums[index])
        answers.append(budget.answered(protocols[index], total, by_group if role.groups else None))
    return answers


def answer_from_counts(
    role: Role, terms: Sequence[ExactCounts], protocols: Sequence[Protocol]
) -> list[HolderSketch]:
    """With one spoke, the hub's counts are on the same cells, so it is not read again."""
    budgets = _by_measure(role, [term.budget for term in terms])
    return [
        budget.answered(protocol, _from_counts(budget, hub, *holder.held(protocol.spokes)))
        for budget, hub, protocol in zip(budgets, role.by_measure(terms), protocols, strict=True)
    ]


def _from_counts(budget: Budget, hub: ExactCounts, spoke: HolderSketch) -> HubAnswer:
    kind = budget.kind
    summer, most = _tables([spoke], kind.measure, kind.protocol, dict.fromkeys(kind.keys, 0))
    (table,), grid = summer.spokes, holder.grid_of(kind.measure)
    counts = holder.folded(hub.cells, spoke.width)
    filled = np.flatnonzero(counts.any(axis=0))
    entries = in_parts(table.entries.take(filled, axis=1))
    totals = [holder.exact_dot(a.take(filled), b) for a in counts for b in entries]
    doubt = 0 if kind.measure.distinct else DOUBT * holder.noise_of(kind, RELEASE).scale
    norm = max(hub.norm, 0) + doubt
    errors = np.resize(table.spreads * float(norm) * most / grid, len(totals)).tolist()
    return _answer(budget, totals, most / grid / PARTS, hub.reach * PARTS, errors)


def public_hub(
    table: PublicTable, spokes: Sequence[HolderSketch], protocol: Protocol, columns: dict[str, int]
) -> HolderSketch:
    measure = replace(table.measure, weight=table.most_rows)
    summer, most = _tables(spokes, measure, protocol, columns)
    rows = Rows.of(table.keys, values=table.means, weights=table.rows / measure.weight)
    projection = Projection(tuple(range(len(table.keys))), cells=summer.reads)
    summer.add(projection(rows), Noise(), tally := Tally(summer.size))
    kind = Kind(replace(protocol, spokes=tuple(spokes)), protocol.epsilon, table.names, measure)
    answer, _ = _looked_up(None, summer, most, tally.counts())
    counts = np.zeros((summer.lanes, 0), np.int64)
    return HolderSketch(kind, counts, None, frozenset(), answer=answer)
