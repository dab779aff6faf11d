"""Making the joined columns' equal values match, and saying where they may not."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

from ldp_udfs.api.roles import Place
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.readings import TEXTUAL, Reading, common_reading
from ldp_udfs.inputs.mismatches import mismatch, mismatch_apart

_End = tuple[Place, str]  # a table, and its column


def _joined(places: Sequence[Place]) -> Iterator[tuple[tuple[str, int], _End, _End]]:
    """Each equality, with its join key's name and its place in that key."""
    for one, other in combinations(places, 2):
        theirs = dict(other.selection.keys)
        for name, columns in one.selection.keys:
            for index, pair in enumerate(zip(columns, theirs.get(name, ()), strict=False)):
                yield (name, index), (one, pair[0]), (other, pair[1])


def _name(place: Place, column: str) -> str:
    return f"{column!r} of {place.name}"


def _reading(ends: Sequence[_End], zone: str) -> Reading | None:
    (one, left), (other, right) = ends
    if left == right and one.dataset.same_as(other.dataset):
        return common_reading(types, zone) if len(types := one.dataset.types(left)) > 1 else None
    found = [place.dataset.types(column) for place, column in ends]
    for end, own, theirs in zip(ends, found, found[::-1], strict=True):
        # One value more or less would give such a column a type, and so change the other's reading.
        if "mixed" in own and (theirs & set(TEXTUAL) or zone != "UTC"):
            raise InputError(
                f"Column {_name(*end)} mixes types, so it is unclear how the other table's keys "
                "should be read. Convert it to one type first."
            )
    return common_reading(found[0] | found[1], zone)


def matched(places: Sequence[Place], zone: str) -> list[Place]:
    """The places, with each key read as the type of the column that it is joined to."""
    readings = {part: found for part, *ends in _joined(places) if (found := _reading(ends, zone))}

    def with_readings(place: Place) -> Place:
        own = tuple(each for each in readings.items() if each[0][0] in place.selection.names)
        return replace(place, selection=replace(place.selection, readings=own))

    return list(map(with_readings, places))


def doubts(places: Sequence[Place], zone: str = "UTC") -> list[str]:
    """Warnings for the holder. They come from raw data, so no result may hold them."""
    fold_case, said = places[0].selection.fold_case, list[str | None]()
    ends = [(place, x) for place in places for _, key in place.selection.keys for x in key]
    profiles = {_name(place, column): place.dataset.profile(column) for place, column in ends}
    for name, profile in profiles.items():
        said += [f"Column {name} {text}." for text in profile.warnings]
        said.append(mismatch_apart(name, profile, fold_case) if len(places) == 1 else None)
    for _, one, other in _joined(places):
        left, right = _name(*one), _name(*other)
        said.append(mismatch((left, right), profiles[left], profiles[right], fold_case))
    for place in places if zone != "UTC" else ():
        said += [
            f"The filter compares {_name(place, column)} in UTC, and not in the session's {zone}."
            for column in place.selection.computed
            if "instant" in place.dataset.types(column)
        ]
    return list(filter(None, dict.fromkeys(said)))
