"""One pass over a table, as both engines run it. It needs NumPy alone."""

import typing
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ldp_udfs.core.hashing import CHUNK
from ldp_udfs.core.projection import CellHash, Projection
from ldp_udfs.core.randomness import Noise, Stream
from ldp_udfs.core.rows import Rows
from ldp_udfs.core.tally import Histogram, Tally

Bounding = Callable[[Rows, Noise], Rows]


class Reducer(typing.Protocol):
    """Adds rows to a tally. `mechanism.Randomiser` and `summing.Summer` are the two kinds."""

    @property
    def size(self) -> int:
        """The length of the tally."""

    @property
    def reads(self) -> tuple[CellHash, ...] | None:
        """The cells that it takes in place of the keys, or None if it takes their fingerprints."""

    @property
    def by_row(self) -> bool:
        """Whether it takes counted rows one by one, so that counting saves it no work."""

    def add(self, rows: Rows, noise: Noise, into: Tally) -> None: ...


@dataclass(frozen=True)
class Scan:
    """Each row is projected, and goes to the reducer once, with noise from the stream.

    If it goes `by_unit`, the engine must hand over all the rows of a person or a distinct key
    together. Any `bound` then limits what each unit contributes.
    """

    projection: Projection
    reducer: Reducer
    stream: Stream
    bound: Bounding | None = None
    by_unit: bool = False

    @property
    def countable(self) -> bool:
        return self.bound is None and not self.by_unit and self.projection.countable

    def add(self, batch: Rows | Histogram, noise: Noise, into: Tally) -> None:
        """A histogram stands for rows that were counted by their places in the projection."""
        if isinstance(batch, Histogram):
            projected = map(self.projection.rows_at, batch.lots(4 * CHUNK))
        else:
            projected = map(self.projection, [batch] if self.by_unit else batch.chunks())
        for rows in projected:
            self.reducer.add(self.bound(rows, noise) if self.bound else rows, noise, into)

    def add_sample(self, histogram: Histogram, rate: float, noise: Noise, into: Tally) -> Histogram:
        """Coins choose the counted rows that are added. It returns all the others."""
        first, rest = histogram.parted(noise.chosen(rate, int(histogram.counts.sum())))
        self.add(first, noise, into)
        return rest


class RowCount:
    """For a number of rows that is public."""

    size, reads, by_row = 1, (), False

    def add(self, rows: Rows, noise: Noise, into: Tally) -> None:
        into.add_counts(np.array([rows.total]))
