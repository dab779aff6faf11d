"""Counting reports of bytes on the executors: a shuffle by id, and then a small one by period."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ldp_udfs.core.hashing import GAMMA, mix
from ldp_udfs.core.reported import Reported, cells_by_period
from ldp_udfs.core.rows import Integers
from ldp_udfs.core.sketch import SAMPLED_IDS, Kind
from ldp_udfs.core.tally import Tally
from ldp_udfs.engines.local.aggregating import Parsed, counted, parsed
from ldp_udfs.engines.spark.feeds import Frames
from ldp_udfs.engines.spark.tasks import packed, packs_of, unpacked

# The three totals stand in the rows of the period 0.
SUMS = "period long, counts binary, ids binary, valid long, unnamed long, invalid long"
_PACKS = pa.schema({"bucket": pa.int32(), "data": pa.binary()})


def pack(kind: Kind, buckets: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """A report without an id gets the id 0, and an invalid one the cell −1 too."""
    for batch in batches:
        cells, named = parsed(kind, batch)
        cells = np.r_[cells, np.full(batch.num_rows - len(cells) - len(named), -1)]
        found = np.concatenate([named, np.column_stack([np.zeros_like(cells), cells])])
        hashes = mix(np.r_[named[:, 0], cells].view(np.uint64) * GAMMA)
        packs = packs_of(found, hashes, buckets)
        yield pa.RecordBatch.from_pandas(packs, _PACKS, preserve_index=False)


def _sums(kind: Kind, found: Reported) -> Frames:
    for period in {0, *found.cells}:
        tally, ids = Tally(kind.cells), found.ids.get(period, np.empty(0, np.int64))
        if cells := found.cells.get(period):
            tally.add_at(cells.places, cells.counts)
        totals = (0, 0, 0) if period else (found.valid, found.unnamed, found.invalid)
        yield pd.DataFrame([(period, packed(tally), ids.tobytes(), *totals)])


def count(kind: Kind, frames: Frames) -> Frames:
    def read(add: Callable[[Parsed], None]) -> int:
        seen = 0
        for frame in frames:
            found = np.frombuffer(b"".join(frame["data"]), np.int64).reshape(-1, 2)
            named, seen = found[:, 0] > 0, seen + len(found)
            add((found[~named & (found[:, 1] >= 0), 1], found[named]))
        return seen

    return _sums(kind, counted(kind, read))


def gathered(kind: Kind, sums: Iterable[tuple[Any, ...]]) -> Reported:
    """From rows of `SUMS`."""
    tallies, totals = defaultdict[int, Tally](partial(Tally, kind.cells)), np.zeros(3, np.int64)
    ids = defaultdict[int, Integers](lambda: np.empty(0, np.int64))
    for period, counts, least, *own in sums:
        tallies[period].add_bytes(unpacked(counts))
        ids[period] = np.union1d(ids[period], np.frombuffer(least, np.int64))[:SAMPLED_IDS]
        totals += own
    return Reported(cells_by_period(tallies), ids, *totals.tolist())


def add(kind: Kind, frames: Frames) -> Frames:
    rows = (row for frame in frames for row in frame.itertuples(index=False))
    return _sums(kind, gathered(kind, rows))
