"""Counts of reports while they are being summed: the partial sketch of one task."""

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.mechanism import Cells

_BATCH = 1 << 21


def narrowest(counts: NDArray[np.int64]) -> NDArray[np.unsignedinteger]:
    """The counts in the fewest little-endian bytes that hold them."""
    return counts.astype(np.min_scalar_type(int(counts.max(initial=0))).newbyteorder("<"))


class Tally:
    """A list of cells while that is smaller than the sketch, and an array of counts after."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.reports = 0
        self._counts: NDArray[np.int64] | None = None
        self._listed: list[Cells] = []
        self._waiting = 0

    def add(self, cells: Cells) -> None:
        self.reports += len(cells)
        self._listed.append(cells)
        self._waiting += len(cells)
        # Counting costs a pass over the whole sketch, so wait until it pays.
        if self._waiting >= max(_BATCH, self.size // 4):
            self.counts()

    def add_counts(self, counts: NDArray[np.integer]) -> None:
        self.reports += int(counts.sum(dtype=np.int64))
        self._accumulate(counts.astype(np.int64))

    def _accumulate(self, counts: NDArray[np.int64]) -> None:
        if self._counts is None:
            self._counts = counts
        else:
            self._counts += counts

    def _cells(self) -> Cells:
        return np.concatenate([np.empty(0, np.uint32), *self._listed])

    def counts(self) -> NDArray[np.int64]:
        if self._listed or self._counts is None:
            self._accumulate(np.bincount(self._cells(), minlength=self.size))
            self._listed, self._waiting = [], 0
        assert self._counts is not None
        return self._counts

    def to_bytes(self) -> bytes:
        """A byte that gives the width of a count, or 0 for a list of cells, then the data."""
        if self._counts is None and self._waiting < self.size // 4:
            return b"\0" + self._cells().astype("<u4").tobytes()
        counts = narrowest(self.counts())
        return bytes([counts.itemsize]) + counts.tobytes()

    def add_bytes(self, data: bytes) -> "Tally":
        if data[0]:
            self.add_counts(np.frombuffer(data, f"<u{data[0]}", offset=1))
        else:
            self.add(np.frombuffer(data, "<u4", offset=1))
        return self
