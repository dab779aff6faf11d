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
        numbers: The values of the selection's expressions, with NaN for NULL.
        by: The fingerprints of its columns in GROUP BY and COUNT(DISTINCT).
        persons: The fingerprint of each row's unit, if a unit may have several rows.
        values: What each row adds to a sum, not yet clamped.
        weights: What the public tables multiply each row by, as a share of the most.
        group: The number of each row's group.
        counted: The fingerprint of what counts once, however many rows have it.
        counts: How many rows each entry stands for, if the engine has counted them first.
        steps: Under holder noise and a cap, the whole steps that each row adds.

    An engine reads the first five, and a `Scan` supplies the others.
    """

    keys: tuple[Fingerprints, ...]
    live: Mask
    numbers: tuple[Floats, ...] = ()
    by: tuple[Fingerprints, ...] = ()
    persons: Fingerprints | None = None
    values: Floats | None = None
    weights: Floats | None = None
    group: Indexes | None = None
    counted: Fingerprints | None = None
    counts: Integers | None = None
    steps: Integers | None = None

    @classmethod
    def of(cls, keys: Sequence[Fingerprints], **others: Any) -> "Rows":
        """Rows that are live unless one of their keys is blank."""
        return cls(tuple(keys), reduce(operator.iand, (key != BLANK for key in keys)), **others)

    @classmethod
    def from_columns(cls, columns: Mapping[str, NDArray[Any]]) -> "Rows":
        """The inverse of `columns`."""
        keys, by, numbers = (
            tuple(x for name, x in columns.items() if name[0] == kind) for kind in "kgv"
        )
        assert all(key.dtype == np.int64 for key in keys), "a fingerprint is never NULL"
        return cls.of(keys, numbers=numbers, by=by, persons=columns.get("person"))

    def columns(self) -> dict[str, NDArray[Any]]:
        """What an engine has read, under the names that Spark's columns have too."""
        named: dict[str, Any] = {"person": self.persons}
        named |= {f"k{index}": key for index, key in enumerate(self.keys)}
        named |= {f"g{index}": column for index, column in enumerate(self.by)}
        named |= {f"v{index}": column for index, column in enumerate(self.numbers)}
        return {name: array for name, array in named.items() if array is not None}

    def __len__(self) -> int:
        return len(self.live)

    @property
    def total(self) -> int:
        """The number of rows that the entries stand for."""
        return len(self) if self.counts is None else int(self.counts.sum())

    def _mapped(self, change: Callable[..., Any], *others: "Rows") -> "Rows":
        """Each array through `change`, which also gets that array of the `others`."""

        def changed(field: Any, *theirs: Any) -> Any:
            if isinstance(field, tuple):
                return tuple(map(change, field, *theirs))
            return None if field is None else change(field, *theirs)

        return Rows(*map(changed, *(vars(rows).values() for rows in (self, *others))))

    def interleaved(self, *others: "Rows") -> "Rows":
        """Each row, followed by the same row of each of the `others`."""
        if not others:
            return self
        return self._mapped(lambda *arrays: np.column_stack(arrays).ravel(), *others)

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
    columns = zip(names, np.ascontiguousarray(records.T), strict=True)
    return Rows.from_columns({x: y.view(np.float64) if x[0] == "v" else y for x, y in columns})
