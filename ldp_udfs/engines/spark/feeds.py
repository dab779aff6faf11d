"""The forms in which rows reach a Pandas UDF. Each becomes `Rows`, or a histogram of rows."""

import struct
import typing
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ldp_udfs.core.errors import JobError
from ldp_udfs.core.projection import Projection
from ldp_udfs.core.randomness import Slice
from ldp_udfs.core.rows import Rows, from_records
from ldp_udfs.core.tally import Histogram
from ldp_udfs.engines.local.batches import rows_in
from ldp_udfs.engines.local.counting import Counting
from ldp_udfs.engines.local.grouping import Grouping
from ldp_udfs.engines.spark import lines
from ldp_udfs.inputs.dataset import Batches
from ldp_udfs.inputs.files import read_selection
from ldp_udfs.inputs.reading import Piece
from ldp_udfs.inputs.selection import Selection

Frames = Iterator[pd.DataFrame]

_HEADER = struct.Struct(">iqiiq")  # version, total, depth, width and the hash's multiplier


class Feed(typing.Protocol):
    def batches(self, frames: Frames) -> Iterator[Rows | Histogram]: ...


class Columns:
    """Rows that the JVM has fingerprinted and sliced, under the names of `Rows.columns`."""

    def batches(self, frames: Frames) -> Iterator[Rows]:
        for frame in frames:
            yield Rows.from_columns({str(name): x.to_numpy() for name, x in frame.items()})


@dataclass(frozen=True)
class Units:
    """What `tasks.pack` made, after a shuffle has brought all the rows of a unit to one task."""

    columns: Sequence[str]
    slices: Sequence[Slice]

    def batches(self, frames: Frames) -> Iterator[Rows]:
        with Grouping(len(self.columns), "person" in self.columns, self.slices) as grouping:
            for frame in frames:
                packed = np.frombuffer(b"".join(frame["data"]), np.int64)
                grouping.add(packed.reshape(-1, len(self.columns)))
            yield from grouping.units(self.columns)


@dataclass(frozen=True)
class Pieces:
    """Files that the task reads itself. A row's identity is its file and its position there.

    Each input row names a `task` in `tasks`. Or they are `fetched`, and hold the files' bytes.
    """

    tasks: Mapping[int | str, Sequence[Piece]]
    selection: Selection
    slices: Sequence[Slice] = ()
    fetched: bool = False

    def read(self, frames: Frames) -> Iterator[tuple[int, Batches]]:
        named = ((task, None) for frame in frames for task in frame["task"])
        for task, data in lines.contents(frames) if self.fetched else named:
            for piece in self.tasks[task]:
                yield piece.origin, read_selection(piece, self.selection, data)

    def batches(self, frames: Frames) -> Iterator[Rows]:
        for origin, batches in self.read(frames):
            yield from rows_in(batches, origin, self.selection, self.slices)


@dataclass(frozen=True)
class CountedInTask:
    """The rows of another feed, counted by their places."""

    feed: Columns | Pieces
    projection: Projection

    def batches(self, frames: Frames) -> Iterator[Histogram]:
        counting = Counting(self.projection)
        for rows in self.feed.batches(frames):
            counting.add(rows)
        yield counting.histogram()


def dense_counts(data: bytes, size: int) -> NDArray[np.int64]:
    """The counts in one of Spark's count-min sketches, if it is the histogram that it should be."""
    version, total, *shape = _HEADER.unpack_from(data)
    counts = np.frombuffer(data, ">i8", offset=_HEADER.size).astype(np.int64)
    if (version, total, *shape, len(counts)) != (1, counts.sum(), 1, size, 1, size):
        raise JobError("Spark's counts are not laid out as they were in a trial. Report this.")
    return counts


@dataclass(frozen=True)
class Vectors:
    """Rows that the JVM has counted in so many places, as vectors of `width` counts."""

    size: int
    width: int

    def batches(self, frames: Frames) -> Iterator[Histogram]:
        counts = np.zeros(self.size + self.width, np.int64)
        for first, data in (x for y in frames for x in zip(y["first"], y["counts"], strict=True)):
            counts[first : first + self.width] += dense_counts(data, self.width)
        yield Histogram.of(counts)


@dataclass(frozen=True)
class Pinned:
    """The rest of a table, as `tasks.sample` left it: records with these `columns`, or counts.

    `draws` names the attempts whose first slices were used. Another's coins fell otherwise.
    """

    columns: Sequence[str] | None
    draws: frozenset[int]

    def batches(self, frames: Frames) -> Iterator[Rows | Histogram]:
        for draw, data in (x for y in frames for x in zip(y["cell"], y["data"], strict=True)):
            if draw not in self.draws:
                raise JobError(
                    "Spark ran a task twice and kept both results, so a row might report twice. "
                    "Run again, with spark.speculation off or with --scratch (scratch=)."
                )
            if data and self.columns:
                records = np.frombuffer(data, np.int64).reshape(-1, len(self.columns))
                yield from_records(records, self.columns)
            elif data:
                places, counts = np.frombuffer(data, np.uint32).reshape(2, -1)
                yield Histogram(places, counts.astype(np.int64))
