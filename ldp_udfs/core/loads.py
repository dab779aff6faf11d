"""The histogram of loads: what a noisy one shows, the cap that follows, and what a cap cuts.

A unit's load is the sum of the sizes of its rows' contributions. Each bin is a factor of √2 wide,
and a unit is in one, on the side of its net sign.
"""

from dataclasses import astuple, dataclass

import numpy as np

from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.rows import Indexes, Mask

BINS = 1024  # for each sign, from 2^−256 to 2^256
POOLED = 4  # neighbouring bins that are also judged together
# The chance that one test of one bin passes, so that fewer than one run in a million sees any.
FALSE_ALARM = 1e-6 / (8 * BINS)
_EDGES = 2.0 ** ((np.arange(BINS) - BINS // 2) / 2)
_UNSEEN = 4  # scales of the noise: so many units may lie unseen at twice the top edge
_SOLID = 8  # scales of the noise, above which a bin shows the slope of the tail
_STEADY = 0.6  # in a power law, each fall is at least this share of the one before
_FEWEST = 4  # units, below which a bin may well be empty
_SLOWEST = 0.55  # the most units that an unseen bin is taken to have, for each in the bin below


def bins_of(loads: Floats, negative: Mask) -> Indexes:
    """A load on an edge, give or take its rounding, is in the bin below."""
    within = np.fmax(np.fmin(loads, _EDGES[-1]), _EDGES[0])
    bins: Indexes = np.ceil(2 * np.log2(within) - 3e-9).astype(np.intp) + BINS // 2
    return bins + BINS * negative


@dataclass(frozen=True)
class LoadHistogram:
    """The units in each visible bin, as [sign, bin]. `scale` is that of the noise in one."""

    counts: Floats
    edges: Floats
    scale: float

    @classmethod
    def visible(
        cls, noisy: Floats, unit: float, scale: float, alone: float, pooled: float
    ) -> "LoadHistogram":
        """Noise seldom takes a bin past `alone`, or some neighbours together past `pooled`.

        A bin just above a visible one need only pass two scales. The edges count in `unit`s.
        """
        window, likely = np.ones(POOLED), noisy > 2 * scale
        full = (np.convolve(each, window, "valid") > pooled for each in noisy)
        shown = (noisy > alone) | (np.array([np.convolve(x, window) > 0 for x in full]) & likely)
        while (above := shown[:, :-1] & likely[:, 1:] & ~shown[:, 1:]).any():
            shown[:, 1:] |= above
        return cls(noisy * shown, _EDGES * unit, scale)

    @property
    def units(self) -> float:
        return float(self.counts.sum())

    @property
    def _middles(self) -> Floats:
        middles: Floats = self.edges * 2**-0.25
        return middles

    def beyond(self, cap: float) -> Floats:
        """For each sign, the visible load above `cap`."""
        return self.counts @ np.maximum(self._middles - cap, 0)

    def within(self, cap: float) -> Floats:
        return self.counts @ np.minimum(self._middles, cap)

    def allowance(self, cap: float, chosen: bool) -> Floats:
        """For each sign, the most that `cap` is likely to have cut.

        Nothing unseen is allowed for above a cap that the user gave and that cuts nothing visible.
        """
        seen = self.counts @ np.where(self._middles > cap, self.edges - cap, 0)
        tops = np.where(self.counts > 0, self.edges, 0).max(axis=1)
        unseen = _UNSEEN * self.scale * np.maximum(2 * tops - cap, tops * chosen)
        allowed: Floats = seen + unseen * (chosen | (seen > 0))
        return allowed

    def _continued(self) -> Floats:
        """The units in each bin. A tail that falls as a power law goes on beyond what is seen."""
        counts: Floats = self.counts.sum(axis=0)
        last = int(np.flatnonzero(counts > _SOLID * self.scale).max(initial=0))
        if not 4 <= last < BINS - 1:
            return counts
        first, second, third = counts[last - 4 : last + 2].reshape(3, 2).sum(axis=1)
        if first > 2 * second > 0 and third / second > _STEADY * second / first:
            unseen = np.arange(np.flatnonzero(counts)[-1] + 1, min(last + 12, BINS))
            fall = min((third / second) ** 0.5, _SLOWEST)
            expected = counts[last] * fall ** (unseen - last)
            counts[unseen] = expected * (expected >= _FEWEST)
        return counts

    def best_cap(self, noise: float, step: float | None) -> float:
        """The least of the cut plus `noise` times the cap. It is a multiple of any `step`."""
        counts = self._continued()
        caps = self.edges[counts > 0]
        if step is not None:
            caps = np.maximum(np.floor(caps / step + 1e-9), 1) * step
        return float(min(caps, key=lambda x: counts @ np.maximum(self._middles - x, 0) + noise * x))


@dataclass(frozen=True)
class Cut:
    """What a table's cap and bounds cut, as far as its noisy histograms show. All are loads.

    Attributes:
        chosen: Whether the cap came from the histogram.
        kept, net: The load that is left, with and without regard to its sign.
        capped, clamped: The visible load that the cap cut, and that the bounds cut.
        above, below: How far the table's true total may lie from `net` because of the cap.
        clamped_above, clamped_below: The same because of the bounds.
    """

    chosen: bool
    kept: float
    net: float
    capped: float
    above: float
    below: float
    clamped: float = 0.0
    clamped_above: float = 0.0
    clamped_below: float = 0.0

    @classmethod
    def of(
        cls, loads: LoadHistogram, cap: float, chosen: bool, clamps: LoadHistogram | None
    ) -> "Cut":
        positive, negative = loads.within(cap)
        figures = [positive + negative, positive - negative, loads.beyond(cap).sum()]
        figures += list(loads.allowance(cap, chosen))
        if clamps:
            figures += [clamps.beyond(0).sum(), *clamps.allowance(0, chosen=False)]
        return cls(chosen, *map(float, figures))

    def __add__(self, other: "Cut") -> "Cut":
        loads = (a + b for a, b in zip(astuple(self)[1:], astuple(other)[1:], strict=True))
        return Cut(self.chosen or other.chosen, *loads)
