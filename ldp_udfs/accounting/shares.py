"""The ε that each place in a join may spend. Inputs that may share rows split it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

from ldp_udfs.core.epsilon import share
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.terms import Term
from ldp_udfs.expressions.disjoint import plainly_disjoint
from ldp_udfs.inputs.columns import fold
from ldp_udfs.query.question import JoinedTable


def is_self_join(places: Sequence[JoinedTable]) -> bool:
    """Whether one sketch can serve both sides: a row-level COUNT of the same rows and key."""
    if len(places) != 2:
        return False
    left, right = places
    plain = left.selection.terms == (Term(),) and len(left.selection.keys) == 1
    return plain and left.selection == right.selection and left.dataset.same_as(right.dataset)


def _may_hold_persons_of(one: JoinedTable, other: JoinedTable) -> bool:
    """Whether `other` has persons too, or the column of `one`'s, or is joined on that column."""
    if not (person := one.selection.person):
        return False
    joined = {name for name, columns in one.selection.keys if person in columns}
    named = fold(person) in map(fold, other.dataset.columns)
    return bool(other.selection.person or named or joined & set(other.selection.names))


def _presumed_to_overlap(one: JoinedTable, other: JoinedTable) -> bool:
    """For inputs with no origin in common. The user may know better."""
    persons = _may_hold_persons_of(one, other) or _may_hold_persons_of(other, one)
    return one.may_share_rows(other) or (persons and not one.disjoint)


def _may_overlap(one: JoinedTable, other: JoinedTable) -> bool:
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


def budgets(places: Sequence[JoinedTable], epsilon: float) -> list[float]:
    """Each place's ε: split by the most roles that one row could play along with it."""
    neighbours = [
        frozenset(
            i for i, other in enumerate(places) if other is not one and _may_overlap(one, other)
        )
        for one in places
    ]
    return [share(epsilon, 1 + _largest_clique(own, neighbours)) for own in neighbours]


def protected(places: Sequence[JoinedTable]) -> list[Measure]:
    """Whom each place's ε protects. One key's rows may hold many keys of another role."""

    def key_of(place: JoinedTable) -> object:
        return place.selection.measure.distinct and place.selection.parts[0]

    def covers_keys(one: JoinedTable) -> bool:
        same = (x for x in places if not x.public and x.may_share_rows(one))
        return bool(key_of(one)) and all(key_of(other) == key_of(one) for other in same)

    for place in places:
        # A new row could move its key's other rows, which is two steps where the unit is a row.
        if key_of(place) and place.selection.groups and not (place.public or covers_keys(place)):
            raise InputError(
                f"The distinct keys of {place.name} cannot be grouped while its table has another "
                "role that counts rows or other keys. Ask for each group with a filter."
            )
    return [replace(x.selection.measure, distinct=covers_keys(x)) for x in places]


def statements(places: Sequence[JoinedTable], spent: Sequence[float], epsilon: float) -> list[str]:
    """What a user must know of how ε was divided."""
    said = []
    if names := [place.name for place in places if place.public]:
        said.append(f"Public, with no protection and no ε spent: {', '.join(names)}.")
    if any(by.values is not None and not by.constants for place in places for by in place.by):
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
