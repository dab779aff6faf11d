"""Public tables: each is reduced to a weight for each key, which private rows look up exactly."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.counting import Counter
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.grain import ByCell, Grain, Keys, Places
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.keys import BLANK, Fingerprints, combine
from ldp_udfs.core.measure import MOST_BOUND, Measure
from ldp_udfs.core.mechanism import Block, Encoder
from ldp_udfs.core.randomness import Slice, Stream
from ldp_udfs.core.spectrum import Exact
from ldp_udfs.core.tally import Tally
from ldp_udfs.methods.base import Advance, Role, Table
from ldp_udfs.methods.groups import Columns, Sorter, joined
from ldp_udfs.methods.selection import Selection

MOST_KEYS = 2**23  # every task gets a copy
_DENSE = 1 << 18
_MOST_COUNTED = 2**20  # keys of a public table that is matched before counting

_Work = TypeVar("_Work", Encoder, Counter)


@dataclass(frozen=True)
class Reduced:
    """The join of some public tables: its rows for each value of the keys that lead out of it.

    If it holds the summed column, `totals` has its sums, and `measure` says what is asked.
    `groups` has each key's fingerprints in its columns of GROUP BY.
    """

    names: tuple[str, ...]
    keys: tuple[Fingerprints, ...]
    rows: Floats
    totals: Floats
    measure: str
    groups: Columns = field(default_factory=dict)

    def only(self, chosen: NDArray[np.bool_]) -> "Reduced":
        keys, groups = (
            (x[chosen] for x in self.keys),
            {i: x[chosen] for i, x in self.groups.items()},
        )
        rows, totals = self.rows[chosen], self.totals[chosen]
        return Reduced(self.names, tuple(keys), rows, totals, self.measure, groups)

    def summed(self) -> tuple[Measure, Floats | None]:
        """Bounds from the table itself, and the place of each key's mean value between them."""
        if self.measure == "count":
            return Measure(), None
        means = self.totals / self.rows
        if not np.all(np.abs(means) <= MOST_BOUND / 4):
            raise InputError(
                "The summed column is infinite or beyond 1e99. Give --bounds COL=LO:HI."
            )
        ends = np.r_[means, [0.0] * (self.measure == "sum" or not len(means))]
        low, high = float(ends.min()), float(ends.max())
        if high - low < 1 / MOST_BOUND:
            high = low + max(abs(low), 1) * 1e-9
        return Measure(self.measure, (low, high), borrowed=True), (means - low) / (high - low)

    def exact(self) -> Exact:
        measure, places = self.summed()
        weights = (self.rows,) if places is None else (self.rows * places, self.rows)
        return Exact(self.names, self.keys, weights, measure)


@dataclass(frozen=True)
class _Weights:
    """One reduced table, by key. The last slot of `shares` and `places` is for missing keys.

    `keys` is sorted. It is None where the keys are near enough to `first` to be their own slots.
    """

    columns: tuple[int, ...]
    keys: Fingerprints | None
    first: int
    shares: Floats
    places: Floats | None
    groups: Columns

    @classmethod
    def of(cls, table: Reduced, names: Sequence[str]) -> "_Weights":
        keys, (_, places) = combine(table.keys), table.summed()
        first, last = (int(keys.min()), int(keys.max())) if len(keys) else (0, 0)
        dense = last - first < max(_DENSE, 2 * len(keys))
        slots = keys - first if dense else np.argsort(np.argsort(keys))

        def spread(values: NDArray[Any]) -> NDArray[Any]:
            slotted = np.zeros((last - first + 1 if dense else len(keys)) + 1, values.dtype)
            slotted[slots] = values
            return slotted

        return cls(
            tuple(map(names.index, table.names)),
            None if dense else np.sort(keys),
            first,
            spread(table.rows / table.rows.max(initial=1)),
            None if places is None else spread(places),
            {position: spread(x) for position, x in table.groups.items()},
        )

    def slots(self, keys: Fingerprints) -> NDArray[np.intp]:
        missing = len(self.shares) - 1
        if self.keys is None:
            offsets = (keys - np.int64(self.first)).view(np.uint64)
            return np.minimum(offsets, np.uint64(missing)).astype(np.intp)
        slots = np.searchsorted(self.keys, keys)
        return np.where(self.keys.take(slots, mode="clip") == keys, slots, missing)


@dataclass(frozen=True, eq=False)
class ByWeight:
    """A `Grain`'s axis for one public table. Keys that weigh alike, in one group, are one class.

    `classes` has that of each of the `keys`, whose columns are combined. Class 0 is all others.
    """

    weights: _Weights
    keys: Fingerprints
    classes: Places
    examples: Keys

    @classmethod
    def of(cls, table: Reduced, weights: _Weights) -> "ByWeight":
        keys = combine(table.keys)
        amounts = (x.view(np.int64) for x in (weights.shares, weights.places) if x is not None)
        slots = weights.slots(keys)
        traits = joined([x.take(slots) for x in (*amounts, *weights.groups.values())])
        _, firsts, classes = np.unique(traits, return_index=True, return_inverse=True)
        tries = ([np.array([x])] * len(table.keys) for x in itertools.count(BLANK + 3))
        absent = next(x for x in tries if combine(x)[0] not in keys)
        examples = (np.r_[x, y[firsts]] for x, y in zip(absent, table.keys, strict=True))
        return cls(weights, keys, classes.astype(np.uint32) + 1, tuple(examples))

    @property
    def columns(self) -> tuple[int, ...]:
        return self.weights.columns

    @property
    def size(self) -> int:
        return len(self.examples[0])

    @cached_property
    def _by_slot(self) -> Places:
        found = np.zeros(len(self.weights.shares), np.uint32)
        found[self.weights.slots(self.keys)] = self.classes
        return found

    def places(self, keys: Keys) -> Places:
        return self._by_slot.take(self.weights.slots(combine([keys[x] for x in self.columns])))

    def stand_ins(self, places: Places) -> Keys:
        return tuple(keys.take(places) for keys in self.examples)


