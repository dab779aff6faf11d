"""How the public tables of a join are arranged around the private ones."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import unreached
from ldp_udfs.inputs.dataset import Origins
from ldp_udfs.query.question import JoinedTable


@dataclass(frozen=True)
class Cluster:
    """Public tables that are joined to each other, and the keys that lead out of them.

    `host` is the private table that looks them up. With none, they stand among the sketches.
    """

    members: tuple[int, ...]
    keys: tuple[str, ...]
    host: int | None


def clusters_of(places: Sequence[JoinedTable], may_stand_alone: bool) -> list[Cluster]:
    """With `may_stand_alone`, the only private table may be left with no partner but these."""
    left = [index for index, place in enumerate(places) if place.public]
    private, found = [index for index in range(len(places)) if index not in left], []
    shown = reduce(operator.or_, (places[index].dataset.origins for index in left), Origins())
    for place in (places[index] for index in private):
        # A private view may draw on a public table, as long as it has a source of its own.
        if place.dataset.origins.meet(shown) and all(x.meet(shown) for x in place.dataset.sources):
            named = ", ".join(places[index].name for index in left)
            raise InputError(
                f"{named} is public, but may hold all the rows of {place.name}, which is private. "
                "Make both public, or neither."
            )
    while left:
        apart = [left[i] for i in unreached([places[index].selection.names for index in left])]
        members, left = [index for index in left if index not in apart], apart
        names = [name for index in members for name in places[index].selection.names]
        keys = tuple(sorted(name for name in names if names.count(name) == 1))
        hosts = [index for index in private if set(keys) & set(places[index].selection.names)]
        hosted = len(hosts) == 1 and (may_stand_alone or len(private) > 1)
        found.append(Cluster(tuple(members), keys, hosts[0] if hosted else None))
    return found


def public_lookups(places: Sequence[JoinedTable], found: Sequence[Cluster]) -> list[dict[str, Any]]:
    """Which private table looks up which public one, as JSON values."""
    return [
        {"hub": places[each.host].name, "spoke": places[index].name, "public": True}
        for each in found
        for index in each.members
        if each.host is not None
    ]


def hub_of_groups(places: Sequence[JoinedTable], found: Sequence[Cluster]) -> int | None:
    """The private table whose rows have the groups. None if only public ones among sketches do."""
    hosts = {index: each.host for each in found for index in each.members}
    owners = {hosts.get(i, i): place for i, place in enumerate(places) if place.by}
    if len(owners) > 1:
        one, other, *_ = (f"{x.name}.{x.by[0].column or x.by[0].title}" for x in owners.values())
        raise InputError(
            f"No one row knows both {one} and {other}. Group by columns of one private table, and "
            "of the public tables that it is joined to."
        )
    return next(iter(owners), None)


def hub_of(places: Sequence[JoinedTable], found: Sequence[Cluster]) -> int | None:
    """The table that must look the others up: it has the groups, or tests a private table."""
    private = {name for place in places if not place.public for name in place.selection.names}
    private -= {name for place in places if place.public for name in place.selection.names}
    hubs = {i for i, place in enumerate(places) if private & set(place.selection.tested)}
    hubs |= {hub for hub in [hub_of_groups(places, found)] if hub is not None}
    if len(hubs) > 1:
        one, other, *_ = (places[index].name for index in sorted(hubs))
        raise InputError(
            f"Both {one} and {other} would have to look the other tables up. Let the groups and "
            "the tests under NOT, OR or CASE use the columns of one of them."
        )
    return next(iter(hubs), None)


def term_numbers(places: Sequence[JoinedTable], members: Sequence[int]) -> tuple[int, ...]:
    """For each measure, which of the different things that these tables add to one it has."""
    terms = list(zip(*(places[index].selection.terms for index in members), strict=True))
    return tuple(map(list(dict.fromkeys(terms)).index, terms))


def uses_of(places: Sequence[JoinedTable], found: Sequence[Cluster], host: int) -> tuple[int, ...]:
    """The same for a private table with the public ones that it looks up."""
    return term_numbers(places, [host, *(x for y in found if y.host == host for x in y.members)])
