"""Counts while they are summed: of reports, or of rows."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Cells = NDArray[np.uint32]

_BATCH, _LARGE = 1 << 21, 1 << 17
_NUMPY_2 = np.lib.NumpyVersion(np.__version__) >= "2.0.0"  # its sort and add.at are quick


def narrowest(counts: NDArray[np.integer]) -> NDArray[np.integer]:
    """The counts in the fewest little-endian bytes that hold them, signed only if need be."""
    least, most = int(counts.min(initial=0)), int(counts.max(initial=0))
    width = np.min_scalar_type(min(least, -most - 1) if least < 0 else most)
    return counts.astype(width.newbyteorder("<"))


@dataclass(frozen=True)
class Histogram:
    """The rows in each of some places. They are as secret as the table."""

    places: Cells
    counts: NDArray[np.int64]

    @classmethod
    def of(cls, counts: NDArray[np.integer]) -> "Histogram":
        places = np.flatnonzero(counts != 0)
        return cls(places.astype(np.uint32), counts.take(places).astype(np.int64))

    def lots(self, most: int) -> Iterator["Histogram"]:
        """The same rows, up to `most` at a time. A large count spans several lots."""
        ends = np.cumsum(self.counts)
        for start in range(0, total := int(ends[-1]) if len(ends) else 0, most):
            stop = min(start + most, total)
            first, last = np.searchsorted(ends, [start, stop - 1], "right")
            own = slice(first, last + 1)
            yield Histogram(self.places[own], np.diff(np.minimum(ends[own], stop), prepend=start))

    def parted(self, taken: NDArray[np.int64]) -> tuple["Histogram", "Histogram"]:
        """So many rows of each place, and the others."""
        rest, some = Histogram(self.places, self.counts - taken), taken > 0
        return Histogram(self.places[some], taken[some]), rest


def _runs(cells: Cells) -> Histogram:
    """It sorts `cells` in place."""
    cells.sort()
    ends = np.flatnonzero(np.r_[cells[1:] != cells[:-1], len(cells) > 0])
    return Histogram(cells.take(ends), np.diff(ends, prepend=-1))


class Tally:
    """A list of cells while that is smaller, and counts after. Threads may add at the same time."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.reports = 0
        self._counts: NDArray[np.integer] | None = None
        self._listed: list[Cells] = []
        self._waiting = 0
        self._signed = False
        self._even = size >= _LARGE  # until a batch overflows a byte
        self._lock = threading.Lock()

    def add(self, cells: Cells) -> None:
        with self._lock:
            self.reports += len(cells)
            self._listed.append(cells)
            self._waiting += len(cells)
            # Counting pulls the sketch into the cache, so wait until that pays.
            if self._waiting < max(min(2 * self.size, _BATCH), self.size // 4):
                return
            listed, self._listed, self._waiting = self._listed, [], 0
        self._count(listed)

    def _count(self, listed: list[Cells]) -> None:
        """Bytes are quickest, since they stay in the cache. The others work outside the GIL."""
        if self._even and _NUMPY_2:
            counts = np.zeros(self.size, np.uint8)
            for cells in listed:
                np.add.at(counts, cells.astype(np.intp), np.uint8(1))
            if counts.sum(dtype=np.int64) == sum(map(len, listed)):
                with self._lock:
                    np.add(total := self._array(), counts, out=total)
                return
            self._even = False
        if _NUMPY_2 and sum(map(len, listed)) < self.size:
            runs = _runs(np.concatenate(listed))
            places = runs.places.astype(np.intp)
            with self._lock:
                total = self._array()
                total[places] = total.take(places) + runs.counts.astype(total.dtype)
        else:
            wide = np.bincount(np.concatenate(listed, dtype=np.intp), minlength=self.size)
            with self._lock:
                np.add(total := self._array(), wide, out=total, casting="unsafe")

    def add_counts(self, counts: NDArray[np.integer]) -> None:
        with self._lock:
            self.reports += int(counts.sum(dtype=np.int64))
            self._signed |= counts.dtype.kind == "i" and bool(counts.min(initial=0) < 0)
            total = self._array()
            total += counts.astype(total.dtype, copy=False)

    def add_at(self, places: NDArray[np.integer], amounts: NDArray[np.int64]) -> None:
        """Add amounts of either sign, which are no reports."""
        with self._lock:
            self._signed = True
            np.add.at(self._array(), places, amounts)

    @property
    def is_empty(self) -> bool:
        return self._counts is None and not self._waiting

    def _array(self) -> NDArray[np.integer]:
        """The counts, in 32 bits for as long as all the reports would fit in one cell."""
        width = np.uint32 if self.reports < 2**32 and not self._signed else np.int64
        counts = np.zeros(self.size, width) if self._counts is None else self._counts
        self._counts = counts.astype(width, copy=False)
        return self._counts

    def _cells(self) -> Cells:
        return np.concatenate([np.empty(0, np.uint32), *self._listed])

    def _counted(self) -> NDArray[np.integer]:
        if self._listed:
            self._count(self._listed)
        self._listed, self._waiting = [], 0
        return self._array()

    def counts(self) -> NDArray[np.int64]:
        return self._counted().astype(np.int64, copy=False)

    def occupied(self) -> Histogram:
        if self._counts is None and self._waiting < self.size // 4:
            return _runs(self._cells())
        return Histogram.of(self._counted())

    def to_bytes(self) -> bytes:
        """Two letters for the counts' type, such as u1, or `at` for a list of cells; then data.

        A list is sorted, since counted rows report in the order of their secret places.
        """
        if self._counts is None and self._waiting < self.size // 4:
            return b"at" + np.sort(self._cells()).astype("<u4").tobytes()
        counts = narrowest(self._counted())
        return counts.dtype.str[1:].encode() + counts.tobytes()

    def add_bytes(self, data: bytes) -> "Tally":
        if data[:2] == b"at":
            self.add(np.frombuffer(data, "<u4", offset=2))
        else:
            self.add_counts(np.frombuffer(data, f"<{data[:2].decode()}", offset=2))
        return self


class Section(Tally):
    """The cells of another tally from `start` on, for one of several reducers that share it."""

    def __init__(self, whole: Tally, start: int) -> None:
        self._whole, self._start = whole, start

    def add(self, cells: Cells) -> None:
        self._whole.add(cells + np.uint32(self._start))

    def add_at(self, places: NDArray[np.integer], amounts: NDArray[np.int64]) -> None:
        self._whole.add_at(places + self._start, amounts)
