"""Bounding what one unit contributes. A unit is a person, a distinct key, or else a row.

Each function takes projected rows, so a row that fails a filter, matches no public row or is in no
group weighs nothing. If they have `persons`, they are sorted by those, with all the rows of each.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.fingerprints import combine_groups
from ldp_udfs.core.hashing import seeded_hash
from ldp_udfs.core.holder import grid_of
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.loads import BINS, bins_of
from ldp_udfs.core.measure import MOST_BOUND, Measure
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Indexes, Integers, Rows

_T = TypeVar("_T", bound=np.generic)
_FRACTION = 18  # bits below a step. A unit's steps, at most 2^44, then fit 64 bits


def unit_starts(rows: Rows) -> Indexes:
    if rows.persons is None:
        return np.arange(len(rows))
    return np.flatnonzero(np.r_[len(rows) > 0, rows.persons[1:] != rows.persons[:-1]])


class _Units:
    """Arithmetic within each unit. Where each row is one, there is next to nothing to do."""

    def __init__(self, rows: Rows) -> None:
        self.starts, self._rows = unit_starts(rows), len(rows)
        self._are_rows = len(self.starts) == len(rows)

    @cached_property
    def sizes(self) -> Indexes:
        return np.diff(self.starts, append=self._rows)

    def __len__(self) -> int:
        return len(self.starts)

    def sums(self, by_row: NDArray[_T]) -> NDArray[_T]:
        return by_row if self._are_rows else np.add.reduceat(by_row, self.starts)

    def by_row(self, by_unit: NDArray[_T]) -> NDArray[_T]:
        return by_unit if self._are_rows else np.repeat(by_unit, self.sizes)

    def running(self, amounts: Integers) -> Integers:
        """The running total within each unit. In integers, no unit's rows touch another's."""
        if self._are_rows:
            return amounts
        totals = np.cumsum(amounts)
        running: Integers = totals - self.by_row(totals[self.starts] - amounts[self.starts])
        return running


def first_rows(rows: Rows, noise: Noise) -> Rows:
    """For counting the units."""
    return rows[unit_starts(rows)]


def _without_repeats(rows: Rows) -> Rows:
    """Each unit's different values of `counted` in each group, in the order of their hashes."""
    if rows.counted is None:
        return rows
    rows = rows[rows.live]
    # All that tells two rows apart, or which of them is kept would depend on other units' rows.
    traits = [rows.counted, rows.persons, rows.group, rows.weights, *rows.keys]
    records = np.array([x.view(np.int64) for x in traits if x is not None])
    order = np.argsort(seeded_hash(combine_groups(list(records)), 1))
    if rows.persons is not None:
        order = order[np.argsort(rows.persons[order], kind="stable")]
    is_new = np.ones(len(order), bool)
    is_new[1:] = (records[:, order[1:]] != records[:, order[:-1]]).any(axis=0)
    return rows[order[is_new]]


