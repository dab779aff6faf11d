"""What a method reads of a row: its weight in the public tables, its group, and its keys' cells.

Where that is all, rows that agree in it need only be counted. Each combination has a number, its
place, and an engine may hand over a histogram of the places instead of the rows.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ldp_udfs.core.fingerprints import BLANK, NO_KEY, Fingerprints, combine, combine_groups
from ldp_udfs.core.hashing import seeded_hash
from ldp_udfs.core.public import PublicIndex
from ldp_udfs.core.rows import Indexes, Mask, Rows
from ldp_udfs.core.tally import Cells, Histogram
from ldp_udfs.core.terms import Case, Term

_MOST_PLACES = 2**22 + 1
# A test of a private table's membership adds one of these, times the width, to a row's cell.
FOUND, NOT_FOUND, NULL_KEY = range(3)

_Columns = dict[int, Fingerprints]  # by their positions in GROUP BY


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
        term: Which of a row's values and columns count.
        tested: The position of the key of each test of membership.
        lists: By such a position, the public table that it is tested against.
        cells: What the method reads of the kept keys, or None if it reads their fingerprints.
    """

    kept: tuple[int, ...]
    tables: tuple[PublicIndex, ...] = ()
    groups: GroupIndex | None = None
    term: Term = Term()
    tested: tuple[int, ...] = ()
    lists: Mapping[int, PublicIndex] = field(default_factory=dict)
    cells: tuple[CellHash, ...] | None = None

    def __call__(self, rows: Rows) -> Rows:
        """Each row once for each of the term's `copies`."""
        slots, keys = [table.slots(rows) for table in self.tables], self._keys(rows)
        listed = {x: table.weights.take(table.slots(rows)) > 0 for x, table in self.lists.items()}
        if self.term.copies > 1 and rows.persons is None:
            rows = replace(rows, persons=np.arange(len(rows)))
        copies = []
        for number, (noisy, cases) in enumerate(self._copies().items()):
            own, by = self._in_cases(rows, cases, listed)
            own, by = self._weighted(own, slots, by)
            if self.term.counted is not None:
                own = self._counted(own, by, number)
            copies.append(replace(own, keys=self._marked(keys, rows, dict(noisy))))
        return Rows.interleaved(*copies)

    def _copies(self) -> dict[tuple[tuple[int, bool], ...], list[Case]]:
        """The cases, by what they take the private tables' memberships to be."""
        copies: dict[tuple[tuple[int, bool], ...], list[Case]] = {}
        for case in self.term.cases:
            outcomes = zip(self.tested, case.found, strict=True)
            copies.setdefault(tuple(x for x in outcomes if x[0] not in self.lists), []).append(case)
        assert len(copies) == self.term.copies
        return copies

    def _in_cases(
        self, rows: Rows, cases: Sequence[Case], listed: Mapping[int, Mask]
    ) -> tuple[Rows, _Columns]:
        """Each row's value and columns, in the one case that the public lists put it in."""
        live, values, by = None, rows.values, _Columns()
        for case in cases:
            holds = rows.live
            for column, wanted in zip(self.tested, case.found, strict=True):
                if column in listed:
                    holds = holds & (listed[column] == wanted)
                elif wanted:
                    holds = holds & (rows.keys[column] != NO_KEY)
            if case.number is not None:
                holds = holds & ~np.isnan(own := rows.numbers[case.number])
                if self.term.measure.bounds:
                    values = own if values is None else np.where(holds, own, values)
            for position, column in case.by:
                mine = rows.by[column]
                by[position] = np.where(holds, mine, by[position]) if position in by else mine
            live = holds if live is None else live | holds
        assert live is not None
        return replace(rows, live=live, values=values, numbers=(), by=()), by

    def _keys(self, rows: Rows) -> tuple[Fingerprints, ...]:
        if self.cells is None:
            return tuple(rows.keys[column] for column in self.kept)
        return tuple(cells_of(rows.keys[self.kept[x.column]], x.seed, x.width) for x in self.cells)

    def _marked(
        self, keys: Sequence[Fingerprints], rows: Rows, noisy: Mapping[int, bool]
    ) -> tuple[Fingerprints, ...]:
        marked = list(keys)
        for index, cell in enumerate(self.cells or ()):
            if (column := self.kept[cell.column]) in noisy:
                outcome = FOUND if noisy[column] else NOT_FOUND
                marks = np.where(rows.keys[column] == NO_KEY, NULL_KEY, outcome)
                marked[index] = keys[index] + marks * cell.width
        return tuple(marked)

    def _weighted(
        self, rows: Rows, slots: Sequence[Indexes], by: _Columns
    ) -> tuple[Rows, _Columns]:
        if not (self.tables or self.groups or self.tested):
            return rows, by
        weights, values, group = np.full(len(rows), 1 / self.term.copies), rows.values, None
        for table, own in zip(self.tables, slots, strict=True):
            weights *= table.weights.take(own)
            if table.values is not None:
                values = table.values.take(own) * (1 if values is None else values)
            by = by | {position: column.take(own) for position, column in table.by.items()}
        if self.groups:
            group, listed = self.groups.find(by)
            weights *= listed
        return replace(rows, values=values, weights=weights, group=group), by

    def _counted(self, rows: Rows, by: _Columns, copy: int) -> Rows:
        values = [by[position] for position in self.term.counted or ()] or rows.keys[:1]
        found = combine_groups(values) if self.term.counts_nulls else combine(values)
        if self.term.copies > 1:
            found = combine([found, np.full(len(rows), copy)])
        return replace(rows, live=rows.live & (found != BLANK), counted=found)

    @property
    def countable(self) -> bool:
        """Whether the rows fall into few enough places to be counted first."""
        if self.cells is None or self.term.cases != (Case(),) or self.term.counted is not None:
            return False
        return all(table.countable for table in self.tables) and self.size <= _MOST_PLACES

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
        classes = (table.classes[0].take(table.slots(rows)) for table in self.tables)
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
        return self._weighted(rows, slots, {})[0]


class AsRead(Projection):
    """For a reducer that has projections of its own."""

    def __call__(self, rows: Rows) -> Rows:
        return rows
