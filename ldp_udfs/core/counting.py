"""Exact counting under holder noise: what an engine adds up for each row.

A row adds integers that depend on that row alone, and each is clipped to a public limit. So the
most that one row can move a total is known exactly, whatever floats led to those integers.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.cells import Indexes, cells_of
from ldp_udfs.core.grain import ByCell, Counted, Grain
from ldp_udfs.core.holder import MOST_WIDTH, centred_norm, grid_of, lanes_of
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.keys import BLANK, Fingerprints
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.mechanism import Block, standing_in
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.tally import Tally

Integers = NDArray[np.int64]

# A hub's row adds a whole number of these parts of the most that it could. Rounding N rows moves
# the total by at most N/2^45 of that most, which the noise dwarfs.
PARTS = 2**44
_HALF = 22  # bits in each half of such a number, so that 2^40 rows fit 64 bits
COARSE_PARTS = 2**24  # the same, for the error alone
_ERROR_WIDTH, _LEAST_ERROR_WIDTH, _ERROR_CELLS = 2**16, 2**5, 2**20


def cells_by(keys: Sequence[Fingerprints], seeds: Sequence[int], width: int) -> Indexes:
    """The XOR of the keys' cells."""
    cells = cells_of(keys[0], seeds[0], width)
    for key, seed in zip(keys[1:], seeds[1:], strict=True):
        cells ^= cells_of(key, seed, width)
    return cells


def _values(measure: Measure, block: Block) -> Floats:
    """What each row counts for, as a share of the most: from −1 to 1."""
    values = np.ones(len(block)) if block.shares is None else block.shares
    if measure.name == "sum" and measure.bounds and block.weights is not None:
        low, high = (bound / max(map(abs, measure.bounds)) for bound in measure.bounds)
        values = values * (low + block.weights * (high - low))
    return values


def _whole(values: Floats, most: int | Integers) -> Integers:
    """Already whole numbers as integers, within ±`most`."""
    return np.clip(np.nan_to_num(values), -most, most).astype(np.int64)


@dataclass(frozen=True)
class Counter(ABC):
    """It adds to a vector of `size` integers. The last is the number of distinct keys, where that
    is the unit. `weigh` and `grain` are as an `Encoder`'s."""

    measure: Measure
    weigh: Callable[[Block], Block] | None = field(default=None, kw_only=True)
    grain: Grain | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def _add(self, tally: Tally, block: Block, noise: Noise) -> None: ...

    def add(self, tally: Tally, block: Block, noise: Noise) -> None:
        """Add a block's rows. Blanks are dropped."""
        for chunk in block.chunks():
            blank = chunk.keys[0] == BLANK
            rows = chunk[~blank] if blank.any() else chunk
            if self.measure.distinct:
                tally.add_at(np.array([self.size - 1]), np.array([len(rows)]))
            self._add(tally, self.weigh(rows) if self.weigh else rows, noise)

    @property
    def by_row(self) -> bool:
        """Whether it must take counted rows one by one, so that a count saves it no work."""
        return True

    def add_counted(self, tally: Tally, counted: Counted, noise: Noise) -> None:
        assert self.grain is not None
        for block in standing_in(counted, self.grain):
            self.add(tally, block, noise)


def grain_of(columns: Sequence[int], seeds: Sequence[int], width: int) -> Grain:
    """For `cells_by` of the keys at these columns."""
    return Grain(tuple(ByCell(*each, width) for each in zip(columns, seeds, strict=True)))


