"""Counting rows by their places in a projection, as a reader reads them."""

import numpy as np

from ldp_udfs.core.projection import Projection
from ldp_udfs.core.rows import Rows
from ldp_udfs.core.tally import Histogram, Tally

_SMALL = 1 << 22


class Counting:
    """Threads may add at the same time.

    Keys are often small numbers. Those are counted as they are, and hashed once each at the end.
    """

    def __init__(self, projection: Projection) -> None:
        self._projection, self._places, self._small = (
            projection,
            Tally(projection.size),
            Tally(_SMALL),
        )

    def add(self, rows: Rows) -> None:
        for chunk in rows.chunks():
            if len(chunk.keys) == 1 and chunk.keys[0].view(np.uint64).max() < _SMALL:
                self._small.add(chunk.keys[0].astype(np.uint32))
            else:
                self._places.add(self._projection.places(chunk))

    def histogram(self) -> Histogram:
        """Call it once."""
        if not self._small.is_empty:
            small = self._small.occupied()
            places = self._projection.places(Rows.of([small.places.astype(np.int64)]))
            if self._places.is_empty and small.counts.sum() < self._projection.size // 4:
                self._places.add(np.repeat(places, small.counts))
            else:
                self._places.add_at(places.astype(np.intp), small.counts)
        return self._places.occupied()
