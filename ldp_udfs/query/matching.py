"""How joined columns of unlike types are read, and what looks wrong with their keys."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.rules import Reading
from ldp_udfs.inputs.selection import KeyColumn
from ldp_udfs.inputs.spelling import hashed_alone, mismatch, mismatch_apart, under_rule
from ldp_udfs.keys.scalar import TEXTUAL, common_reading
from ldp_udfs.query.key_rules import Part
from ldp_udfs.query.question import JoinedTable

_End = tuple[JoinedTable, KeyColumn]


def _ends(places: Sequence[JoinedTable]) -> dict[Part, list[_End]]:
    """The columns that meet in each part of each join key."""
    found: dict[Part, list[_End]] = {}
    for place in places:
        for name, parts in zip(place.selection.names, place.selection.parts, strict=True):
            for index, part in enumerate(parts):
                found.setdefault((name, index), []).append((place, part))
    return found


def _name(place: JoinedTable, part: KeyColumn) -> str:
    return f"{part.column!r} of {place.name}"


def _reading(ends: Sequence[_End], zone: str) -> Reading | None:
    first, key = ends[0]
    if len(ends) == 1 or not key.rule.is_default:
        return None
    found = [place.dataset.types(part.column) for place, part in ends]
    if all(x.column == key.column and first.dataset.same_as(at.dataset) for at, x in ends[1:]):
        return common_reading(found[0], zone) if len(found[0]) > 1 else None
    for index, (end, own) in enumerate(zip(ends, found, strict=True)):
        theirs = set().union(*found[:index], *found[index + 1 :])
        # One value more or less would give such a column a type, and so change the other's reading.
        if "mixed" in own and (theirs & set(TEXTUAL) or zone != "UTC"):
            raise InputError(
                f"Column {_name(*end)} mixes types, so it is unclear how the other table's keys "
                "should be read. Convert it to one type first."
            )
    return common_reading(set().union(*found), zone)


def _with_person(place: JoinedTable, places: Sequence[JoinedTable]) -> JoinedTable:
    """A person's column is read as a key if it is one in any role of its table.

    Otherwise each spelling of one key would be a person, and spend ε.
    """
    roles = (x.selection for x in places if x.dataset.origins.meet(place.dataset.origins))
    keys = [
        x for role in roles for key in role.parts for x in key if x.column == place.selection.person
    ]
    key = max(keys, key=lambda each: each.reading is not None, default=None)
    key = key and replace(key, rule=replace(key.rule, word=None))
    return replace(place, selection=replace(place.selection, person_key=key))


def _with_groups(place: JoinedTable, zone: str) -> JoinedTable:
    selection, at = place.selection, {by.position: by for by in (*place.by, *place.counted)}
    pairs = zip(selection.positions, selection.groups, strict=True)
    parts = tuple(at[x].hashed(part, place.dataset, selection, zone) for x, part in pairs)
    return replace(place, selection=replace(selection, groups=parts, zone=zone))


def with_readings_of_keys(places: Sequence[JoinedTable], zone: str) -> list[JoinedTable]:
    """The places, with each key read as the type of the column that it is joined to."""
    readings = {part: x for part, ends in _ends(places).items() if (x := _reading(ends, zone))}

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
    said = list[str | None]()
    for ends in _ends(places).values():
        names, rules = [_name(*end) for end in ends], [part.rule for _, part in ends]
        profiles = [place.dataset.profile(part.column) for place, part in ends]
        for name, profile, own in zip(names, profiles, rules, strict=True):
            said += under_rule(name, profile, own)
        rule, is_alone = rules[0], len(ends) == 1
        is_plain = not any(x.digests or x.finds_digests for x in rules)
        if is_plain and (rule.sha or not is_alone) and (lone := hashed_alone(names, profiles)):
            said.append(lone)
        elif rule.is_default and is_alone:
            said.append(mismatch_apart(names[0], profiles[0], rule.fold_case))
        elif rule.is_default:
            for (one, left), (other, right) in combinations(zip(names, profiles, strict=True), 2):
                said.append(mismatch((one, other), left, right, rule.fold_case))
    for place in places:
        said += [by.spelling_warning(place.dataset, place.part(by)) for by in place.by]
    return list(filter(None, dict.fromkeys(said)))
