"""One pass over a table, as both engines run it. It needs NumPy alone."""

import typing
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from ldp_udfs.core.binomial import binomial
from ldp_udfs.core.hashing import CHUNK
from ldp_udfs.core.projection import AsRead, CellHash, Projection
from ldp_udfs.core.randomness import Noise, Stream
from ldp_udfs.core.rows import Integers, Rows
from ldp_udfs.core.summing import Summer
from ldp_udfs.core.tally import Histogram, Section, Tally
from ldp_udfs.core.units import unit_starts

# Counted rows that draw their coins in one call. Many small calls would mostly wait for the GIL.
ROWS_A_LOT = 1 << 23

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

    If it `regroups`, the engine must then bring equal `records` together, whichever units they are
    from, and hand one of each to `add_records`.
    """

    projection: Projection
    reducer: Reducer
    stream: Stream
    bound: Bounding | None = None
    by_unit: bool = False
    regroups: bool = False

    @property
    def countable(self) -> bool:
        return self.bound is None and not self.by_unit and self.projection.countable

    def _bounded(self, batch: Rows | Histogram, noise: Noise) -> Iterator[Rows]:
        if isinstance(batch, Histogram):
            # Only exact sums of values expand a whole lot into its rows.
            most = 4 * CHUNK if isinstance(self.reducer, Summer) else ROWS_A_LOT
            projected = map(self.projection.rows_at, batch.lots(most))
        else:
            projected = map(self.projection, [batch] if self.by_unit else batch.chunks())
        return (self.bound(rows, noise) if self.bound else rows for rows in projected)

    def add(self, batch: Rows | Histogram, noise: Noise, into: Tally) -> None:
        """A histogram stands for rows that were counted by their places in the projection."""
        for rows in self._bounded(batch, noise):
            self.reducer.add(rows, noise, into)

    @property
    def record_width(self) -> int:
        return 4 + len(self.projection.cells or ())

    def records(self, batch: Rows, noise: Noise) -> Iterator[Integers]:
        """What the units have kept, as [row, column]. The value that counts once comes first."""
        for rows in self._bounded(batch, noise):
            fields = (rows.counted, rows.steps, rows.group, rows.values, *rows.keys)
            filled = [np.zeros(len(rows), np.int64) if x is None else x for x in fields]
            yield np.column_stack([x.view(np.int64) for x in filled])[rows.steps != 0]

    def add_records(self, records: Integers, noise: Noise, into: Tally) -> None:
        _, steps, group, values, *cells = np.ascontiguousarray(records.T)
        rows = Rows(tuple(cells), steps != 0, values=values.view(np.float64), steps=steps)
        self.reducer.add(replace(rows, group=group), noise, into)

    def add_sample(self, histogram: Histogram, rate: float, noise: Noise, into: Tally) -> Histogram:
        """Coins choose the counted rows that are added. It returns all the others."""
        first, rest = histogram.parted(binomial(histogram.counts, int(rate * 2**32), noise))
        self.add(first, noise, into)
        return rest


@dataclass(frozen=True)
class Together:
    """Several scans in one pass, each with its own section of the tally.

    Exact sums take every row. Where rows report, a coin that ignores the input gives each unit to
    one of the scans, so that it still reports once.
    """

    scans: Sequence[Scan]
    reads, by_row = None, True

    @classmethod
    def scan(cls, scans: Sequence[Scan]) -> Scan:
        assert all(x.by_unit == scans[0].by_unit and not x.regroups for x in scans)
        return Scan(AsRead(()), cls(scans), scans[0].stream, by_unit=scans[0].by_unit)

    @property
    def starts(self) -> list[int]:
        return list(accumulate((scan.reducer.size for scan in self.scans), initial=0))

    @property
    def size(self) -> int:
        return self.starts[-1]

    def add(self, rows: Rows, noise: Noise, into: Tally) -> None:
        assert rows.counts is None, "counted rows have lost their keys, and would share a coin"
        parts = [rows] * len(self.scans)
        if not all(isinstance(scan.reducer, Summer) for scan in self.scans):
            units = unit_starts(rows)
            coins = np.repeat(noise.below(len(parts), len(units)), np.diff(units, append=len(rows)))
            parts = [rows[np.flatnonzero(coins == index)] for index in range(len(parts))]
        for scan, part, start in zip(self.scans, parts, self.starts, strict=False):
            scan.add(part, noise, Section(into, start))


class RowCount:
    """For a number of rows that is public."""

    size, reads, by_row = 1, (), False

    def add(self, rows: Rows, noise: Noise, into: Tally) -> None:
        into.add_counts(np.array([rows.total]))
