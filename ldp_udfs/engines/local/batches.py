"""From Arrow batches to `Rows`: filters, fingerprints and slices."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from ldp_udfs.core.fingerprints import BLANK, NO_KEY, Fingerprints, combine, combine_groups
from ldp_udfs.core.randomness import Slice, in_all
from ldp_udfs.core.rows import Rows
from ldp_udfs.engines.local.filters import evaluated, labels, numbers, passes
from ldp_udfs.expressions.typing import typed_value
from ldp_udfs.inputs.dataset import Batches
from ldp_udfs.inputs.selection import KeyColumn, Selection
from ldp_udfs.keys.arrow_rules import matched
from ldp_udfs.methods.groups import Labels


def _hashed(batch: pa.RecordBatch, part: KeyColumn, selection: Selection) -> Fingerprints:
    hashing = partial(matched, rule=part.rule, reading=part.reading)
    if part.node:
        # An expression has few values, and each is hashed once.
        def convert(values: pa.Array) -> Fingerprints:
            return hashing(values.dictionary_encode())

        return evaluated(part.node, typed_value, batch, selection, np.int64, convert)
    return hashing(batch.column(part.alias))


def _in_public(batch: pa.RecordBatch, selection: Selection) -> pa.RecordBatch:
    if not selection.public_filter:
        return batch
    return batch.filter(pa.array(passes(selection.public_filter, batch, selection)))


def labelled(batches: Iterable[pa.RecordBatch], selection: Selection, most: int) -> Labels:
    """What occurs in the columns of GROUP BY. It stops once there are more than `most`."""
    found: Labels = {}
    for batch in (_in_public(each, selection) for each in batches):
        keys = np.array([_hashed(batch, part, selection) for part in selection.groups])
        firsts = np.unique(combine_groups(list(keys)), return_index=True)[1]
        examples = batch.take(firsts)
        values = (
            labels(x.node, examples, selection) if x.node else examples[x.column].to_pylist()
            for x in selection.groups
        )
        for key, value in zip(keys.T[firsts].tolist(), zip(*values, strict=True), strict=True):
            found.setdefault(tuple(key), value)
        if len(found) > most:
            break
    return found


def prepare(batch: pa.RecordBatch, selection: Selection) -> Rows:
    """Fingerprint a batch. A row that the join cannot count is blank in every key."""
    batch = _in_public(batch, selection)
    keys = [combine([_hashed(batch, part, selection) for part in key]) for key in selection.parts]
    keys = [
        np.where(key == BLANK, NO_KEY, key) if name in selection.optional else key
        for name, key in zip(selection.names, keys, strict=True)
    ] or [np.zeros(batch.num_rows, np.int64)]
    silent = [key == BLANK for key in keys] if len(keys) > 1 else []
    if selection.private_filter:
        silent.append(~passes(selection.private_filter, batch, selection))
    values = tuple(numbers(node, batch, selection) for node in selection.values)
    if silent:
        blank = np.logical_or.reduce(silent)
        keys = [np.where(blank, BLANK, key) for key in keys]
    by = tuple(_hashed(batch, part, selection) for part in selection.groups)
    persons = _hashed(batch, person, selection) if (person := selection.person_column) else None
    return Rows(tuple(keys), keys[0] != BLANK, values, by, persons)


def rows_in(
    batches: Batches, origin: int, selection: Selection, slices: Sequence[Slice]
) -> Iterator[Rows]:
    """The rows that are in all the `slices`. `origin` numbers the file that the batches come from.

    Rows without a person are sliced later, when `Grouping` has named them.
    """
    for first, batch in batches:
        if not slices or selection.person:
            rows = prepare(batch, selection)
            if slices and (persons := rows.persons) is not None:
                rows = rows[in_all(slices, persons) | (persons == BLANK)]
            yield rows
            continue
        if selection.row_id:
            mask = in_all(slices, _hashed(batch, KeyColumn(selection.row_id), selection))
        else:
            mask = np.logical_and.reduce([x.holds_run(origin, first, len(batch)) for x in slices])
        # A small slice is cheaper to cut before hashing, and a large one after.
        if slices[-1].inside or selection.public_filter:
            yield prepare(batch.take(np.flatnonzero(mask)), selection)
        else:
            yield prepare(batch, selection)[mask]
