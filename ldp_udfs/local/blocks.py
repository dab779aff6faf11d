"""From Arrow batches to the mechanism's inputs."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ldp_udfs.core.keys import BLANK, Fingerprints, combine
from ldp_udfs.core.mechanism import Block
from ldp_udfs.core.randomness import Slice
from ldp_udfs.local.filters import numbers, passes
from ldp_udfs.local.keys import fingerprints
from ldp_udfs.methods.selection import Hashed, Selection

Batches = Generator[tuple[int, pa.RecordBatch], None, None]


@dataclass(frozen=True)
class Rows:
    """Fingerprinted rows. Their block holds raw values, where a sum needs them, as weights."""

    block: Block
    persons: Fingerprints | None


def _hashed(batch: pa.RecordBatch, part: Hashed) -> Fingerprints:
    return fingerprints(batch.column(part.alias), part.fold_case, part.reading)


def prepare(batch: pa.RecordBatch, selection: Selection) -> Rows:
    """Fingerprint a batch. A row that the join cannot count is blank in every key."""
    if selection.public_filter:
        batch = batch.filter(pa.array(passes(selection.public_filter, batch, selection.padded)))
    keys = [combine([_hashed(batch, part) for part in key]) for key in selection.parts]
    silent = [key == BLANK for key in keys] if len(keys) > 1 else []
    if selection.private_filter:
        silent.append(~passes(selection.private_filter, batch, selection.padded))
    values = None
    if selection.value:
        values = numbers(batch.column(selection.value), selection.value)
        silent.append(np.isnan(values))
    if silent:
        blank = np.logical_or.reduce(silent)
        keys = [np.where(blank, BLANK, key) for key in keys]
    persons = _hashed(batch, Hashed(selection.person)) if selection.person else None
    return Rows(Block(tuple(keys), values), persons)


def weigh(block: Block, selection: Selection) -> Block:
    """Turn raw values into their places between the bounds."""
    if block.weights is None or selection.measure.bounds is None:
        return block
    low, high = selection.measure.bounds
    values = np.clip(np.nan_to_num(block.weights, nan=low), low, high)
    return Block(block.keys, (values - low) / (high - low))


def blocks(
    batches: Batches, origin: int, selection: Selection, part: Slice | None
) -> Iterator[Block]:
    """The inputs of the rows in `part`. `origin` numbers the file that the batches come from."""
    for first, batch in batches:
        if part is None:
            yield weigh(prepare(batch, selection).block, selection)
            continue
        if selection.row_id:
            mask = part.holds_ids(_hashed(batch, Hashed(selection.row_id)))
        else:
            mask = part.holds_run(origin, first, batch.num_rows)
        # A small slice is cheaper to cut before hashing, and a large one after.
        if part.inside or selection.public_filter:
            yield weigh(prepare(batch.take(np.flatnonzero(mask)), selection).block, selection)
        else:
            yield weigh(prepare(batch, selection).block[mask], selection)


def concatenate(parts: list[Block], selection: Selection) -> Block:
    keys = tuple(
        np.concatenate([np.empty(0, np.int64), *(part.keys[index] for part in parts)])
        for index in range(len(selection.keys))
    )
    weights = [part.weights for part in parts if part.weights is not None]
    return Block(keys, np.concatenate([np.empty(0), *weights]) if selection.value else None)
