"""From Arrow batches to `Rows`: filters, fingerprints and slices."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from ldp_udfs.core.fingerprints import BLANK, Fingerprints, combine, combine_groups
from ldp_udfs.core.randomness import Slice
from ldp_udfs.core.rows import Rows
from ldp_udfs.engines.local.filters import numbers, passes
from ldp_udfs.inputs.dataset import Batches
from ldp_udfs.inputs.selection import KeyColumn, Selection
from ldp_udfs.keys.arrow_rules import matched
from ldp_udfs.methods.groups import Labels


def _hashed(batch: pa.RecordBatch, part: KeyColumn) -> Fingerprints:
    return matched(batch.column(part.alias), part.rule, part.reading)


def _in_public(batch: pa.RecordBatch, selection: Selection) -> pa.RecordBatch:
    if not selection.public_filter:
        return batch
    return batch.filter(pa.array(passes(selection.public_filter, batch, selection)))


def labelled(batches: Iterable[pa.RecordBatch], selection: Selection, most: int) -> Labels:
    """What occurs in the columns of GROUP BY. It stops once there are more than `most`."""
    found: Labels = {}
    for batch in (_in_public(each, selection) for each in batches):
        keys = np.array([_hashed(batch, part) for part in selection.groups])
        firsts = np.unique(combine_groups(list(keys)), return_index=True)[1]
        values = (batch.column(x.column).take(firsts).to_pylist() for x in selection.groups)
        for key, value in zip(keys.T[firsts].tolist(), zip(*values, strict=True), strict=True):
            found.setdefault(tuple(key), value)
        if len(found) > most:
            break
    return found


def prepare(batch: pa.RecordBatch, selection: Selection) -> Rows:
    """Fingerprint a batch. A row that the join cannot count is blank in every key."""
    batch = _in_public(batch, selection)
    keys = [combine([_hashed(batch, part) for part in key]) for key in selection.parts]
    silent = [key == BLANK for key in keys] if len(keys) > 1 else []
    if selection.private_filter:
        silent.append(~passes(selection.private_filter, batch, selection))
    values = None
    if selection.value:
        values = numbers(batch.column(selection.value), selection.value)
        silent.append(np.isnan(values))
    if silent:
        blank = np.logical_or.reduce(silent)
        keys = [np.where(blank, BLANK, key) for key in keys]
    by = tuple(_hashed(batch, part) for part in selection.groups)
    person = selection.person
    persons = _hashed(batch, KeyColumn(person, selection.person_rule)) if person else None
    return Rows(tuple(keys), keys[0] != BLANK, values, by, persons)


def rows_in(
    batches: Batches, origin: int, selection: Selection, part: Slice | None
) -> Iterator[Rows]:
    """The rows in `part`, or all. `origin` numbers the file that the batches come from."""
    for first, batch in batches:
        if part is None or selection.person:
            rows = prepare(batch, selection)
            yield rows[part.holds_ids(rows.persons)] if part and rows.persons is not None else rows
            continue
        if selection.row_id:
            mask = part.holds_ids(_hashed(batch, KeyColumn(selection.row_id)))
        else:
            mask = part.holds_run(origin, first, batch.num_rows)
        # A small slice is cheaper to cut before hashing, and a large one after.
        if part.inside or selection.public_filter:
            yield prepare(batch.take(np.flatnonzero(mask)), selection)
        else:
            yield prepare(batch, selection)[mask]
