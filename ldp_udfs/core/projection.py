"""What a method reads of a row: its weight in the public tables, its group, and its keys' cells.

Where that is all, rows that agree in it need only be counted. Each combination has a number, its
place, and an engine may hand over a histogram of the places instead of the rows.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ldp_udfs.core.fingerprints import Fingerprints, combine_groups
from ldp_udfs.core.hashing import seeded_hash
from ldp_udfs.core.public import PublicIndex
from ldp_udfs.core.rows import Indexes, Mask, Rows
from ldp_udfs.core.tally import Cells, Histogram

_MOST_PLACES = 2**22 + 1
_MOST_COUNTED_KEYS = 2**20  # of a public table that is matched before counting


def cells_of(keys: Fingerprints, seed: int, width: int) -> Indexes:
    """Each key's cell among `width`, a power of two. A blank gets one too, which means nothing."""
    hashes = seeded_hash(keys, seed)
    hashes &= np.uint64(width - 1)
    return hashes.view(np.int64).astype(np.intp, copy=False)


@dataclass(frozen=True)
class CellHash:
    """Asks for the cells of the join key at `column`."""

    column: int
    seed: int
    width: int


@dataclass(frozen=True)
class GroupIndex:
    """What executors need of the list of groups: each axis's columns, sorted keys, and numbers.

    A group's number is its public part times `size / parts`, plus what the private axes add.
    """

    axes: tuple[tuple[tuple[int, ...], Fingerprints, Indexes], ...]
    size: int
    parts: int

    def find(self, columns: Mapping[int, Fingerprints]) -> tuple[Indexes, Mask]:
        """Each row's group, and whether it has one. Its part follows from public columns alone."""
        groups, listed = np.zeros(1, np.intp), np.ones(1, bool)
        for positions, keys, numbers in self.axes:
            own = [columns[each] for each in positions]
            slots = np.searchsorted(keys, wanted := combine_groups(own)).clip(max=len(keys) - 1)
            found = keys.take(slots) == wanted
            groups, listed = groups + numbers.take(slots) * found, listed & found
        return groups, listed


@dataclass(frozen=True)
class Projection:
    """It drops no row, since the number of those that match would be the exact answer.

    Attributes:
        kept: The positions of the join keys that lead to other private tables.
        tables: The public tables that the other keys find.
        groups: The list of groups, if this table's rows have them. A row in none weighs 0.
        own_by: The positions in GROUP BY of the table's own columns.
        summed: Whether the table has the summed column.
        cells: What the method reads of the kept keys, or None if it reads their fingerprints.
    """

    kept: tuple[int, ...]
    tables: tuple[PublicIndex, ...] = ()
    groups: GroupIndex | None = None
    own_by: tuple[int, ...] = ()
    summed: bool = False
    cells: tuple[CellHash, ...] | None = None

    def __call__(self, rows: Rows) -> Rows:
        slots = [table.slots(rows.keys) for table in self.tables]
        return self._weighted(replace(rows, keys=self._keys(rows)), slots)

    def _keys(self, rows: Rows) -> tuple[Fingerprints, ...]:
        if self.cells is None:
            return tuple(rows.keys[column] for column in self.kept)
        return tuple(cells_of(rows.keys[self.kept[x.column]], x.seed, x.width) for x in self.cells)

    def _weighted(self, rows: Rows, slots: Sequence[Indexes]) -> Rows:
        if not (self.tables or self.groups):
            return rows
        weights, values, group = np.ones(len(rows)), rows.values, None
        by = dict(zip(self.own_by, rows.by, strict=True))
        for table, own in zip(self.tables, slots, strict=True):
            weights *= table.weights.take(own)
            values = values if table.values is None else table.values.take(own)
            by |= {position: column.take(own) for position, column in table.by.items()}
        if self.groups:
            group, listed = self.groups.find(by)
            weights *= listed
        return replace(rows, values=values, by=(), weights=weights, group=group)

    @property
    def countable(self) -> bool:
        """Whether the rows fall into few enough places to be counted first."""
        if self.cells is None or self.summed or self.own_by:
            return False
        small = all(len(table.filled) <= _MOST_COUNTED_KEYS for table in self.tables)
        return small and self.size <= _MOST_PLACES

    @property
    def _radixes(self) -> list[int]:
        """A place has a digit for each table's class, and then one for each cell."""
        classes = (len(table.classes[1]) for table in self.tables)
        return [*classes, *(each.width for each in self.cells or ())]

    @property
    def size(self) -> int:
        """The number of places. Blanks have the last, since each of them still reports."""
        return math.prod(self._radixes) + 1

    def places(self, rows: Rows) -> Cells:
        classes = (table.classes[0].take(table.slots(rows.keys)) for table in self.tables)
        places = np.zeros(len(rows), np.uint32)
        for digits, radix in zip([*classes, *self._keys(rows)], self._radixes, strict=True):
            places *= np.uint32(radix)
            places += np.asarray(digits, np.uint32)
        places[~rows.live] = self.size - 1
        return places

    def rows_at(self, histogram: Histogram) -> Rows:
        """The counted rows, as a call of this projection would have given them."""
        rest, digits = histogram.places.astype(np.int64), list[Indexes]()
        for radix in reversed(self._radixes):
            rest, digit = np.divmod(rest, radix)
            digits.insert(0, digit)
        slots = [x.classes[1].take(own) for x, own in zip(self.tables, digits, strict=False)]
        rows = Rows(tuple(digits[len(slots) :]), rest == 0, counts=histogram.counts)
        return self._weighted(rows, slots)
