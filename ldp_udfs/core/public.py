"""Public tables. Each is reduced to a weight for each key, which private rows look up exactly."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import NO_KEY, Fingerprints, combine, combine_groups
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.measure import MOST_BOUND, Measure, Side
from ldp_udfs.core.rows import Indexes, Mask, Rows

MOST_KEYS = 2**26  # in process
MOST_COPIED = 2**23  # on Spark, where every task gets a copy
_DENSE = 1 << 18
_MOST_COUNTED_KEYS = 2**20  # if rows are to be matched before they are counted


@dataclass(frozen=True, eq=False)
class PublicTable:
    """The join of some public tables: its rows for each value of the keys that lead out of it.

    If it holds the summed column, `totals` has its sums, and `aggregate` is "sum" or "avg".
    `by` has each key's fingerprints in its columns of GROUP BY, by their positions there.

    Attributes:
        missing: Whether, as under LEFT JOIN, a key that it lacks meets its row of `NO_KEY`. It
            then keeps the keys that have no rows left.
        class_column: If the engine has joined the table, the private rows' column that holds the
            outcome. Keys of one weight, value and group are then one key here.
    """

    names: tuple[str, ...]
    keys: tuple[Fingerprints, ...]
    rows: Floats
    totals: Floats
    aggregate: str = "count"
    by: Mapping[int, Fingerprints] = field(default_factory=dict)
    missing: bool = False
    class_column: int | None = None

    def only(self, chosen: Mask) -> "PublicTable":
        if self.missing:
            return replace(self, rows=self.rows * chosen, totals=self.totals * chosen)
        return replace(
            self,
            keys=tuple(key[chosen] for key in self.keys),
            rows=self.rows[chosen],
            totals=self.totals[chosen],
            by={position: column[chosen] for position, column in self.by.items()},
        )

    def in_group(self, group: Mapping[int, int]) -> "PublicTable":
        """The keys whose columns have the fingerprints of one group."""
        matches = [column == group[position] for position, column in self.by.items()]
        return self.only(np.logical_and.reduce(matches)) if matches else self

    @property
    def most_rows(self) -> float:
        return float(self.rows.max(initial=1))

    @property
    def means(self) -> Floats | None:
        """Each key's mean of the summed column."""
        return None if self.aggregate == "count" else self.totals / np.maximum(self.rows, 1)

    @cached_property
    def measure(self) -> Measure:
        """Its bounds come from the table itself."""
        if (means := self.means) is None:
            return Measure()
        if not np.all(np.abs(means) <= MOST_BOUND / 4):
            raise InputError(
                "The summed column is infinite or beyond 1e99. Give --bounds COL=LO:HI."
            )
        ends = np.r_[means, 0.0] if self.aggregate == "sum" or not len(means) else means
        low, high = float(ends.min()), float(ends.max())
        if high - low < 1 / MOST_BOUND:
            high = low + max(abs(low), 1) * 1e-9
        return Measure(self.aggregate, (low, high), borrowed=True)

    @property
    def side(self) -> Side:
        return Side(int(self.rows.sum()), 0, self.measure, True)

    @cached_property
    def index(self) -> "PublicIndex":
        return PublicIndex.of(self)

    @property
    def amounts(self) -> tuple[Floats, ...]:
        """Each key's rows. For a sum, the total of their values' places comes first."""
        if (means := self.means) is None:
            return (self.rows,)
        return self.rows * self.measure.places(means), self.rows


@dataclass(frozen=True)
class PublicIndex:
    """A public table as the rows of a private one find it, by their fingerprints at `columns`.

    Each key has a slot in `weights`, `values` and `by`. The last slot is for missing keys. `keys`
    is sorted, or is None where the keys are near enough to `first` to be their own slots.
    """

    keys: Fingerprints | None
    first: int
    weights: Floats
    values: Floats | None
    by: Mapping[int, Fingerprints]
    countable: bool
    columns: tuple[int, ...] = ()

    @classmethod
    def of(cls, table: PublicTable) -> "PublicIndex":
        keys, means = combine(table.keys), table.means
        # Of a key's entries, at most one has rows. That one comes first, and is kept.
        order = np.lexsort([table.rows == 0, keys]) if table.missing else np.argsort(keys)
        order = order[np.diff(keys[order], prepend=keys[order[:1]] - 1) != 0]
        is_default = (keys[order] == NO_KEY) & table.missing
        order, default = order[~is_default], order[is_default]
        keys = keys[order]
        first, last = (int(keys[0]), int(keys[-1])) if len(keys) else (0, 0)
        dense = last - first < max(_DENSE, 2 * len(keys))

        def slotted(values: NDArray[Any]) -> NDArray[Any]:
            size = last - first + 1 if dense else len(keys)
            array = np.full(size + 1, values[default].sum(), values.dtype)
            array[keys - first if dense else slice(size)] = values[order]
            return array

        plain = not table.missing and table.class_column is None
        return cls(
            None if dense else keys,
            first,
            slotted(table.rows / table.most_rows),
            None if means is None else slotted(means),
            {position: slotted(column) for position, column in table.by.items()},
            plain and len(keys) <= _MOST_COUNTED_KEYS,
        )

    def slots(self, rows: Rows) -> Indexes:
        keys = (*rows.keys, *rows.by)
        own, missing = combine([keys[x] for x in self.columns]), len(self.weights) - 1
        if self.keys is None:
            offsets = (own - np.int64(self.first)).view(np.uint64)
            return np.minimum(offsets, np.uint64(missing)).astype(np.intp)
        order, slots = np.argsort(own), np.empty(len(own), np.intp)
        slots[order] = np.searchsorted(self.keys, own[order])  # in order, for the cache
        return np.where(self.keys.take(slots, mode="clip") == own, slots, missing)

    @cached_property
    def filled(self) -> Indexes:
        """The slots that hold a key."""
        return np.flatnonzero(self.weights)

    @cached_property
    def classes(self) -> tuple[NDArray[np.uint32], Indexes]:
        """Each slot's class, and one slot of each class. Class 0 is that of missing keys.

        Keys of one weight, value and group are one class, since no method can tell them apart.
        """
        traits = [x for x in (self.weights, self.values, *self.by.values()) if x is not None]
        combined = combine_groups([x.take(self.filled).view(np.int64) for x in traits])
        _, firsts, found = np.unique(combined, return_index=True, return_inverse=True)
        classes = np.zeros(len(self.weights), np.uint32)
        classes[self.filled] = found + 1
        return classes, np.r_[len(self.weights) - 1, self.filled[firsts]]