@dataclass(frozen=True)
class Cells(Counter):
    """Each lane's steps in each cell, at the greatest width. `seeds` has one for each join key."""

    seeds: tuple[int, ...]

    @property
    def size(self) -> int:
        return lanes_of(self.measure) * MOST_WIDTH + 1

    @property
    def by_row(self) -> bool:
        return bool(self.weigh)

    def add_counted(self, tally: Tally, counted: Counted, noise: Noise) -> None:
        if self.by_row:
            super().add_counted(tally, counted, noise)
            return
        keyed = counted.places < MOST_WIDTH  # the places are the cells, and then the blanks
        counts = counted.counts[keyed]
        keys = counts.sum() * self.measure.distinct
        tally.add_at(np.r_[counted.places[keyed], self.size - 1], np.r_[counts, keys])

    def _add(self, tally: Tally, block: Block, noise: Noise) -> None:
        cells, grid = cells_by(block.keys, self.seeds, MOST_WIDTH), grid_of(self.measure)
        if block.weights is None and block.shares is None:
            tally.add(cells.astype(np.uint32))
            return

        def rounded(values: Floats, most: int | Integers) -> Integers:
            # At random, so that many small values still add up.
            return _whole(np.floor(values + noise.words(len(values)) / 2**32), most)

        steps = rounded(_values(self.measure, block) * grid, grid)
        if lanes_of(self.measure) == 2 and block.weights is not None:
            first = np.abs(rounded(block.weights * steps, steps))
            tally.add_at(cells + MOST_WIDTH, steps - first)
            steps = first
        tally.add_at(cells, steps)


@dataclass(frozen=True)
class Spoke:
    """A published table as a hub's rows read it: `entries[lane, cell]`, whose sizes in one cell add
    up to at most 1. It is found by the hub's keys at `columns`, hashed with `seeds`."""

    entries: NDArray[np.float32]  # every task gets a copy
    columns: tuple[int, ...]
    seeds: tuple[int, ...]

    @cached_property
    def spreads(self) -> Floats:
        """Each lane's root mean square: the error of an entry, with noise and collisions."""
        spreads: Floats = np.sqrt(np.square(self.entries, dtype=np.float64).mean(axis=1))
        return spreads

    @property
    def reach(self) -> int:
        return math.ceil(float(self.spreads.sum()) * COARSE_PARTS)


def _within(values: Floats, most: int) -> Integers:
    """Each lane rounded, such that one row's lanes add up to at most `most` in size."""
    first = _whole(np.rint(values[0]), most)
    rest = [_whole(np.rint(lane), most - np.abs(first)) for lane in values[1:]]
    return np.array([first, *rest])


def in_parts(values: NDArray[np.floating]) -> Integers:
    return _within(values.astype(np.float64, copy=False) * PARTS, PARTS)


@dataclass(frozen=True)
class Lookups(Counter):
    """A hub's rows: in each lane the sum of their entries' products, in two halves. Then, for each
    lane and spoke, their counts on its cells, each row weighted by its other lookups.

    Each of its `groups` has all that to itself.
    """

    spokes: tuple[Spoke, ...]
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

    def _add(self, tally: Tally, block: Block, noise: Noise) -> None:
        own, starts = _values(self.measure, block)[None], self._starts
        if lanes_of(self.measure) == 2 and block.weights is not None:
            own = own * [block.weights, 1 - block.weights]
        cells = [
            cells_by([block.keys[i] for i in x.columns], x.seeds, x.entries.shape[1])
            for x in self.spokes
        ]
        found = [x.entries.take(each, axis=1) for x, each in zip(self.spokes, cells, strict=True)]
        firsts = np.zeros(1, np.intp) if block.groups is None else block.groups * starts[-1]
        stride = self.groups * starts[-1]
        for lane, parts in enumerate(in_parts(math.prod(found, start=own))):
            for place, half in enumerate((parts >> _HALF, parts & (2**_HALF - 1))):
                amounts = half.sum(keepdims=True) if block.groups is None else half
                tally.add_at(lane * stride + firsts + place, amounts)
        for index, spoke in enumerate(self.spokes):
            others = math.prod(found[:index] + found[index + 1 :], start=own)
            weights = _within(others * spoke.spreads[:, None] * COARSE_PARTS, spoke.reach)
            narrow = starts[index + 1] - starts[index]
            places = firsts + starts[index] + (cells[index] & (narrow - 1))
            for lane, each in enumerate(weights):
                tally.add_at(lane * stride + places, each)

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
