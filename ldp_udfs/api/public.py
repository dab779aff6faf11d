"""A run's public tables: which private table finds which, and what its result says of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ldp_udfs.accounting import shares
from ldp_udfs.api.engines import Engines
from ldp_udfs.api.groups import listed
from ldp_udfs.api.reduction import label_of, reduced
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.public import MOST_COPIED, PublicTable
from ldp_udfs.methods.conclusion import Terms
from ldp_udfs.methods.groups import MOST_APART, Groups, check_size
from ldp_udfs.methods.result import Result
from ldp_udfs.methods.roles import BoundTerm, Role, Table, count_rows
from ldp_udfs.query.clusters import Cluster, hub_of_groups, public_lookups, uses_of
from ldp_udfs.query.question import Compiled, JoinedTable


def _with_truth(result: Result, found: Any, by: Sequence[str], wanted: Sequence[object]) -> Result:
    columns = [found[name].tolist() for name in by] or [[0] * len(found)]
    sums = zip(map(int, found["n"]), map(float, found["t"]), strict=True)
    by_keys: dict[object, tuple[int, float]] = dict(
        zip(zip(*columns, strict=True), sums, strict=True)
    )
    parts = [by_keys.get(keys, (0, 0.0)) for keys in wanted]

    def answer(count: int, total: float) -> int | float | None:
        average = total / count if count else None
        return {"count": count, "sum": total, "avg": average}[result.measure]

    rows = (row | {"exact": answer(*x)} for row, x in zip(result.groups, parts, strict=False))
    return replace(result, exact=answer(*map(sum, zip(*parts, strict=True))), groups=tuple(rows))


@dataclass(frozen=True)
class BoundTables:
    """Each place's table, and each cluster of public ones as its weights for each measure."""

    places: Sequence[JoinedTable]
    tables: Sequence[Table]
    reduced: dict[Cluster, list[PublicTable]]
    sizes: dict[Cluster, int]  # their keys, with those that are in no group
    groups: Groups | None

    @classmethod
    def of(
        cls, clusters: Sequence[Cluster], places: Sequence[JoinedTable], engines: Engines
    ) -> "BoundTables":
        found = {cluster: reduced(cluster, places, engines) for cluster in clusters}
        groups, kept = listed(places, {x: y.whole for x, y in found.items()}, engines)
        if groups and hub_of_groups(places, clusters) is None:
            check_size(groups.size, MOST_APART, " in a public table that no one table looks up")
        tables = {x: each.by_measure(x, places, kept[x]) for x, each in found.items()}
        bound = cls(places, engines.tables, tables, {x: y.size for x, y in found.items()}, groups)
        if any(x.selection.measure.averaged for x in places) and (empty := bound._empty(0)):
            raise InputError(
                f"No row is left of the public {empty[0]}, so the join has no average. Check the "
                "filters."
            )
        return bound

    def _is_list(self, cluster: Cluster) -> bool:
        """Whether rows only test its membership."""
        return any(set(cluster.keys) & set(place.selection.tested) for place in self.places)

    def _empty(self, measure: int) -> list[str]:
        return [
            label_of(cluster, self.places)
            for cluster, tables in self.reduced.items()
            if not (tables[measure].rows.any() or self._is_list(cluster))
        ]

    def partners(self, host: int | None, measure: int) -> tuple[PublicTable, ...]:
        """The public tables that one private table looks up, or with None those that none does."""
        own = (x for x in self.reduced if x.host == host and not self._is_list(x))
        return tuple(self.reduced[cluster][measure] for cluster in own)

    def with_partners(self, role: Role, index: int) -> Role:
        """The role at `index`, with its terms, and the public tables and groups that it finds."""
        clusters = list(self.reduced)
        uses = uses_of(self.places, clusters, index)
        firsts = (uses.index(number) for number in range(max(uses) + 1))
        terms = tuple(BoundTerm(role.whole.terms[x], self.partners(index, x)) for x in firsts)
        lists = [self.reduced[x][0] for x in clusters if x.host == index and self._is_list(x)]
        role = replace(role, terms=terms, uses=uses, lists=lists)
        if self.groups and index == hub_of_groups(self.places, clusters):
            return replace(role, groups=self.groups.index())
        return role

    def with_truth(
        self, results: Sequence[Result], compiled: Compiled, engines: Engines
    ) -> list[Result]:
        """Each measure's result with the true answers, of the total and of any groups."""
        by = [f"g{position}" for position in range(len(results[0].by))]
        join, lists = engines.exact([x.selection for x in self.places], False), compiled.lists
        frames = [join.in_lists(lists.wanted)] if lists else join.answers(by, compiled.counted)
        wanted = [tuple(x[i] for i in sorted(x)) for _, _, x in self.groups or ()] or [(0,)]
        return [_with_truth(x, frame, by, wanted) for x, frame in zip(results, frames, strict=True)]

    def _could_be_public(self, rows: Sequence[int]) -> list[str]:
        """Small tables that share no rows with a large one. A table of persons is a secret."""
        private = [(x, size) for x, size in zip(self.places, rows, strict=True) if not x.public]
        most = min(max(size for _, size in private) / 2, MOST_COPIED)
        large = [place.dataset.origins for place, size in private if size > most]
        return [
            place.name
            for place, size in private
            if large and size <= most and not any(map(place.dataset.origins.meet, large))
            if place.selection.measure.unit is None
        ]

    def terms(self, spent: Sequence[float], epsilon: float) -> list[Terms]:
        """For each measure. `spent` is the ε of each private place."""
        places = self.places
        lists = len(places) == 2 and all(place.selection.terms[0].counted == () for place in places)
        units = zip(shares.protected(places), places, strict=True)
        common = Terms(
            [place.name for place in places],
            epsilon,
            [unit for unit, place in units if not place.public],
            shares.statements(places, spent, epsilon),
            {i: count_rows(table) for i, table in enumerate(self.tables) if places[i].public},
            {places[x.members[0]].name: size for x, size in self.sizes.items() if lists},
            public_lookups(places, list(self.reduced)),
            could_be_public=self._could_be_public,
            spends=True,
        )
        return [
            replace(common, empty=self._empty(x)) for x in range(len(places[0].selection.terms))
        ]
