"""The reducer of holder noise: what an engine adds up exactly for each row.

A row adds integers that depend on that row alone, and each is clipped to a public limit. So the
most that one row can move a total is known exactly, whatever floats led to those integers.
"""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate, islice, pairwise

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.holder import MOST_WIDTH, centred_norm, grid_of, lanes_of
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.loads import BINS
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.projection import FOUND, NOT_FOUND, CellHash
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Indexes, Integers, Rows
from ldp_udfs.core.tally import Tally
from ldp_udfs.core.units import unit_starts

# A hub's row adds a whole number of these parts of the most that it could. Rounding N rows moves
# the total by at most N/2^45 of that most, which the noise dwarfs.
PARTS = 2**44
_HALF = 22  # bits in each half of such a number, so that 2^40 rows fit 64 bits
COARSE_PARTS = 2**24  # the same, for the error alone
_ERROR_WIDTH, _LEAST_ERROR_WIDTH, _ERROR_CELLS = 2**16, 2**5, 2**20


def joint_cells(cells: Iterable[Indexes]) -> Indexes:
    """The cell of a row with several join keys is the XOR of theirs."""
    return reduce(operator.xor, cells)


def _amounts(measure: Measure, rows: Rows) -> Floats:
    """What each row counts for, as a share of the most: from −1 to 1."""
    if rows.steps is not None:
        return rows.steps / grid_of(measure)
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    shares = measure.shares(rows.values)
    return weights if shares is None else weights * shares * math.copysign(1, measure.extreme)


def _whole(values: Floats, most: int | Integers) -> Integers:
    """Already whole numbers as integers, within ±`most`."""
    return np.clip(np.nan_to_num(values), -most, most).astype(np.int64)


@dataclass(frozen=True)
class Summer(ABC):
    """Its sums are exact, so only `Budget.spend` in `methods/holder/` may release them.

    The last of its `size` integers is the number of distinct keys, where that is the unit.
    """

    measure: Measure
    by_row = False

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def reads(self) -> tuple[CellHash, ...]: ...

    @abstractmethod
    def _add_live(self, rows: Rows, noise: Noise, into: Tally) -> None: ...

    def add(self, rows: Rows, noise: Noise, into: Tally) -> None:
        rows = rows if rows.live.all() else rows[rows.live]
        if self.measure.distinct:
            into.add_at(np.array([self.size - 1]), np.array([len(unit_starts(rows))]))
        self._add_live(rows, noise, into)


@dataclass(frozen=True)
class CellSums(Summer):
    """Each lane's steps in each cell, at the greatest width. `seeds` has one for each join key."""

    seeds: tuple[int, ...]

    @property
    def size(self) -> int:
        return lanes_of(self.measure) * MOST_WIDTH + 1

    @property
    def reads(self) -> tuple[CellHash, ...]:
        return tuple(CellHash(column, seed, MOST_WIDTH) for column, seed in enumerate(self.seeds))

    def _add_live(self, rows: Rows, noise: Noise, into: Tally) -> None:
        if any(each is not None for each in (rows.values, rows.weights, rows.steps)):
            self._add_rounded(rows.expanded(), noise, into)
        elif rows.counts is None:
            into.add(joint_cells(rows.keys).astype(np.uint32))
        else:
            into.add_at(joint_cells(rows.keys), rows.counts)

    def _add_rounded(self, rows: Rows, noise: Noise, into: Tally) -> None:
        def rounded(values: Floats, most: int | Integers) -> Integers:
            # At random, so that many small values still add up.
            return _whole(np.floor(values + noise.words(len(values)) / 2**32), most)

        cells, grid = joint_cells(rows.keys), grid_of(self.measure)
        steps = rows.steps
        if steps is None:
            steps = rounded(_amounts(self.measure, rows) * grid, grid)
        if self.measure.averaged and rows.values is not None:
            first = np.abs(rounded(self.measure.places(rows.values) * steps, steps))
            into.add_at(cells + MOST_WIDTH, steps - first)
            steps = first
        into.add_at(cells, steps)


class BinCounts(Summer):
    """The units in each bin of both histograms of loads."""

    size, reads = 4 * BINS + 1, ()

    def _add_live(self, rows: Rows, noise: Noise, into: Tally) -> None:
        into.add(rows.keys[0].astype(np.uint32))


