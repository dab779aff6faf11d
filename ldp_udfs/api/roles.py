"""The places that tables take in a join, and the ε that each may spend."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

from ldp_udfs.core.budget import share
from ldp_udfs.core.kind import Measure
from ldp_udfs.inputs.spelling import spelling_warning
from ldp_udfs.local.datasets import Dataset
from ldp_udfs.methods.selection import Selection


@dataclass(frozen=True)
class Place:
    """One table in one role."""

    name: str
    dataset: Dataset
    selection: Selection


def is_self_join(places: Sequence[Place]) -> bool:
    """Whether one sketch can serve both sides: a row-level COUNT of the same rows and key."""
    if len(places) != 2:
        return False
    left, right = places
    plain = left.selection.measure == Measure() and len(left.selection.keys) == 1
    return plain and left.selection == right.selection and left.dataset.same_as(right.dataset)


def _may_share_a_row(one: Place, other: Place) -> bool:
    return bool(one.dataset.origins & other.dataset.origins)


def budgets(places: Sequence[Place], epsilon: float) -> list[float]:
    """Each place's ε: split by the most roles that one row could play along with it."""
    indexes = range(len(places))
    sharing = {
        pair for pair in combinations(indexes, 2) if _may_share_a_row(*(places[i] for i in pair))
    }
    roles = [1] * len(places)
    for size in range(2, len(places) + 1):
        for group in combinations(indexes, size):
            if sharing.issuperset(combinations(group, 2)):
                for index in group:
                    roles[index] = size
    return [share(epsilon, count) for count in roles]


def statements(places: Sequence[Place], spent: Sequence[float], epsilon: float) -> list[str]:
    """What a user must know of how ε was divided."""
    said = []
    if split := [
        f"{p.name} ε = {e:.4g}" for p, e in zip(places, spent, strict=True) if e < epsilon
    ]:
        said.append(f"One table plays several roles, so it splits ε: {', '.join(split)}.")
    if any(not a.dataset.origins & b.dataset.origins for a, b in combinations(places, 2)):
        who = "person" if any(place.selection.person for place in places) else "row"
        said.append(f"Separate inputs count as separate tables: a {who} in two spends ε twice.")
    return said


def spelling_doubts(places: Sequence[Place]) -> list[str]:
    """Warnings about joined columns that seem to write the same key differently."""
    doubts = []
    for one, other in combinations(places, 2):
        theirs = dict(other.selection.keys)
        for name, columns in one.selection.keys:
            for left, right in zip(columns, theirs.get(name, ()), strict=False):
                doubts.append(
                    spelling_warning(
                        f"{left!r} of {one.name}",
                        one.dataset.spelling(left),
                        f"{right!r} of {other.name}",
                        other.dataset.spelling(right),
                    )
                )
    return list(filter(None, doubts))
