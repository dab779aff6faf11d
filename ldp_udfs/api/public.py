"""A run's public tables: reading them exactly, and what its result says of them."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

from ldp_udfs.api.engines import Engines
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import numbered
from ldp_udfs.core.intervals import Interval
from ldp_udfs.core.spectrum import Exact
from ldp_udfs.methods.base import Table
from ldp_udfs.methods.groups import MOST_APART, Groups, check_size
from ldp_udfs.methods.holder_result import with_sizes, with_union
from ldp_udfs.methods.public import MOST_KEYS, Reduced, Weighted
from ldp_udfs.methods.result import TOO_SMALL, Result
from ldp_udfs.query import budget
from ldp_udfs.query.budget import Cluster
from ldp_udfs.query.question import Place


def _label(cluster: Cluster, places: Sequence[Place]) -> str:
    return ", ".join(places[index].name for index in cluster.members)


def _names(places: Sequence[Place], keys: Sequence[Sequence[str]]) -> list[list[str]]:
    """A name for each fingerprint of each table. Joined ones share theirs."""
    return [[*x, *(f"g{by.position}" for by in p.by)] for p, x in zip(places, keys, strict=True)]


def _reduced(cluster: Cluster, places: Sequence[Place], engines: Engines) -> Reduced:
    from ldp_udfs.local.exact import counts, joined

    tables: list[Any] = [engines.tables[index] for index in cluster.members]
    outer, *names = numbered([cluster.keys, *(table.selection.names for table in tables)])
    members = [places[index] for index in cluster.members]
    read = partial(counts, clamp=True)
    if engines.name == "spark":
        from ldp_udfs.spark.exact import public_counts

        read = partial(public_counts, most=MOST_KEYS)
    frames = list(map(read, tables, _names(members, names)))
    if max(map(len, frames)) > MOST_KEYS or len(whole := joined(frames)) > MOST_KEYS:
        raise InputError(
            f"{_label(cluster, places)}: a public table may have up to {MOST_KEYS:,} keys, since "
            "every task gets a copy. Filter it first."
        )
    measure = max((x.selection.measure for x in tables), key=lambda x: bool(x.bounds)).name
    rows, totals = (whole[name].to_numpy(float) for name in ("n", "total"))
    groups = {by.position: whole[f"g{by.position}"].to_numpy() for x in members for by in x.by}
    keys = tuple(whole[name].to_numpy() for name in outer)
    return Reduced(cluster.keys, keys, rows, totals, measure, groups)


@dataclass(frozen=True)
class Bound:
    """Each place's table, and each cluster of public ones reduced to its weights."""

    places: Sequence[Place]
    tables: Sequence[Table]
    reduced: dict[Cluster, Reduced]
    sizes: dict[Cluster, int]  # their keys, with those that are in no group
    groups: Groups | None

    @classmethod
    def of(cls, clusters: Sequence[Cluster], places: Sequence[Place], engines: Engines) -> "Bound":
        reduced = {cluster: _reduced(cluster, places, engines) for cluster in clusters}
        sizes, groups = {cluster: len(table.rows) for cluster, table in reduced.items()}, None
        if any(place.by for place in places):
            from ldp_udfs.api.groups import listed

            groups, reduced = listed(places, reduced, engines)
            if budget.hub_of_groups(places, clusters) is None:
                check_size(groups.size, MOST_APART, " in a public table that no one table looks up")
        for cluster, table in reduced.items():
            if not len(table.rows) and any(x.selection.measure.name == "avg" for x in places):
                raise InputError(
                    f"No row is left of the public {_label(cluster, places)}, so the join has no "
                    "average. Check the filters."
                )
        return cls(places, engines.tables, reduced, sizes, groups)

    def _hosted_by(self, host: int | None) -> list[Reduced]:
        return [table for cluster, table in self.reduced.items() if cluster.host == host]

    @property
    def exact(self) -> tuple[Exact, ...]:
        return tuple(table.exact() for table in self._hosted_by(None))

    def exact_in(self, group: dict[int, int]) -> tuple[Exact, ...]:
        def within(table: Reduced) -> Reduced:
            own = (keys == group[position] for position, keys in table.groups.items())
            return table.only(reduce(operator.and_, own)) if table.groups else table

        return tuple(within(table).exact() for table in self._hosted_by(None))

    def _weighted(self, index: int) -> Table:
        table, partners = self.tables[index], self._hosted_by(index)
        if self.groups and index == budget.hub_of_groups(self.places, list(self.reduced)):
            own = tuple(by.position for by in self.places[index].by)
            return Weighted(table, partners, self.groups.sorter(), own)
        return Weighted(table, partners) if partners else table

    def private(self) -> list[tuple[Place, Table]]:
        """The tables that report, each after the public ones that it looks up."""
        return [(x, self._weighted(index)) for index, x in enumerate(self.places) if not x.public]

    def with_truth(self, result: Result, engines: Engines) -> Result:
        """The result with the true answers, of the total and of any groups."""
        places, groups = self.places, self.groups
        found = engines.exact(_names(places, numbered([x.selection.names for x in places])))
        columns = [found[f"g{i}"].tolist() for i in range(len(result.by))] or [[0] * len(found)]
        sums = zip(map(int, found["n"]), map(float, found["total"]), strict=True)
        by_keys = dict(zip(zip(*columns, strict=True), sums, strict=True))
        wanted = [tuple(x[i] for i in sorted(x)) for _, _, x in groups] if groups else [(0,)]
        parts = [by_keys.get(keys, (0, 0.0)) for keys in wanted]

        def answer(count: int, total: float) -> int | float | None:
            return {"count": count, "sum": total, "avg": total / count if count else None}[
                result.measure
            ]

        rows = (row | {"exact": answer(*x)} for row, x in zip(result.groups, parts, strict=False))
        return replace(
            result, exact=answer(*map(sum, zip(*parts, strict=True))), groups=tuple(rows)
        )

    def _advice(self, rows: Sequence[int]) -> list[str]:
        private = [(x, size) for x, size in zip(self.places, rows, strict=True) if not x.public]
        most = min(max(size for _, size in private) / 2, MOST_KEYS)
        large = [place.dataset.origins for place, size in private if size > most]
        flags = [
            f"--public-table {place.name}"
            for place, size in private
            if large and size <= most and not any(map(place.dataset.origins.meet, large))
            if place.selection.measure.unit is None  # a table of persons is a secret
        ]
        return [
            "A small table that is no secret, such as a list of items or dates, adds no noise once "
            f"it is declared public. It then has no protection: {' '.join(flags)} (public_tables=)."
        ] * bool(flags)

    def completed(self, result: Result) -> Result:
        """From the private tables' result. If noise swamps it, this says which could be public."""
        private = iter(zip(result.rows, result.spent, strict=True))
        pairs = zip(self.places, self.tables, strict=True)
        rows, spent = zip(
            *((x.count(), 0.0) if p.public else next(private) for p, x in pairs), strict=True
        )
        details, warnings = dict(result.details), list(result.warnings)
        if lookups := budget.lookups(self.places, list(self.reduced)):
            details["lookups"] = [*details.get("lookups", []), *lookups]
        if empty := [_label(x, self.places) for x, y in self.reduced.items() if not len(y.rows)]:
            warnings = [text for text in warnings if not text.startswith(TOO_SMALL)]
            warnings += [f"The join is empty: no row is left of the public {x}." for x in empty]
            result = replace(
                result, estimate=0.0, low=0.0, high=0.0, unclipped=0.0, mean_of_rows=0.0
            )
            zero = dict.fromkeys(("estimate", "low", "high", "unclipped"), 0.0) | {"swamped": False}
            result = replace(result, groups=tuple(group | zero for group in result.groups))
        if result.noise == "rows" and any(text.startswith(TOO_SMALL) for text in warnings):
            warnings += self._advice([size or 0 for size in rows])
        names = tuple(place.name for place in self.places)
        result = replace(
            result, tables=names, rows=rows, spent=spent, details=details, warnings=tuple(warnings)
        )
        sizes = {
            self.places[cluster.members[0]].name: Interval(size, size, size, size)
            for cluster, size in self.sizes.items()
            if len(names) == 2 and all(x.selection.measure.distinct for x in self.places)
        }
        return with_union(with_sizes(result, sizes))