@dataclass(frozen=True)
class SpokeTable:
    """A published table as a hub's rows read it: `entries[lane, cell]`, whose sizes in one cell add
    up to at most 1. A row's cell follows from those of the keys that the table `reads`.

    Under a test of membership, `one` is a key's true entry. It, and it less any entry, are within
    ±1 too.
    """

    entries: NDArray[np.float32]  # every task gets a copy
    reads: tuple[CellHash, ...]
    one: float | None = None

    def look_up(self, cells: Indexes) -> tuple[Floats, Floats | int]:
        """What each row finds, and how that changes with its cell's entry."""
        if self.one is None:
            return self.entries.take(cells, axis=1), 1  # type: ignore[return-value]
        marks, cells = np.divmod(cells, self.entries.shape[1])
        signs = (marks == FOUND) * 1.0 - (marks == NOT_FOUND)
        return self.entries.take(cells, axis=1) * signs + self.one * (marks != FOUND), signs

    @cached_property
    def spreads(self) -> Floats:
        """Each lane's root mean square: the error of an entry, with noise and collisions."""
        spreads: Floats = np.sqrt(np.square(self.entries, dtype=np.float64).mean(axis=1))
        return spreads

    @property
    def reach(self) -> int:
        return math.ceil(float(self.spreads.sum()) * COARSE_PARTS)


def _within(values: Floats, most: int | Integers) -> Integers:
    """Each lane rounded, such that one row's lanes add up to at most `most` in size."""
    first = _whole(np.rint(values[0]), most)
    rest = [_whole(np.rint(lane), most - np.abs(first)) for lane in values[1:]]
    return np.array([first, *rest])


def in_parts(values: NDArray[np.floating], most: int | Integers = PARTS) -> Integers:
    return _within(values.astype(np.float64, copy=False) * PARTS, most)


@dataclass(frozen=True)
class LookupSums(Summer):
    """A hub's rows: in each lane the sum of their entries' products, in two halves. Then, for each
    lane and spoke, their counts on its cells, each row weighted by its other lookups.

    Each of its `groups` has all that to itself.
    """

    spokes: tuple[SpokeTable, ...]
    groups: int = 1

    @property
    def lanes(self) -> int:
        return max([lanes_of(self.measure), *(len(spoke.entries) for spoke in self.spokes)])

    @property
    def _starts(self) -> list[int]:
        """The hub is counted at a narrow width for the error, since folding keeps a norm."""
        room = max(_ERROR_CELLS >> (self.groups - 1).bit_length(), _LEAST_ERROR_WIDTH)
        widths = (min(spoke.entries.shape[1], _ERROR_WIDTH, room) for spoke in self.spokes)
        return list(accumulate([2, *widths]))

    @property
    def size(self) -> int:
        return self.lanes * self.groups * self._starts[-1] + 1

    @property
    def reads(self) -> tuple[CellHash, ...]:
        return tuple(each for spoke in self.spokes for each in spoke.reads)

    def _add_live(self, rows: Rows, noise: Noise, into: Tally) -> None:
        own, starts, keys = _amounts(self.measure, rows)[None], self._starts, iter(rows.keys)
        if self.measure.averaged and rows.values is not None:
            places = self.measure.places(rows.values)
            own = own * [places, 1 - places]
        cells = [joint_cells(islice(keys, len(spoke.reads))) for spoke in self.spokes]
        looked_up = [x.look_up(each) for x, each in zip(self.spokes, cells, strict=True)]
        found = [entries for entries, _ in looked_up]
        firsts = np.zeros(1, np.intp) if rows.group is None else rows.group * starts[-1]
        stride, times = self.groups * starts[-1], 1 if rows.counts is None else rows.counts
        for lane, parts in enumerate(
            in_parts(math.prod(found, start=own), self._most(rows, PARTS))
        ):
            for place, half in enumerate((parts >> _HALF, parts & (2**_HALF - 1))):
                half *= times
                amounts = half.sum(keepdims=True) if rows.group is None else half
                into.add_at(lane * stride + firsts + place, amounts)
        for index, spoke in enumerate(self.spokes):
            others = math.prod(found[:index] + found[index + 1 :], start=own * looked_up[index][1])
            weights = _within(
                others * spoke.spreads[:, None] * COARSE_PARTS, self._most(rows, spoke.reach)
            )
            narrow = starts[index + 1] - starts[index]
            own_cells = firsts + starts[index] + (cells[index] & (narrow - 1))
            for lane, each in enumerate(weights):
                into.add_at(lane * stride + own_cells, each * times)

    def _most(self, rows: Rows, whole: int) -> int | Integers:
        """Each row's share of `whole`, rounded down, so that a unit's rows keep within its cap."""
        return whole if rows.steps is None else np.abs(rows.steps) * whole // grid_of(self.measure)

    def totals(self, sums: Integers) -> list[int]:
        """In `PARTS`, for each lane and in it each group."""
        halves = sums[:-1].reshape(-1, self._starts[-1])[:, :2].tolist()
        return [(high << _HALF) + low for high, low in halves]

    def norms(self, sums: Integers, pooled: bool) -> list[int]:
        """Of the counts for all spokes, in `COARSE_PARTS`: as `totals`, or `pooled` by lane."""
        counts = sums[:-1].reshape(self.lanes, self.groups, -1)
        rows = counts.sum(axis=1) if pooled else counts.reshape(-1, counts.shape[2])
        spans = list(pairwise(self._starts))
        return [centred_norm(*(row[start:end] for start, end in spans)) for row in rows]