@dataclass(frozen=True)
class Cap:
    """A unit's load may reach that of `measure.max_rows` rows of the greatest weight and value.

    Unless it `clamps`, the measure's bounds only state the cap, and a value may lie beyond them.
    """

    measure: Measure
    by_holder: bool
    clamps: bool = True
    copies: int = 1

    def _weights(self, rows: Rows) -> Floats:
        return np.where(rows.live, 1.0 if rows.weights is None else rows.weights, 0.0)

    def _values(self, rows: Rows, clamped: bool) -> Floats:
        assert rows.values is not None
        if clamped:
            return self.measure.clamped(rows.values)
        return np.nan_to_num(rows.values).clip(-MOST_BOUND, MOST_BOUND)

    def _amounts(self, rows: Rows) -> Floats:
        """What each row adds, as a share of the greatest weight. An average adds to a count."""
        if self.measure.name != "sum":
            return self._weights(rows)
        return self._weights(rows) * self._values(rows, self.clamps)

    def _sizes(self, amounts: Floats) -> Floats:
        """Each row's part of the load. A report can carry no more than the bound on its side."""
        if self.by_holder or not self.measure.is_signed:
            return np.abs(amounts)
        sizes: Floats = amounts * (abs(self.measure.extreme) / self._sides(amounts))
        return np.abs(sizes)

    def _sides(self, amounts: Floats) -> Floats:
        low, high = (end or self.measure.extreme for end in self.measure.bounds or ())
        return np.where(amounts < 0, low, high)

    def bins(self, unit: float, both: bool, rows: Rows) -> tuple[Rows, ...]:
        """A row for each unit, whose key is the bin of its load, in `unit`s.

        With `both` there is a second, for the net amount that clamping takes from the unit.
        """
        rows = _without_repeats(rows)
        units, amounts, weight = _Units(rows), self._amounts(rows), self.measure.weight
        loads, net = (units.sums(x) * weight for x in (self._sizes(amounts), amounts))
        found = Rows((bins_of(loads / unit, net < 0),), loads > 0)
        if not both:
            return (found,)
        taken = self._weights(rows) * (self._values(rows, False) - self._values(rows, True))
        net = units.sums(taken) * weight
        return found, Rows((bins_of(np.abs(net), net < 0) + 2 * BINS,), net != 0)

    def extremes(self, rows: Rows) -> tuple[Rows, ...]:
        """The same of each unit's highest value above 0, and of its lowest below 0."""
        values, starts = self._values(rows, False) * (self._weights(rows) > 0), unit_starts(rows)
        sizes = (np.maximum.reduceat(each, starts) for each in (values, -values))
        return tuple(Rows((bins_of(x, x < 0) + 2 * BINS * i,), x > 0) for i, x in enumerate(sizes))

    def scaled(self, rows: Rows, noise: Noise) -> Rows:
        """Holder noise: each row's whole `steps`, whose sizes add up to at most the cap.

        One draw for each unit rounds its running total, so no small row is lost on average.
        """
        measure, units, amounts = self.measure, _Units(rows), self._amounts(rows)
        grid, shares = grid_of(measure), np.abs(amounts / measure.extreme)
        scales = measure.max_rows / np.maximum(units.sums(shares), measure.max_rows)
        shares = np.minimum(shares * units.by_row(scales), 1)
        fine = np.rint(shares * (grid << _FRACTION)).astype(np.int64)
        offsets = units.by_row(noise.words(len(units)) >> np.uint32(32 - _FRACTION))
        after = units.running(fine) + offsets
        ends = [np.minimum(x >> _FRACTION, measure.max_rows * grid) for x in (after, after - fine)]
        return replace(rows, steps=(ends[0] - ends[1]) * np.where(amounts < 0, -1, 1))

    def chosen(self, rows: Rows, noise: Noise) -> Rows:
        """Holder noise, where each value counts once: a unit keeps its first ones, up to the cap.

        It draws nothing, so a task that runs again keeps the same ones. A value has the same steps
        in every unit, so that repeats among units can be removed afterwards.
        """
        rows, measure, grid = _without_repeats(rows), self.measure, grid_of(self.measure)
        assert rows.counted is not None
        amounts = self._amounts(rows)
        offsets = (seeded_hash(rows.counted, 0) >> np.uint64(32)) / 2**32
        steps = (np.abs(amounts / measure.extreme) * grid + offsets).astype(np.int64)
        steps = np.minimum(steps, grid // self.copies)
        kept = _Units(rows).running(steps) <= measure.max_rows * grid
        return replace(rows, steps=steps * kept * np.where(amounts < 0, -1, 1))

    def drawn(self, rows: Rows, noise: Noise) -> Rows:
        """Row noise: one row of each unit, drawn by its size, with the weight of the unit's load.

        A summed row carries the bound on its side of zero. A unit with no load still reports.
        """
        measure, units, amounts = self.measure, _Units(rows), self._amounts(rows)
        values = rows.values
        if measure.name == "sum":
            values = self._sides(amounts)
            amounts = amounts / values
        loads = units.sums(amounts)
        chances = amounts / units.by_row(np.where(loads > 0, loads, 1))
        running = units.running(np.ceil(chances * 2**32).astype(np.int64))
        passed = running <= units.by_row(noise.words(len(units)))
        picks = units.starts + np.minimum(units.sums(passed.astype(np.intp)), units.sizes - 1)
        weights = np.minimum(loads / measure.max_rows, 1)
        return replace(replace(rows, values=values)[picks], live=loads > 0, weights=weights)
