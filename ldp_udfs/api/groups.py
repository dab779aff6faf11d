"""A run's groups: their list, from the user's values and from what is public."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from ldp_udfs.api.engines import Engines
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import BLANK, Fingerprints, combine_groups
from ldp_udfs.core.public import MOST_COPIED, PublicTable
from ldp_udfs.core.rows import Mask
from ldp_udfs.engines.exact import null_row
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.methods.groups import MOST_GROUPS, GroupAxis, Groups, Labels, check_size
from ldp_udfs.query.clusters import Cluster
from ldp_udfs.query.groups import By
from ldp_udfs.query.question import JoinedTable

_Column = tuple[JoinedTable, By]


def _labels(place: JoinedTable, columns: Sequence[By], engines: Engines, most: int) -> Labels:
    """The values of public columns, in the rows that pass the public filter, whatever the rest."""
    assert all(by.public for by in columns), "only what is public may be listed"
    own, parts = place.selection, tuple(map(place.part, columns))
    shown = Selection(
        (), groups=parts, public_filter=own.public_filter, zone=own.zone, labelled=True
    )
    return engines.labels(place.dataset, shown, most)


def _public_labels(place: JoinedTable, by: By, outer: bool, engines: Engines) -> Labels:
    found = _labels(place, [by], engines, MOST_COPIED)
    if outer:
        shown = Selection((), groups=(place.part(by),), zone=place.selection.zone, labelled=True)
        found = null_row(shown, "").labels(1) | found
    return found


def sort_keys(values: Sequence[Any], as_text: bool = False) -> list[Any]:
    """Sort keys for one column. Text that is all numbers may sort as numbers. NULL comes last."""
    present = [x for x in values if x is not None]
    try:
        keys = {x: Decimal(x) if isinstance(x, str) and not as_text else x for x in present}
        sorted(keys.values())
    except (InvalidOperation, TypeError):
        keys = {x: str(x) for x in present}
    return [(1, 0) if x is None else (0, keys[x]) for x in values]


def _found(columns: Sequence[By], labels: Labels, clear: bool) -> GroupAxis:
    check_size(len(labels))
    rows = [
        tuple(None if x == BLANK else bytes(y) if isinstance(y, bytearray) else y for x, y in pairs)
        for pairs in (zip(*each, strict=True) for each in labels.items())
    ]
    ranks = list(zip(*map(sort_keys, zip(*rows, strict=True)), labels, strict=True))
    order = sorted(range(len(rows)), key=ranks.__getitem__)
    keys = np.array(list(labels), np.int64)[order].T.copy()
    return GroupAxis(
        tuple(by.position for by in columns), tuple(keys), [rows[i] for i in order], clear
    )


def _listed(columns: Sequence[_Column], clear: bool) -> GroupAxis:
    keys = [by.fingerprints(place.part(by)) for place, by in columns]
    firsts = np.sort(np.unique(combine_groups(keys), return_index=True)[1])
    rows = list(zip(*(by.values or () for _, by in columns), strict=True))
    positions = tuple(by.position for _, by in columns)
    return GroupAxis(positions, tuple(x[firsts] for x in keys), [rows[i] for i in firsts], clear)


def _is_clear(place: JoinedTable, by: By) -> bool:
    """Which of a person's rows reports depends on secrets, so its group must stay hidden."""
    return by.public and not place.public and not place.selection.person


def _of_public(
    columns: Sequence[_Column], table: PublicTable, optional: set[str], engines: Engines
) -> GroupAxis:
    """The combinations that a cluster of public tables has."""
    keys = [table.by[by.position] for _, by in columns]
    firsts = np.unique(combine_groups(keys), return_index=True)[1]
    check_size(len(firsts))
    names = [
        _public_labels(place, by, bool(optional & set(place.selection.names)), engines)
        for place, by in columns
    ]
    found = [tuple(row) for row in np.array(keys).T[firsts].tolist()]
    try:
        labels = {x: tuple(y[key,][0] for key, y in zip(x, names, strict=True)) for x in found}
    except KeyError:
        raise InputError(
            f"The public {columns[0][0].name} differs from one scan to the next, or has too many "
            "values to list. Save the rows that matter as a table, and use that."
        ) from None
    return _found([by for _, by in columns], labels, clear=False)


def _in_lists(table: PublicTable, axes: Sequence[GroupAxis]) -> Mask:
    """The keys whose own columns are in the user's lists."""
    kept = np.ones(len(table.rows), bool)
    for axis in axes:
        own = [i for i, position in enumerate(axis.positions) if position in table.by]
        if own:
            found: list[Fingerprints] = [table.by[axis.positions[i]] for i in own]
            kept &= np.isin(combine_groups(found), combine_groups([axis.keys[i] for i in own]))
    return kept


def in_several_groups(label: str) -> InputError:
    return InputError(
        f"A key of the public {label} lies in several groups, or has several counted values, so a "
        "row that has it would too. Filter the table until each key has one."
    )


def listed(
    places: Sequence[JoinedTable], whole: Mapping[Cluster, PublicTable], engines: Engines
) -> tuple[Groups | None, dict[Cluster, Mask]]:
    """The groups, and which keys of the public tables are in one."""
    columns = sorted(((x, by) for x in places for by in x.by), key=lambda each: each[1].position)
    given = [each for each in columns if each[1].values is not None]
    axes = []
    for listing in dict.fromkeys(by.listing for _, by in given):
        together = [each for each in given if each[1].listing == listing]
        axes.append(_listed(together, all(_is_clear(*each) for each in together)))
    kept = {cluster: _in_lists(table, axes) for cluster, table in whole.items()}
    rest = [each for each in columns if each[1].values is None]
    optional = {name for place in places for name in place.selection.optional}
    for cluster, table in ((x, y) for x, y in whole.items() if y.by):
        label = ", ".join(places[index].name for index in cluster.members)
        table = replace(table, missing=False).only(kept[cluster] & (table.rows > 0))
        keys = np.sort(combine_groups(table.keys))
        if np.any(keys[1:] == keys[:-1]):
            raise in_several_groups(label)
        if own := [each for each in rest if each[1].position in table.by]:
            if not len(table.rows):
                raise InputError(f"No row is left of the public {label}, so there is no group.")
            axes.append(_of_public(own, table, optional, engines))
    for place in (place for place in places if not place.public):
        if shown := [by for by in place.by if by.values is None]:
            if not (labels := _labels(place, shown, engines, MOST_GROUPS)):
                raise InputError(f"No row is left of {place.name}, so there is no group.")
            axes.append(_found(shown, labels, _is_clear(place, shown[0])))
    axes.sort(key=lambda axis: axis.positions)
    return Groups(tuple(by.title for _, by in columns), tuple(axes)) if axes else None, kept
