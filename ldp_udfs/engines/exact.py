"""Exact joins, written once for both engines: of public tables, or of all under --exact.

A frame has a column for each join key (j0, j1, …) and each position in GROUP BY (g0, g1, …). For
the measure i, `n{i}` is the number of joined rows and `t{i}` the sum of their values' products.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import pandas as pd
import pyarrow as pa

from ldp_udfs.core.fingerprints import NO_KEY
from ldp_udfs.core.graph import contract, numbered
from ldp_udfs.core.terms import Case
from ldp_udfs.engines.local.table import LocalTable
from ldp_udfs.inputs.foreign import ArrowDataset
from ldp_udfs.inputs.selection import Selection

Frame = TypeVar("Frame")


@dataclass(frozen=True)
class Addend:
    """What a row adds to one measure.

    It counts unless its column `number` is NULL, or one of `present` is blank. It adds 1, or that
    number within any `bounds` if it is `summed`.
    """

    number: int | None = None
    summed: bool = False
    bounds: tuple[float, float] | None = None
    present: tuple[str, ...] = ()


def null_row(selection: Selection, key: str) -> LocalTable:
    """The row of NULLs that LEFT JOIN adds for a `key` that the table lacks."""
    own = replace(selection, public_filter=None, optional=(*selection.optional, key))
    row = pa.table({name: pa.nulls(1) for name in own.columns})
    return LocalTable.of(ArrowDataset.of(row, ""), own)


class ExactJoin(ABC, Generic[Frame]):
    """With `clamps`, values are kept within their bounds."""

    def __init__(
        self, tables: Sequence[Any], selections: Sequence[Selection], clamps: bool
    ) -> None:
        self.tables, self.selections, self._clamps = tables, selections, clamps
        self.sums = [f"{x}{i}" for i in range(len(selections[0].terms)) for x in "nt"]
        numbers = numbered([each.names for each in selections])
        pairs = (zip(x.names, own, strict=True) for x, own in zip(selections, numbers, strict=True))
        self.keys = {name: column for own in pairs for name, column in own}

    @abstractmethod
    def counts(
        self, table: Any, columns: Mapping[str, str], addends: Sequence[Addend | None]
    ) -> Frame:
        """A table's frame. `columns` has the source of each of its keys and groups."""

    @abstractmethod
    def sum_by(self, frames: Sequence[Frame], by: Sequence[str]) -> Frame: ...

    @abstractmethod
    def once(self, frame: Frame, measures: Sequence[int]) -> Frame:
        """In these measures, any number of rows counts as 1."""

    @abstractmethod
    def multiplied(self, left: Frame, right: Frame, on: list[str]) -> Frame: ...

    @abstractmethod
    def tested(self, frame: Frame, other: Frame, key: str, found: bool) -> Frame:
        """The rows whose key is in the other frame, or those whose key is not."""

    @abstractmethod
    def assigned(self, frame: Frame, name: str, value: Any) -> Frame:
        """With a column that is a constant, or an expression on its other columns."""

    @abstractmethod
    def collected(self, frame: Frame, most: int | None = None) -> pd.DataFrame:
        """All its rows, or else more than `most` of them."""

    def columns(self, frame: Any) -> list[str]:
        return [name for name in frame.columns if name not in self.sums]

    def _join(self, left: Frame, right: Frame, on: list[str], by: list[str]) -> Frame:
        return self.sum_by([self.multiplied(left, right, on)], by)

    def _partner(self, index: int, key: str) -> int:
        return next(i for i, x in enumerate(self.selections) if key in x.names and i != index)

    def _in_case(self, index: int, table: Any, case: Case) -> Frame:
        selection, addends = self.selections[index], list[Addend | None]()
        columns = {self.keys[name]: f"k{i}" for i, name in enumerate(selection.names)}
        columns |= {f"g{position}": f"g{column}" for position, column in case.by}
        for term in selection.terms:
            own, bounds = (
                next((x for x in term.cases if x.found == case.found), None),
                term.measure.bounds,
            )
            needed = () if term.counts_nulls else term.counted or ()
            present = tuple(f"g{x}" for position, x in case.by if position in needed)
            clamped = bounds if self._clamps else None
            addends.append(
                Addend(own.number, bounds is not None, clamped, present) if own else None
            )
        frame = self.counts(table, columns, addends)
        for key, found in zip(selection.tested, case.found, strict=True):
            other = self._table(self._partner(index, key))
            frame = self.tested(frame, other, self.keys[key], found)
        return frame

    def _table(self, index: int) -> Frame:
        """One table, with all that hangs from it by a key that it may lack."""
        selection, tables = self.selections[index], [self.tables[index]]
        for key in set(selection.names) - set(selection.optional):
            owner = self.selections[self._partner(index, key)]
            if key in owner.optional and key not in owner.tested:
                tables.append(null_row(selection, key))
        cases = {case.found: case for term in selection.terms for case in term.cases}
        frames = [self._in_case(index, table, case) for table in tables for case in cases.values()]
        frame = frames[0]
        if len(frames) > 1 or selection.tested:
            tested = [self.keys[key] for key in selection.tested]
            frame = self.sum_by(frames, [x for x in self.columns(frame) if x not in tested])
        frame = self.once(
            frame, [i for i, x in enumerate(selection.terms) if x.counted is not None]
        )
        for key in (x for x in selection.optional if x not in selection.tested):
            other, on = self._table(self._partner(index, key)), self.keys[key]
            lacking = self.assigned(self.tested(frame, other, on, False), on, NO_KEY)
            frame = self.sum_by([self.tested(frame, other, on, True), lacking], self.columns(frame))
            by = sorted(set(self.columns(frame)) ^ set(self.columns(other)))
            frame = self._join(frame, other, [on], by)
        return frame

    def of(self, members: Sequence[int]) -> Frame:
        """The join of these tables, by their groups and the keys that lead to other tables."""
        hanging = {self._partner(i, key) for i in members for key in self.selections[i].optional}
        frames = [self._table(index) for index in members if index not in hanging]
        return contract([(frozenset(self.columns(x)), x) for x in frames], self._join)

    def answers(
        self, by: Sequence[str], counted: Sequence[Sequence[int] | None]
    ) -> list[pd.DataFrame]:
        """For each measure its `n` and `t` in each group. It may count distinct values there."""
        whole, found = self.of(range(len(self.selections))), {}
        for positions in dict.fromkeys(tuple(each or ()) for each in counted):
            frame = whole
            if positions:
                frame = self.sum_by([frame], [*by, *(f"g{x}" for x in positions)])
                frame = self.once(frame, range(len(counted)))
            found[positions] = self.collected(self.sum_by([frame], by))
        return [
            found[tuple(each or ())].rename(columns={f"n{i}": "n", f"t{i}": "t"})
            for i, each in enumerate(counted)
        ]

    def in_lists(self, wanted: Collection[int]) -> pd.DataFrame:
        """The same for tables that share one key: the keys whose tables, as a mask, are wanted."""
        (key,), indexes = self.keys.values(), range(len(self.tables))
        frames = (
            self._in_case(x, self.tables[x], self.selections[x].terms[0].cases[0]) for x in indexes
        )
        bits: list[Any] = [self.once(frame, [0]) for frame in frames]
        masks = self.sum_by(
            [self.assigned(x, "t0", x["t0"] * 2**i) for i, x in enumerate(bits)], [key]
        )
        keys = self.once(self.assigned(masks, "mask", masks["t0"]), [0])  # type: ignore[index]
        found = self.collected(self.sum_by([keys], ["mask"]))
        count = int(found["n0"][found["mask"].isin(list(wanted))].sum())
        return pd.DataFrame({"n": [count], "t": [count]})
