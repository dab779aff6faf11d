"""A run's public tables: reading them exactly, and what its result says of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ldp_udfs.accounting import shares
from ldp_udfs.api.engines import Engines
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import numbered
from ldp_udfs.core.public import MOST_KEYS, PublicTable
from ldp_udfs.methods.conclusion import Terms
from ldp_udfs.methods.groups import MOST_APART, Groups, check_size
from ldp_udfs.methods.result import Result
from ldp_udfs.methods.roles import Role, Table, count_rows
from ldp_udfs.query.clusters import Cluster, hub_of_groups, public_lookups
from ldp_udfs.query.question import JoinedTable


def _label(cluster: Cluster, places: Sequence[JoinedTable]) -> str:
    return ", ".join(places[index].name for index in cluster.members)


def _names(places: Sequence[JoinedTable], keys: Sequence[Sequence[str]]) -> list[list[str]]:
    """A name for each fingerprint of each table. Joined ones share theirs."""
    return [[*x, *(f"g{by.position}" for by in p.by)] for p, x in zip(places, keys, strict=True)]


def _reduced(cluster: Cluster, places: Sequence[JoinedTable], engines: Engines) -> PublicTable:
    from ldp_udfs.engines.local.exact import counts, joined

    tables: list[Any] = [engines.tables[index] for index in cluster.members]
    outer, *names = numbered([cluster.keys, *(table.selection.names for table in tables)])
    members = [places[index] for index in cluster.members]
    read = partial(counts, clamp=True)
    if engines.name == "spark":
        from ldp_udfs.engines.spark.exact import public_counts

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
    return PublicTable(cluster.keys, keys, rows, totals, measure, groups)


@dataclass(frozen=True)
class BoundTables:
    """Each place's table, and each cluster of public ones reduced to its weights."""

    places: Sequence[JoinedTable]
    tables: Sequence[Table]
    reduced: dict[Cluster, PublicTable]
    sizes: dict[Cluster, int]  # their keys, with those that are in no group
    groups: Groups | None

    @classmethod
    def of(
        cls, clusters: Sequence[Cluster], places: Sequence[JoinedTable], engines: Engines
    ) -> "BoundTables":
        reduced = {cluster: _reduced(cluster, places, engines) for cluster in clusters}
        sizes, groups = {cluster: len(table.rows) for cluster, table in reduced.items()}, None
        if any(place.by for place in places):
            from ldp_udfs.api.groups import listed

            groups, reduced = listed(places, reduced, engines)
            if hub_of_groups(places, clusters) is None:
                check_size(groups.size, MOST_APART, " in a public table that no one table looks up")
        for cluster, table in reduced.items():
            if not len(table.rows) and any(x.selection.measure.name == "avg" for x in places):
                raise InputError(
                    f"No row is left of the public {_label(cluster, places)}, so the join has no "
                    "average. Check the filters."
                )
        return cls(places, engines.tables, reduced, sizes, groups)

    def _hosted_by(self, host: int | None) -> list[PublicTable]:
        return [table for cluster, table in self.reduced.items() if cluster.host == host]

    @property
    def among_sketches(self) -> tuple[PublicTable, ...]:
        """The public tables that no private one looks up."""
        return tuple(self._hosted_by(None))

    def with_partners(self, role: Role, index: int) -> Role:
        """The role at `index`, with the public tables and the groups that its rows find."""
        role = replace(role, partners=self._hosted_by(index))
        if self.groups and index == hub_of_groups(self.places, list(self.reduced)):
            own = tuple(by.position for by in self.places[index].by)
            return replace(role, groups=self.groups.index(), own_by=own)
        return role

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

    def _could_be_public(self, rows: Sequence[int]) -> list[str]:
        """Small tables that share no rows with a large one. A table of persons is a secret."""
        private = [(x, size) for x, size in zip(self.places, rows, strict=True) if not x.public]
        most = min(max(size for _, size in private) / 2, MOST_KEYS)
        large = [place.dataset.origins for place, size in private if size > most]
        return [
            place.name
            for place, size in private
            if large and size <= most and not any(map(place.dataset.origins.meet, large))
            if place.selection.measure.unit is None
        ]

    def terms(self, spent: Sequence[float], epsilon: float) -> Terms:
        """`spent` is the ε of each private place."""
        places = self.places
        lists = len(places) == 2 and all(place.selection.measure.distinct for place in places)
        units = zip(shares.protected(places), places, strict=True)
        return Terms(
            [place.name for place in places],
            epsilon,
            [unit for unit, place in units if not place.public],
            shares.statements(places, spent, epsilon),
            {i: count_rows(table) for i, table in enumerate(self.tables) if places[i].public},
            {places[x.members[0]].name: size for x, size in self.sizes.items() if lists},
            public_lookups(places, list(self.reduced)),
            [_label(x, places) for x, table in self.reduced.items() if not len(table.rows)],
            self._could_be_public,
        )
