"""The one kind of batch in which rows travel from an engine to a method."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.fingerprints import BLANK, Fingerprints
from ldp_udfs.core.hashing import CHUNK
from ldp_udfs.core.intervals import Floats

Integers = NDArray[np.int64]
Indexes = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Rows:
    """Some rows, as arrays of one length. They are as secret as their table.

    Attributes:
        keys: An array for each join key, in the byte order of the keys' names. It holds
            fingerprints, or cells if the method reads no more than those.
        live: False where a row sends a blank.
        values: The summed column, not yet clamped.
        by: The fingerprints of the table's own columns in GROUP BY.
        persons: The fingerprint of each row's unit, if that is a person or a distinct key.
        weights: What the public tables multiply each row by, as a share of the most.
        group: The number of each row's group.
        counts: How many rows each entry stands for, if the engine has counted them first.
        steps: Under holder noise and a cap, the whole steps that each row adds.

    An engine reads the first five, and a `Scan` supplies the others.
    """

    keys: tuple[Fingerprints, ...]
    live: Mask
    values: Floats | None = None
    by: tuple[Fingerprints, ...] = ()
    persons: Fingerprints | None = None
    weights: Floats | None = None
    group: Indexes | None = None
    counts: Integers | None = None
    steps: Integers | None = None

    @classmethod
    def of(cls, keys: Sequence[Fingerprints], **others: Any) -> "Rows":
        """Rows that are live unless one of their keys is blank."""
        return cls(tuple(keys), reduce(operator.iand, (key != BLANK for key in keys)), **others)

    @classmethod
    def from_columns(cls, columns: Mapping[str, NDArray[Any]]) -> "Rows":
        """The inverse of `columns`."""
        keys, by = ([x for name, x in columns.items() if name[0] == kind] for kind in "kg")
        assert all(key.dtype == np.int64 for key in keys), "a fingerprint is never NULL"
        return cls.of(keys, values=columns.get("v"), by=tuple(by), persons=columns.get("person"))

    def columns(self) -> dict[str, NDArray[Any]]:
        """What an engine has read, under the names that Spark's columns have too."""
        named: dict[str, Any] = {"person": self.persons}
        named |= {f"k{index}": key for index, key in enumerate(self.keys)}
        named |= {f"g{index}": column for index, column in enumerate(self.by)}
        named["v"] = self.values
        return {name: array for name, array in named.items() if array is not None}

    def __len__(self) -> int:
        return len(self.live)

    @property
    def total(self) -> int:
        """The number of rows that the entries stand for."""
        return len(self) if self.counts is None else int(self.counts.sum())

    def _mapped(self, change: Callable[[Any], Any]) -> "Rows":
        def changed(field: Any) -> Any:
            if isinstance(field, tuple):
                return tuple(map(change, field))
            return None if field is None else change(field)

        return Rows(*map(changed, vars(self).values()))

    def __getitem__(self, chosen: slice | Mask | Indexes) -> "Rows":
        return self._mapped(operator.itemgetter(chosen))

    def chunks(self) -> Iterator["Rows"]:
        return (self[start : start + CHUNK] for start in range(0, len(self), CHUNK))

    def expanded(self) -> "Rows":
        """With one entry for each row."""
        if (counts := self.counts) is None:
            return self
        return replace(self, counts=None)._mapped(lambda array: np.repeat(array, counts))


def to_records(rows: Rows) -> Integers:
    """The `columns` as [row, column], to sort, store or shuffle. A row's unit comes first."""
    return np.column_stack([array.view(np.int64) for array in rows.columns().values()])


def from_records(records: Integers, names: Sequence[str]) -> Rows:
    columns = dict(zip(names, np.ascontiguousarray(records.T), strict=True))
    if "v" in columns:
        columns["v"] = columns["v"].view(np.float64)
    return Rows.from_columns(columns)
