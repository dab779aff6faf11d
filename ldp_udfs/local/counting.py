"""Counting rows by a grain as a reader reads them, and choosing a first slice from the counts."""

import numpy as np

from ldp_udfs.core.grain import Counted, Grain
from ldp_udfs.core.mechanism import Block, Encoder, perturb, standing_in
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.tally import Tally

ROWS_A_LOT = 1 << 21
_SMALL = 1 << 22


class Counting:
    """Threads may add at the same time.

    Keys are often small numbers. Those are counted as they are, and hashed once each at the end.
    """

    def __init__(self, grain: Grain) -> None:
        self._grain, self._places, self._small = grain, Tally(grain.size), Tally(_SMALL)

    def add(self, block: Block) -> None:
        for chunk in block.chunks():
            if len(chunk.keys) == 1 and chunk.keys[0].view(np.uint64).max() < _SMALL:
                self._small.add(chunk.keys[0].astype(np.uint32))
            else:
                self._places.add(self._grain.places(chunk.keys))

    def counted(self) -> Counted:
        """Call it once."""
        if not self._small.is_empty:
            small = self._small.occupied()
            places = self._grain.places((small.places.astype(np.int64),))
            if self._places.is_empty and small.counts.sum() < self._grain.size // 4:
                self._places.add(np.repeat(places, small.counts))
            else:
                self._places.add_at(places.astype(np.intp), small.counts)
        return self._places.occupied()


def sampled(lot: Counted, encoder: Encoder, rate: float, noise: Noise, tally: Tally) -> Counted:
    """Coins choose some of the counted rows, which report to `tally`. It returns the others."""
    assert encoder.grain is not None
    first, rest = lot.parted(noise.chosen(rate, int(lot.counts.sum())))
    for block in standing_in(first, encoder.grain):
        tally.add(perturb(encoder, block, noise))
    return rest
