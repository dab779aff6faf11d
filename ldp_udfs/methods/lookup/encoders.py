"""What the rows of a lookup encode: the spoke's, the hub's, and those of a probe of F2."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldp_udfs.core.cells import symbols_of
from ldp_udfs.core.hashing import row_seeds
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.mechanism import FRACTION, Encoder, HubEncoder, HubQuestion, Symbols
from ldp_udfs.core.projection import cells_of
from ldp_udfs.core.published import MOST_CELLS, Published
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Indexes, Mask, Rows
from ldp_udfs.core.sketch import Kind
from ldp_udfs.core.tally import Cells


def _times(one: Floats | None, other: Floats | None) -> Floats | None:
    return other if one is None else one if other is None else one * other


def sizes_of(measure: Measure, rows: Rows) -> Floats | None:
    """How much each row counts, whatever its sign, as a share of the most. None means 1."""
    shares = measure.shares(rows.values)
    return _times(rows.weights, None if shares is None else np.abs(shares))


@dataclass(frozen=True)
class Probe(Encoder):
    """A row counts by the size of its value, so that F2 is that of the weights on each key.

    If it `reads` cells, each hash row reads them as one column of round 1 would. Hashing a cell
    anew would add N²/cells to F2, for the keys that share one.
    """

    measure: Measure

    def encode(self, rows: Rows, cells: Cells, noise: Noise) -> tuple[Symbols, Mask]:
        sizes, protocol = sizes_of(self.measure, rows), self.kind.protocol
        if self.reads is None:
            return super().encode(Rows(rows.keys, rows.live, weights=sizes), cells, noise)
        m, g = MOST_CELLS // protocol.g, protocol.g
        speaks = rows.live if sizes is None else rows.live & noise.coins(sizes)
        columns = (row_seeds(protocol.seed, "", protocol.k) % np.uint64(m)).astype(np.intp)
        return symbols_of(rows.keys[0], columns.take(cells // np.uint32(g)), m, g), speaks


class SpokeEncoder(Encoder):
    """Round 1. The second group counts for an average, or sums the values of the other sign."""

    def encode(self, rows: Rows, cells: Cells, noise: Noise) -> tuple[Symbols, Mask]:
        protocol, measure = self.kind.protocol, self.kind.measure
        m, g, chances = protocol.m, protocol.g, measure.shares(rows.values)
        if chances is not None and measure.lanes == 2:
            chances = np.where(self.in_second_group(cells), -chances, chances)
        elif chances is None and rows.values is not None:
            chances = np.where(self.in_second_group(cells), 1, measure.places(rows.values))
        chances = _times(chances, rows.weights)
        speaks = rows.live if chances is None else rows.live & noise.coins(chances)
        columns = (cells >> np.uint32(g.bit_length() - 1)).astype(np.intp)
        columns &= m - 1
        # After a pilot the cells are of the greatest width, and a narrower one is their low bits.
        return symbols_of(rows.keys[0] & (m * g - 1), columns, m, g), speaks


def table_of(kind: Kind) -> Published:
    assert kind.protocol.table is not None
    return kind.protocol.table


def probe_kind(hub: Kind) -> Kind:
    return hub.probe(hub.protocol.k, hub.protocol.g, hub.protocol.seed)


class Hub(HubEncoder):
    """Round 2: a row's entry times its weights, rounded at random to a level.

    The second lane holds the values of the other sign, or an average's rest up to its upper bound.
    If the spoke holds the average, a fair coin picks the lane, and with it the table.
    """

    @cached_property
    def probe(self) -> Encoder:
        return Probe(probe_kind(self.kind), self.kind.measure, reads=self.reads)

    @property
    def questions(self) -> list[tuple[HubQuestion, float]]:
        return [(_Entry(self), 1)]

    def cells(self, rows: Rows, width: int) -> Indexes:
        """Each row's cell. With no spoke, the table has one."""
        table = table_of(self.kind)
        if table.spoke is None:
            return np.zeros(len(rows), np.intp)
        return (
            rows.keys[0] & (width - 1) if self.reads else cells_of(rows.keys[0], table.seed, width)
        )

    def entries(self, rows: Rows, lanes: int, noise: Noise) -> tuple[Indexes, Mask | None]:
        """Where each row's entry lies in the tables, and whether it answers in the second lane."""
        measure, table = self.kind.measure, table_of(self.kind)
        cells = self.cells(rows, table.cells)
        if lanes == 1:
            return cells, None
        if rows.values is None:
            second = ~noise.coins(np.full(len(rows), 0.5))
            return cells + second * table.cells, second
        shares = measure.shares(rows.values)
        return cells, ~noise.coins(measure.places(rows.values)) if shares is None else shares < 0

    def places(self, rows: Rows, cells: Indexes) -> Cells:
        """Where each row's weighted entry lies among the levels. It overwrites `cells`."""
        tables = table_of(self.kind).tables
        if (sizes := sizes_of(self.kind.measure, rows)) is not None:
            return self.among_levels(tables.take(cells) * sizes * rows.live)
        np.putmask(cells, ~rows.live, tables.size)
        return self.entries_among_levels.take(cells, mode="clip")

    def positions(self, rows: Rows) -> Cells | None:
        if self.kind.lanes > 1 or self.kind.protocol.m > 1:
            return None
        return self.places(rows, self.cells(rows, table_of(self.kind).cells))

    def among_levels(self, values: Floats) -> Cells:
        """Each value's place, in fixed point."""
        points = table_of(self.kind).levels
        places: Floats = np.interp(values, points, np.arange(len(points)) * 2.0**FRACTION)
        return places.astype(np.uint32)

    @cached_property
    def entries_among_levels(self) -> Cells:
        """The same of every entry, and then of a blank."""
        every = self.among_levels(np.arange(2**16).astype(np.int16).astype(np.float64))
        entries = table_of(self.kind).tables.view(np.uint16).ravel()
        return np.concatenate([every.take(entries), every[:1]])


@dataclass(frozen=True)
class _Entry:
    """The one question of a hub without groups. It has no tags."""

    hub: Hub

    @property
    def answers(self) -> int:
        return self.hub.kind.answers

    size = answers

    def ask(self, rows: Rows, noise: Noise) -> tuple[np.uint32, Cells]:
        hub, kind, table = self.hub, self.hub.kind, table_of(self.hub.kind)
        cells, second = hub.entries(rows, kind.lanes, noise)
        answers = hub.places(rows, cells)
        answers += noise.words(len(rows)) >> np.uint32(32 - FRACTION)
        answers >>= np.uint32(FRACTION)
        if second is not None:
            answers += second * np.uint32(len(table.levels))
        return np.uint32(0), answers
