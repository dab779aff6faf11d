"""What runs on executors: the Pandas UDFs and the merge. It needs NumPy, pandas and pyarrow."""

import pickle
import struct
import traceback
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from pyspark import TaskContext

from ldp_udfs.core.counting import Counter
from ldp_udfs.core.errors import InputError, JobError, marked
from ldp_udfs.core.grain import Counted, Grain
from ldp_udfs.core.mechanism import Block, Encoder, perturb, standing_in
from ldp_udfs.core.randomness import Slice, Stream
from ldp_udfs.core.tally import Tally
from ldp_udfs.inputs.reading import Piece
from ldp_udfs.local.counting import ROWS_A_LOT, Counting, sampled
from ldp_udfs.local.files import read_selection
from ldp_udfs.local.table import Batches, blocks, labelled, prepare, weigh
from ldp_udfs.methods.selection import Selection
from ldp_udfs.spark import lines
from ldp_udfs.storage.listing import check_unchanged

Frames = Iterator[pd.DataFrame]

# A first slice's reports in each cell; and lots of the rest, with their task's draw as the cell.
SAMPLED = "cell long, reports long, data binary"
SLICE = 2**14  # places in one of the JVM's vectors
_HEADER = struct.Struct(">iqiiq")  # version, total, depth, width and the hash's multiplier


def key_columns(selection: Selection) -> list[str]:
    """The join keys, and then the columns of GROUP BY."""
    return [f"k{index}" for index in range(selection.width)]


def array_from(data: bytes, dtype: str, shape: tuple[int, ...]) -> object:
    """With no shape, a scalar."""
    return np.frombuffer(data, dtype).reshape(shape)[()]


def _partition() -> int:
    context = TaskContext.get()
    assert context is not None
    return context.partitionId()


class Feed(typing.Protocol):
    """Turns a UDF's input into the mechanism's."""

    def blocks(self, frames: Frames) -> Iterator[Block]: ...


@dataclass(frozen=True)
class Columns:
    """Rows that the JVM has fingerprinted and sliced: one int64 column a key, and `v` for a sum."""

    selection: Selection

    def blocks(self, frames: Frames) -> Iterator[Block]:
        for frame in frames:
            keys = tuple(frame[name].to_numpy() for name in key_columns(self.selection))
            assert all(key.dtype == np.int64 for key in keys), "a fingerprint is never NULL"
            values = frame["v"].to_numpy(np.float64) if self.selection.value else None
            yield weigh(Block(keys, values), self.selection)


def dense_counts(data: bytes, size: int) -> NDArray[np.int64]:
    """The counts in one of Spark's count-min sketches, if it is the histogram that it should be."""
    version, total, *shape = _HEADER.unpack_from(data)
    counts = np.frombuffer(data, ">i8", offset=_HEADER.size).astype(np.int64)
    if (version, total, *shape, len(counts)) != (1, counts.sum(), 1, size, 1, size):
        raise JobError("Spark's counts are not laid out as they were in a trial. Report this.")
    return counts


@dataclass(frozen=True)
class Vectors:
    """Rows that the JVM has counted by a grain."""

    grain: Grain

    def counted(self, frames: Frames) -> Counted:
        width = min(self.grain.size, SLICE)
        counts = np.zeros(self.grain.size + width, np.int64)
        for first, data in (x for y in frames for x in zip(y["first"], y["counts"], strict=True)):
            counts[first : first + width] += dense_counts(data, width)
        return Counted.of(counts)

    def blocks(self, frames: Frames) -> Iterator[Block]:
        return standing_in(self.counted(frames), self.grain)


@dataclass(frozen=True)
class Kept:
    """The rest of a table, as `sample` left it: counted by the `grain`, or else row by row.

    `draws` names the attempts whose first slices were used. Another's coins fell otherwise.
    """

    selection: Selection
    grain: Grain | None
    draws: frozenset[int]

    def blocks(self, frames: Frames) -> Iterator[Block]:
        keys, summed = self.selection.width, bool(self.selection.value)
        for draw, data in (x for y in frames for x in zip(y["cell"], y["data"], strict=True)):
            if draw not in self.draws:
                raise JobError(
                    "Spark ran a task twice and kept both results, so a row might report twice. "
                    "Run again, with spark.speculation off or with --scratch (scratch=)."
                )
            if not data:
                continue
            if self.grain:
                places, counts = np.frombuffer(data, np.uint32).reshape(2, -1)
                yield from standing_in(Counted(places, counts.astype(np.int64)), self.grain)
            else:
                table = np.frombuffer(data, np.int64).reshape(keys + summed, -1)
                yield Block(tuple(table[:keys]), table[-1].view(np.float64) if summed else None)


