"""How joined columns of unlike types are read, and what looks wrong with their keys."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.rules import Reading
from ldp_udfs.inputs.spelling import hashed_alone, mismatch, mismatch_apart, under_rule
from ldp_udfs.keys.scalar import TEXTUAL, common_reading
from ldp_udfs.query.question import JoinedTable

_End = tuple[JoinedTable, str]  # a table, and its column


def _joined(places: Sequence[JoinedTable]) -> Iterator[tuple[tuple[str, int], _End, _End]]:
    """Each equality, with its join key's name and its place in that key."""
    for one, other in combinations(places, 2):
        theirs = dict(other.selection.keys)
        for name, columns in one.selection.keys:
            for index, pair in enumerate(zip(columns, theirs.get(name, ()), strict=False)):
                yield (name, index), (one, pair[0]), (other, pair[1])


def _name(place: JoinedTable, column: str) -> str:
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


def _with_person(place: JoinedTable, places: Sequence[JoinedTable]) -> JoinedTable:
    """A person's column is read as a key if it is one in any role of its table.

    Otherwise each spelling of one key would be a person, and spend ε.
    """
    roles = (x.selection for x in places if x.dataset.origins.meet(place.dataset.origins))
    keys = [
        x for role in roles for key in role.parts for x in key if x.column == place.selection.person
    ]
    key = max(keys, key=lambda each: each.reading is not None, default=None)
    return replace(place, selection=replace(place.selection, person_key=key))


def _with_groups(place: JoinedTable, zone: str) -> JoinedTable:
    selection, at = place.selection, {by.position: by for by in (*place.by, *place.counted)}
    pairs = zip(selection.positions, selection.groups, strict=True)
    parts = tuple(at[x].hashed(part, place.dataset, selection, zone) for x, part in pairs)
    return replace(place, selection=replace(selection, groups=parts, zone=zone))


def with_readings_of_keys(places: Sequence[JoinedTable], zone: str) -> list[JoinedTable]:
    """The places, with each key read as the type of the column that it is joined to."""
    if not places[0].selection.rule.is_default:
        return [_with_groups(_with_person(place, places), zone) for place in places]
    readings = {part: found for part, *ends in _joined(places) if (found := _reading(ends, zone))}

    def with_readings(place: JoinedTable) -> JoinedTable:
        own = tuple(each for each in readings.items() if each[0][0] in place.selection.names)
        selection = replace(place.selection, readings=own)
        by_key = any(term.counted == () for term in selection.terms)
        if by_key and any(x != selection.parts[0] for x in selection.parts):
            raise InputError(
                f"The key of {place.name} is joined to columns of unlike types, so it is unclear "
                "which of its keys are distinct. Give them one type, or add --match number or "
                "--match timestamp."
            )
        return _with_groups(replace(place, selection=selection), zone)

    places = list(map(with_readings, places))
    return [_with_person(place, places) for place in places]


def spelling_warnings(places: Sequence[JoinedTable]) -> list[str]:
    """Warnings for the holder. They come from raw data, so no result may hold them."""
    said, rule = list[str | None](), places[0].selection.rule
    ends = [(place, x) for place in places for _, key in place.selection.keys for x in key]
    profiles = {_name(place, column): place.dataset.profile(column) for place, column in ends}
    for place, column in ends:
        name, own = _name(place, column), place.selection.rule
        said += under_rule(name, profiles[name], own)
        if len(places) == 1 and rule.is_default:
            said.append(mismatch_apart(name, profiles[name], rule.fold_case))
        elif len(places) == 1 and own.sha and not own.digests:
            said.append(hashed_alone([name], [profiles[name]]))
    for _, one, other in _joined(places):
        names = _name(*one), _name(*other)
        left, right = (profiles[name] for name in names)
        if not any(place.selection.rule.digests for place, _ in (one, other)):
            clash = mismatch(names, left, right, rule.fold_case) if rule.is_default else None
            said.append(hashed_alone(names, [left, right]) or clash)
    for place in places:
        said += [by.spelling_warning(place.dataset, place.part(by)) for by in place.by]
    return list(filter(None, dict.fromkeys(said)))
