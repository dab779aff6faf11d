"""The ε that each place in a join may spend. Inputs that may share rows split it.

Public tables spend none, and are arranged around the others.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from typing import Any

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import unreached
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.protocol import share
from ldp_udfs.expressions.disjoint import plainly_disjoint
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.dataset import Origins
from ldp_udfs.query.question import Place


@dataclass(frozen=True)
class Cluster:
    """Public tables that are joined to each other, and the keys that lead out of them.

    `host` is the private table that looks them up. With none, they stand among the sketches.
    """

    members: tuple[int, ...]
    keys: tuple[str, ...]
    host: int | None


def clusters(places: Sequence[Place], may_stand_alone: bool) -> list[Cluster]:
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


def lookups(places: Sequence[Place], found: Sequence[Cluster]) -> list[dict[str, Any]]:
    """Which private table looks up which public one, as JSON values."""
    return [
        {"hub": places[each.host].name, "spoke": places[index].name, "public": True}
        for each in found
        for index in each.members
        if each.host is not None
    ]


def hub_of_groups(places: Sequence[Place], found: Sequence[Cluster]) -> int | None:
    """The private table whose rows have the groups. None if only public ones among sketches do."""
    hosts = {index: each.host for each in found for index in each.members}
    owners = {hosts.get(i, i): place for i, place in enumerate(places) if place.by}
    if len(owners) > 1:
        one, other, *_ = (f"{x.name}.{x.by[0].column}" for x in owners.values())
        raise InputError(
            f"No one row knows both {one} and {other}. Group by columns of one private table, and "
            "of the public tables that it is joined to."
        )
    return next(iter(owners), None)


def is_self_join(places: Sequence[Place]) -> bool:
    """Whether one sketch can serve both sides: a row-level COUNT of the same rows and key."""
    if len(places) != 2:
        return False
    left, right = places
    plain = left.selection.measure == Measure() and len(left.selection.keys) == 1
    return plain and left.selection == right.selection and left.dataset.same_as(right.dataset)


def _may_hold_persons_of(one: Place, other: Place) -> bool:
    """Whether `other` has persons too, or the column of `one`'s, or is joined on that column."""
    if not (person := one.selection.person):
        return False
    joined = {name for name, columns in one.selection.keys if person in columns}
    named = fold(person) in map(fold, other.dataset.columns)
    return bool(other.selection.person or named or joined & set(other.selection.names))


def _presumed_to_overlap(one: Place, other: Place) -> bool:
    """For inputs with no origin in common. The user may know better."""
    persons = _may_hold_persons_of(one, other) or _may_hold_persons_of(other, one)
    return one.may_share_rows(other) or (persons and not one.disjoint)


def _may_overlap(one: Place, other: Place) -> bool:
    """Whether one row, or one person, could report in both places."""
    mine, theirs = one.selection, other.selection
    if not one.dataset.origins.meet(other.dataset.origins):
        return _presumed_to_overlap(one, other)
    if mine.person != theirs.person and (mine.measure.distinct or theirs.measure.distinct):
        raise InputError(
            f"{one.name} and {other.name} are one table, and a sub-query counts its keys once. "
            "ε cannot cover a person there. Leave out --user, or write a join."
        )
    if mine.person != theirs.person:
        raise InputError(
            f"{one.name} and {other.name} are one table, so ε can cover a person only if both "
            "protect the same column. Give --user without a table's name."
        )
    # Both filters must also see the same values, in each of their scans.
    filtered = set(mine.computed) & set(theirs.computed)
    alike = (
        one.dataset.same_as(other.dataset)
        and one.dataset.stable
        and not filtered & (mine.numbers ^ theirs.numbers)
    )
    apart = alike and plainly_disjoint(mine.public_filter, theirs.public_filter)
    return bool(mine.person) or mine.measure.distinct or theirs.measure.distinct or not apart


def _largest_clique(nodes: frozenset[int], neighbours: Sequence[frozenset[int]]) -> int:
    best = 0
    while len(nodes) > best:
        first = min(nodes)
        nodes -= {first}
        best = max(best, 1 + _largest_clique(nodes & neighbours[first], neighbours))
    return best


def budgets(places: Sequence[Place], epsilon: float) -> list[float]:
    """Each place's ε: split by the most roles that one row could play along with it."""
    neighbours = [
        frozenset(
            i for i, other in enumerate(places) if other is not one and _may_overlap(one, other)
        )
        for one in places
    ]
    return [share(epsilon, 1 + _largest_clique(own, neighbours)) for own in neighbours]


def protected(places: Sequence[Place]) -> list[Measure]:
    """Whom each place's ε protects. One key's rows may hold many keys of another role."""

    def key_of(place: Place) -> object:
        return place.selection.measure.distinct and place.selection.parts[0]

    def covers_keys(one: Place) -> bool:
        same = (x for x in places if not x.public and x.may_share_rows(one))
        return bool(key_of(one)) and all(key_of(other) == key_of(one) for other in same)

    return [replace(x.selection.measure, distinct=covers_keys(x)) for x in places]


def statements(places: Sequence[Place], spent: Sequence[float], epsilon: float) -> list[str]:
    """What a user must know of how ε was divided."""
    said = []
    if names := [place.name for place in places if place.public]:
        said.append(f"Public, with no protection and no ε spent: {', '.join(names)}.")
    if any(by.values is not None for place in places for by in place.by):
        said.append("Rows in none of the listed groups are left out, of the total too.")
    places = [place for place in places if not place.public]
    pairs = combinations(places, 2)
    apart = [(a, b) for a, b in pairs if not a.dataset.origins.meet(b.dataset.origins)]
    presumed = [_presumed_to_overlap(*pair) for pair in apart]
    if split := [
        f"{p.name} ε = {e:.4g}"
        for p, e in zip(places, filter(None, spent), strict=True)
        if e < epsilon
    ]:
        said.append(
            f"The inputs may share rows or persons, so they split ε: {', '.join(split)}. If they "
            "share none, add --disjoint (disjoint=True)."
            if any(presumed)
            else f"One table plays several roles, so it splits ε: {', '.join(split)}."
        )
    if not all(presumed):
        who = "person" if any(place.selection.person for place in places) else "row"
        who = "key" if all(place.selection.measure.distinct for place in places) else who
        said.append(f"Separate inputs count as separate tables: a {who} in two spends ε twice.")
    for place in places:
        if public := place.selection.public_filter:
            columns = ", ".join(public.columns()) or "a constant"
            said.append(f"{place.name} is filtered on {columns} in public: ε does not cover that.")
        if shown := ", ".join(by.title for by in place.by if by.public):
            said.append(f"{place.name} is grouped by {shown} in public: ε does not cover that.")
    return said