@dataclass(frozen=True)
class Pieces:
    """Files that the task reads itself. A row's identity is its file and its position there.

    Each input row names a `task` in `tasks`. Or they are `fetched`, and hold the files' bytes.
    """

    tasks: Mapping[int | str, Sequence[Piece]]
    selection: Selection
    part: Slice | None = None
    fetched: bool = False

    def read(self, frames: Frames) -> Iterator[tuple[int, Batches]]:
        named = ((task, None) for frame in frames for task in frame["task"])
        for task, data in lines.contents(frames) if self.fetched else named:
            for piece in self.tasks[task]:
                yield piece.origin, read_selection(piece, self.selection, data)

    def blocks(self, frames: Frames) -> Iterator[Block]:
        for origin, batches in self.read(frames):
            yield from blocks(batches, origin, self.selection, self.part)


def packed(tally: Tally) -> bytes:
    """Compressed, since the JVM makes several copies of a partial sketch, in each of its tasks."""
    data = tally.to_bytes()
    return struct.pack(">q", len(data)) + bytes(pa.compress(data, "zstd"))


def unpacked(data: bytes) -> bytes:
    return bytes(pa.decompress(memoryview(data)[8:], struct.unpack_from(">q", data)[0], "zstd"))


def report(feed: Feed, encoder: Encoder, stream: Stream, frames: Frames) -> Frames:
    """The Pandas UDF: perturb a partition's rows, and yield its one partial sketch."""
    partition = _partition()
    noise, tally = stream.noise(partition), Tally(encoder.cells)
    for block in feed.blocks(frames):
        tally.add(perturb(encoder, block, noise))
    if tally.reports:
        yield pd.DataFrame({"node": [partition], "partial": [packed(tally)]})


def total(feed: Feed, counter: Counter, stream: Stream, frames: Frames) -> Frames:
    """The same under holder noise. Its partial is exact, so it may not leave the holder."""
    partition = _partition()
    noise, tally = stream.noise(partition), Tally(counter.size)
    if counter.grain and (isinstance(feed, Vectors) or not counter.by_row):
        counter.add_counted(tally, _counted(feed, counter.grain, frames), noise)
    else:
        for block in feed.blocks(frames):
            counter.add(tally, block, noise)
    if not tally.is_empty:
        yield pd.DataFrame({"node": [partition], "partial": [packed(tally)]})


def count(feed: Feed, frames: Frames) -> Frames:
    yield pd.DataFrame({"n": [sum(map(len, feed.blocks(frames)))]})


def _counted(feed: Feed, grain: Grain, frames: Frames) -> Counted:
    if isinstance(feed, Vectors):
        return feed.counted(frames)
    counting = Counting(grain)
    for block in feed.blocks(frames):
        counting.add(block)
    return counting.counted()


def sample(feed: Feed, encoder: Encoder, stream: Stream, rate: float, frames: Frames) -> Frames:
    """Coins choose a first slice, which reports. The rest is kept in lots.

    A lot is one row of bytes, which Spark stores and moves far faster than its rows.
    """
    noise, tally = stream.noise(_partition()), Tally(encoder.cells)
    draw = -1 - noise.token()

    def lot_of(data: bytes) -> pd.DataFrame:
        return pd.DataFrame({"cell": [draw], "reports": [0], "data": [data]})

    yield lot_of(b"")  # or the driver could count the tasks that had rows
    if encoder.grain:
        for lot in _counted(feed, encoder.grain, frames).lots(ROWS_A_LOT // 8):
            rest = sampled(lot, encoder, rate, noise, tally)
            yield lot_of(np.array([rest.places, rest.counts], np.uint32).tobytes())
    else:
        for chunk in (chunk for block in feed.blocks(frames) for chunk in block.chunks()):
            chosen = noise.chosen(rate, len(chunk))
            tally.add(perturb(encoder, chunk[chosen], noise))
            arrays = [*chunk.keys, *([] if chunk.weights is None else [chunk.weights])]
            yield lot_of(b"".join(array[~chosen].tobytes() for array in arrays))
    if tally.reports:
        first = tally.occupied()
        cells = first.places.astype(np.int64)
        yield pd.DataFrame({"cell": cells, "reports": first.counts, "data": b""})


def fingerprint(feed: Pieces, frames: Frames) -> Frames:
    """The files' rows as the columns that the JVM would have made of them."""
    for _, batches in feed.read(frames):
        for _, batch in batches:
            rows = prepare(batch, feed.selection)
            columns = dict(zip(key_columns(feed.selection), rows.block.keys, strict=True))
            extras = {"v": rows.block.weights, "person": rows.persons}
            yield pd.DataFrame(columns | {name: x for name, x in extras.items() if x is not None})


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
    if not tally.is_empty:
        yield pd.DataFrame({"node": [_partition()], "partial": [packed(tally)]})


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
