"""What runs on executors: the Pandas UDFs and the merge. It needs NumPy, pandas and pyarrow."""

import pickle
import struct
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise
from pathlib import PurePath

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import TaskContext

from ldp_udfs.core.errors import InputError, JobError, marked
from ldp_udfs.core.hashing import Words
from ldp_udfs.core.rows import Integers, Rows, to_records
from ldp_udfs.core.scan import ROWS_A_LOT, Scan
from ldp_udfs.core.tally import Histogram, Tally
from ldp_udfs.engines.local.batches import labelled
from ldp_udfs.engines.local.grouping import Grouping, unit_hashes
from ldp_udfs.engines.spark.feeds import Columns, Feed, Frames, Pieces
from ldp_udfs.inputs.reading import Piece
from ldp_udfs.inputs.selection import KeyColumn
from ldp_udfs.keys.arrow_rules import matched
from ldp_udfs.storage.listing import check_unchanged

# A first slice's reports in each cell; and lots of the rest, with their task's draw as the cell.
SAMPLED = "cell long, reports long, data binary"
PACKED = "bucket int, data binary"
_PACK_BYTES = 256  # so that a whole batch of packs has at most 64 MB
_PINNED_PLACES = 2**18  # in one row, of which the JVM makes several copies


def array_from(data: bytes, dtype: str, shape: tuple[int, ...]) -> object:
    """With no shape, a scalar."""
    return np.frombuffer(data, dtype).reshape(shape)[()]


def _partition() -> int:
    context = TaskContext.get()
    assert context is not None
    return context.partitionId()


def packed(tally: Tally) -> bytes:
    """Compressed, since the JVM makes several copies of a partial sketch, in each of its tasks."""
    data = tally.to_bytes()
    return struct.pack(">q", len(data)) + bytes(pa.compress(data, "zstd"))


def unpacked(data: bytes) -> bytes:
    return bytes(pa.decompress(memoryview(data)[8:], struct.unpack_from(">q", data)[0], "zstd"))


def reduce(feed: Feed, scan: Scan, frames: Frames) -> Frames:
    """The Pandas UDF: reduce a partition's rows, and yield its one partial tally.

    Under holder noise that is exact, so it may not leave the holder.
    """
    noise, tally = scan.stream.noise(_partition()), Tally(scan.reducer.size)
    for batch in feed.batches(frames):
        scan.add(batch, noise, tally)
    yield from _partial(tally)


def _partial(tally: Tally) -> Frames:
    if not tally.is_empty:
        yield pd.DataFrame({"node": [_partition()], "partial": [packed(tally)]})