@dataclass(frozen=True)
class _Weigher:
    """What executors run. It drops no row: their number would be the exact answer.

    `own` gives the places in GROUP BY of the table's own columns.
    """

    tables: tuple[_Weights, ...]
    kept: tuple[int, ...]
    sorter: Sorter | None
    own: tuple[int, ...]

    def __call__(self, block: Block) -> Block:
        shares, places = np.ones(len(block)), block.weights
        columns = dict(zip(self.own[::-1], block.keys[::-1], strict=False))
        for table in self.tables:
            slots = table.slots(combine([block.keys[x] for x in table.columns]))
            shares *= table.shares.take(slots)
            places = places if table.places is None else table.places.take(slots)
            columns |= {position: x.take(slots) for position, x in table.groups.items()}
        groups, listed = self.sorter(columns) if self.sorter else (None, None)
        if listed is not None:
            shares *= listed
        return Block(tuple(block.keys[x] for x in self.kept or [0]), places, shares, groups)


class Weighted:
    """A private table after its public partners. It has only the keys that lead elsewhere.

    With a `sorter` its rows have groups, and those in none weigh 0.
    """

    def __init__(
        self,
        table: Table,
        partners: Sequence[Reduced],
        sorter: Sorter | None = None,
        own: tuple[int, ...] = (),
    ) -> None:
        self._table, self._partners, whole = table, partners, table.selection
        self.route, self.positions, self.sorter = table.route, table.positions, sorter
        used = {name for partner in partners for name in partner.names}
        kept = tuple(index for index, name in enumerate(whole.names) if name not in used)
        weights = tuple(_Weights.of(x, whole.names) for x in partners)
        self._weigh = _Weigher(weights, kept, sorter, own)
        measure = next((x.summed()[0] for x in partners if x.measure != "count"), whole.measure)
        weight = math.prod(float(partner.rows.max(initial=1)) for partner in partners)
        measure = replace(
            whole.measure,
            name=measure.name,
            bounds=measure.bounds,
            borrowed=measure.borrowed,
            weight=weight,
        )
        self.selection: Selection = replace(
            whole, keys=tuple(whole.keys[x] for x in kept), measure=measure
        )

    def typical_shares(self) -> Floats:
        """A few products of the tables' weights, for choosing levels."""
        shares = np.ones(1)
        for partner in self._partners:
            own = np.r_[partner.rows, partner.rows.max(initial=1)] / partner.rows.max(initial=1)
            products = np.outer(shares, np.quantile(own, np.linspace(0, 1, 64), method="lower"))
            shares = np.quantile(products, np.linspace(0, 1, 64), method="lower")
        return shares

    @cached_property
    def _axes(self) -> list[ByWeight]:
        """A grain that lacks one does not fit, and then the rows are not counted."""
        pairs = zip(self._partners, self._weigh.tables, strict=True)
        most = -1 if self._table.selection.value else _MOST_COUNTED
        return [ByWeight.of(*pair) for pair in pairs if len(pair[0].rows) <= most]

    def _before_weighing(self, grain: Grain | None) -> Grain | None:
        if grain is None:
            return None
        own = (x for x in grain.axes if isinstance(x, ByCell))
        return Grain((*self._axes, *(replace(x, column=self._weigh.kept[x.column]) for x in own)))

    def _weighing(self, work: _Work) -> _Work:
        return replace(work, weigh=self._weigh, grain=self._before_weighing(work.grain))

    @property
    def divisible(self) -> bool:
        return self._table.divisible

    def scan(self, encoder: Encoder, stream: Stream, part: Slice | None, advance: Advance) -> Tally:
        return self._table.scan(self._weighing(encoder), stream, part, advance)

    def sample(
        self, encoder: Encoder, stream: Stream, part: Slice, advance: Advance
    ) -> tuple[Tally, Slice]:
        return self._table.sample(self._weighing(encoder), stream, part, advance)

    def total(self, counter: Counter, stream: Stream) -> Tally:
        return self._table.total(self._weighing(counter), stream)

    def count(self) -> int:
        return self._table.count()

    def signature(self) -> str:
        return self._table.signature()


def sorter_of(role: Role) -> Sorter | None:
    return role.table.sorter if isinstance(role.table, Weighted) else None


def grouped_role(roles: Sequence[Role]) -> int | None:
    return next((index for index, role in enumerate(roles) if sorter_of(role)), None)
