"""A run's groups: their list, from the user's values and from what is public."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from ldp_udfs.api.engines import Engines
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import BLANK, Fingerprints, combine_groups
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.public import MOST_KEYS, PublicTable
from ldp_udfs.methods.groups import MOST_GROUPS, GroupAxis, Groups, Labels, check_size
from ldp_udfs.query.clusters import Cluster
from ldp_udfs.query.groups import By
from ldp_udfs.query.question import JoinedTable

_Column = tuple[JoinedTable, By]


def _part(place: JoinedTable, by: By) -> Any:
    return place.selection.groups[place.by.index(by)]


def _labels(place: JoinedTable, columns: Sequence[By], engines: Engines, most: int) -> Labels:
    """The values of public columns, in the rows that pass the public filter, whatever the rest."""
    assert all(by.public for by in columns), "only what is public may be listed"
    hidden = {"value": None, "person": None, "row_id": None, "private_filter": None}
    parts = tuple(_part(place, by) for by in columns)
    shown = replace(place.selection, keys=(), measure=Measure(), groups=parts, labelled=True)
    return engines.labels(place.dataset, replace(shown, **hidden), most)  # type: ignore[arg-type]


def _order(values: Sequence[Any]) -> list[Any]:
    """Sort keys for one column. Text that is all numbers sorts as numbers, and NULL comes last."""
    present = [x for x in values if x is not None]
    try:
        keys = {x: Decimal(x) if isinstance(x, str) else x for x in present}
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
    ranks = list(zip(*map(_order, zip(*rows, strict=True)), labels, strict=True))
    order = sorted(range(len(rows)), key=ranks.__getitem__)
    keys = np.array(list(labels), np.int64)[order].T.copy()
    return GroupAxis(
        tuple(by.position for by in columns), tuple(keys), [rows[i] for i in order], clear
    )


def _listed(columns: Sequence[_Column], clear: bool) -> GroupAxis:
    keys = [by.fingerprints(_part(place, by)) for place, by in columns]
    firsts = np.sort(np.unique(combine_groups(keys), return_index=True)[1])
    rows = list(zip(*(by.values or () for _, by in columns), strict=True))
    positions = tuple(by.position for _, by in columns)
    return GroupAxis(positions, tuple(x[firsts] for x in keys), [rows[i] for i in firsts], clear)


def _is_clear(place: JoinedTable, by: By) -> bool:
    """Which of a person's rows reports depends on secrets, so its group must stay hidden."""
    return by.public and not place.public and not place.selection.person


def _of_public(columns: Sequence[_Column], table: PublicTable, engines: Engines) -> GroupAxis:
    """The combinations that a cluster of public tables has."""
    keys = [table.by[by.position] for _, by in columns]
    firsts = np.unique(combine_groups(keys), return_index=True)[1]
    check_size(len(firsts))
    names = [_labels(place, [by], engines, MOST_KEYS) for place, by in columns]
    found = [tuple(row) for row in np.array(keys).T[firsts].tolist()]
    try:
        labels = {x: tuple(y[key,][0] for key, y in zip(x, names, strict=True)) for x in found}
    except KeyError:
        raise InputError(
            f"The public {columns[0][0].name} differs from one scan to the next, or has too many "
            "values to list. Save the rows that matter as a table, and use that."
        ) from None
    return _found([by for _, by in columns], labels, clear=False)


def _within(table: PublicTable, axes: Sequence[GroupAxis]) -> PublicTable:
    """The keys whose own columns are in the user's lists."""
    kept = np.ones(len(table.rows), bool)
    for axis in axes:
        own = [i for i, position in enumerate(axis.positions) if position in table.by]
        if own:
            found: list[Fingerprints] = [table.by[axis.positions[i]] for i in own]
            kept &= np.isin(combine_groups(found), combine_groups([axis.keys[i] for i in own]))
    return table.only(kept)


def listed(
    places: Sequence[JoinedTable], reduced: Mapping[Cluster, PublicTable], engines: Engines
) -> tuple[Groups, dict[Cluster, PublicTable]]:
    """The groups, and the public tables without the keys that are in none."""
    columns = sorted(((x, by) for x in places for by in x.by), key=lambda each: each[1].position)
    given = [each for each in columns if each[1].values is not None]
    axes = []
    for listing in dict.fromkeys(by.listing for _, by in given):
        together = [each for each in given if each[1].listing == listing]
        axes.append(_listed(together, all(_is_clear(*each) for each in together)))
    tables = {cluster: _within(table, axes) for cluster, table in reduced.items()}
    rest = [each for each in columns if each[1].values is None]
    for cluster, table in tables.items():
        label = ", ".join(places[index].name for index in cluster.members)
        if table.by and len(np.unique(combine_groups(table.keys))) < len(table.rows):
            raise InputError(
                f"A key of the public {label} lies in several groups, so a row that has it would "
                "be in several too. Filter the table until each key has one group."
            )
        if own := [each for each in rest if each[1].position in table.by]:
            if not len(table.rows):
                raise InputError(f"No row is left of the public {label}, so there is no group.")
            axes.append(_of_public(own, table, engines))
    for place in (place for place in places if not place.public):
        if shown := [by for by in place.by if by.values is None]:
            if not (labels := _labels(place, shown, engines, MOST_GROUPS)):
                raise InputError(f"No row is left of {place.name}, so there is no group.")
            axes.append(_found(shown, labels, _is_clear(place, shown[0])))
    axes.sort(key=lambda axis: axis.positions)
    return Groups(tuple(by.title for _, by in columns), tuple(axes)), tables