def packs_of(found: Integers, hashes: Words, buckets: int) -> pd.DataFrame:
    """Records in small packs, each for one bucket of their hashes. A shuffle by bucket follows.

    Spark moves and converts each row on its own, so it gets one for many records.
    """
    # A `Grouping` goes by the low bits, which must still vary within a bucket.
    own = (hashes >> np.uint64(48)).astype(np.uint16) % np.uint16(buckets)
    order, size = np.argsort(own, kind="stable"), 8 * found.shape[1]
    own, data = own[order], found.take(order, axis=0).tobytes()
    firsts = np.searchsorted(own, np.arange(buckets, dtype=np.uint16))
    starts = np.flatnonzero((np.arange(len(own)) - firsts[own]) % max(_PACK_BYTES // size, 1) == 0)
    packs = [data[a:b] for a, b in pairwise([*(starts * size).tolist(), len(data)])]
    return pd.DataFrame({"bucket": own[starts].astype(np.int32), "data": np.array(packs, object)})


def pack(feed: Columns | Pieces, buckets: int, frames: Frames) -> Frames:
    """A partition's rows, such that a shuffle brings those of each unit together."""
    for rows in feed.batches(frames):
        found = to_records(rows if rows.persons is not None else rows[rows.live])
        yield packs_of(found, unit_hashes(found), buckets)


def records(feed: Feed, scan: Scan, frames: Frames) -> Frames:
    """The first half of a scan that regroups. A shuffle follows."""
    noise = scan.stream.noise(_partition())
    for rows in feed.batches(frames):
        assert isinstance(rows, Rows)
        for found in scan.records(rows, noise):
            yield pd.DataFrame({f"r{index}": column for index, column in enumerate(found.T)})


def reduce_records(scan: Scan, frames: Frames) -> Frames:
    noise, tally = scan.stream.noise(_partition()), Tally(scan.reducer.size)
    with Grouping(scan.record_width) as grouping:
        for frame in frames:
            grouping.add(frame.to_numpy(np.int64))
        for found in grouping.records():
            scan.add_records(found, noise, tally)
    yield from _partial(tally)


def sample(feed: Feed, scan: Scan, rate: float, frames: Frames) -> Frames:
    """Coins choose a first slice, which reports. The rest is kept in lots.

    A lot is one row of bytes, which Spark stores and moves far faster than its rows.
    """
    noise, tally = scan.stream.noise(_partition()), Tally(scan.reducer.size)
    draw = -1 - noise.token()

    def lot_of(data: bytes) -> pd.DataFrame:
        return pd.DataFrame({"cell": [draw], "reports": [0], "data": [data]})

    yield lot_of(b"")  # or the driver could count the tasks that had rows
    for batch in feed.batches(frames):
        if isinstance(batch, Histogram):
            for lot in batch.lots(ROWS_A_LOT):
                rest = scan.add_sample(lot, rate, noise, tally)
                counted = np.array([rest.places, rest.counts], np.uint32)
                for start in range(0, counted.shape[1], _PINNED_PLACES):
                    yield lot_of(counted[:, start : start + _PINNED_PLACES].tobytes())
        else:
            for chunk in batch.chunks():
                chosen = noise.chosen(rate, len(chunk))
                scan.add(chunk[chosen], noise, tally)
                yield lot_of(to_records(chunk).compress(~chosen, axis=0).tobytes())
    if tally.reports:
        first = tally.occupied()
        cells = first.places.astype(np.int64)
        yield pd.DataFrame({"cell": cells, "reports": first.counts, "data": b""})


def fingerprint(feed: Pieces, frames: Frames) -> Frames:
    """The files' rows as the columns that the JVM would have made of them."""
    return (pd.DataFrame(rows.columns()) for rows in feed.batches(frames))


def label(feed: Pieces, most: int, frames: Frames) -> Frames:
    """The values of public columns. Their types vary from file to file, so they travel pickled."""
    batches = (batch for _, own in feed.read(frames) for _, batch in own)
    yield pd.DataFrame({"labels": [pickle.dumps(labelled(batches, feed.selection, most))]})


def reachable(piece: Piece, frames: Frames) -> Frames:
    """Whether this executor sees the same file as the driver."""
    for _ in frames:
        try:
            check_unchanged(piece.file)
        except (InputError, OSError):
            yield pd.DataFrame({"seen": [False]})
        else:
            yield pd.DataFrame({"seen": [True]})


def add(size: int, left: bytes, right: bytes) -> bytes:
    """Two partial sketches as one. No bytes at all stand for none."""
    if not left or not right:
        return left or right
    return packed(Tally(size).add_bytes(unpacked(left)).add_bytes(unpacked(right)))


def to_parents(width: int, index: int, partials: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
    return ((index % width, data) for data in partials)


def add_neighbours(size: int, frames: Frames) -> Frames:
    """One level of the tree without RDDs: all the partials of a partition as one."""
    tally = Tally(size)
    for frame in frames:
        for partial in frame["partial"]:
            tally.add_bytes(unpacked(partial))
    yield from _partial(tally)


def fingerprinted(
    parts: Mapping[str, KeyColumn], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """The columns so named become their fingerprints."""
    for batch in batches:
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        columns |= {name: matched(columns[name], x.rule, x.reading) for name, x in parts.items()}
        yield pa.RecordBatch.from_pydict(columns)


def discreetly(udf: Callable[[Frames], Frames], frames: Frames) -> Frames:
    """Run a UDF. What it raises goes to Spark's logs, so only safe words get out."""
    try:
        yield from udf(frames)
        return
    except (InputError, JobError) as error:
        kind, text = "input" if isinstance(error, InputError) else "job", str(error)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{PurePath(place.filename).name}:{place.lineno}"
        kind, text = "job", f"A task failed with {type(error).__name__} at {where}."
    # Raised out here, it has no chained cause.
    raise RuntimeError(marked(kind, text))
