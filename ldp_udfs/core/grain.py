"""Counting first: rows that a method cannot tell apart are kept as one count.

A lookup reads only the cell of a key. So any key of that cell can stand in for the rest, and the
mechanism gives a count's stand-ins exactly the reports that it would give the rows themselves.
"""

import math
import typing
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.hashing import seeded_hash, seeded_key
from ldp_udfs.core.keys import BLANK, Fingerprints

Places = NDArray[np.uint32]
Keys = tuple[Fingerprints, ...]

MOST_PLACES = 2**22 + 1


class Axis(typing.Protocol):
    """It sorts the keys at `columns` into `size` classes, and has a stand-in for each."""

    @property
    def columns(self) -> tuple[int, ...]: ...

    @property
    def size(self) -> int: ...

    def places(self, keys: Keys) -> Places:
        """Each row's class, as a new array. It gets all the columns."""

    def stand_ins(self, places: Places) -> Keys: ...


@dataclass(frozen=True)
class ByCell:
    """One join key by its cell."""

    column: int
    seed: int
    width: int

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    @property
    def size(self) -> int:
        return self.width

    def places(self, keys: Keys) -> Places:
        places = seeded_hash(keys[self.column], self.seed).astype(np.uint32)
        places &= np.uint32(self.width - 1)
        return places

    def stand_ins(self, places: Places) -> Keys:
        return (seeded_key(places.astype(np.uint64), self.seed),)


@dataclass(frozen=True)
class Grain:
    """All that a method reads of a row. A row's place has a digit for each axis, the last lowest.

    Blanks have the last place to themselves: each of them still reports.
    """

    axes: tuple[Axis, ...]

    @property
    def size(self) -> int:
        return math.prod(axis.size for axis in self.axes) + 1

    def fits(self, width: int) -> bool:
        """Whether it has one axis for each of so many columns, and few enough places."""
        columns = sorted(column for axis in self.axes for column in axis.columns)
        return columns == list(range(width)) and self.size <= MOST_PLACES

    def places(self, keys: Keys) -> Places:
        places = self.axes[0].places(keys)
        for axis in self.axes[1:]:
            places *= np.uint32(axis.size)
            places += axis.places(keys)
        places[keys[0] == BLANK] = self.size - 1
        return places

    def stand_ins(self, places: Places) -> Keys:
        blank, found = places == self.size - 1, dict[int, Fingerprints]()
        for axis in reversed(self.axes):
            places, digits = np.divmod(places, np.uint32(axis.size))
            found |= zip(axis.columns, axis.stand_ins(digits), strict=True)
        return tuple(np.where(blank, BLANK, found[column]) for column in sorted(found))


@dataclass(frozen=True)
class Counted:
    """The rows in each of some places. They are as secret as the table."""

    places: Places
    counts: NDArray[np.int64]

    @classmethod
    def of(cls, counts: NDArray[np.integer]) -> "Counted":
        places = np.flatnonzero(counts != 0)
        return cls(places.astype(np.uint32), counts.take(places).astype(np.int64))

    def lots(self, most: int) -> Iterator["Counted"]:
        """The same rows, up to `most` at a time. A large count spans several lots."""
        ends = np.cumsum(self.counts)
        for start in range(0, total := int(ends[-1]) if len(ends) else 0, most):
            stop = min(start + most, total)
            first, last = np.searchsorted(ends, [start, stop - 1], "right")
            own = slice(first, last + 1)
            yield Counted(self.places[own], np.diff(np.minimum(ends[own], stop), prepend=start))

    def parted(self, chosen: NDArray[np.bool_]) -> tuple["Counted", "Counted"]:
        """The `chosen` rows and the others, with a flag for each row in the order of the places."""
        before = np.searchsorted(np.flatnonzero(chosen), np.cumsum(self.counts))
        taken = np.diff(before, prepend=0)
        some = taken > 0
        return Counted(self.places[some], taken[some]), Counted(self.places, self.counts - taken)
