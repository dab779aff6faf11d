"""How many keys are in any combination of several published lists.

The lists share their cells, and their noises are independent. A key adds 1 to the same cell of each
list that has it, so the number of keys in all the lists of a set is the width times the joint
cumulant of their cells. Every other combination is a weighted sum of those numbers.

A set of lists is a mask, with a bit for each list.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from ldp_udfs.core.holder import LEAST_WIDTH, HolderSketch
from ldp_udfs.core.intervals import Floats, Interval, normal_margin
from ldp_udfs.core.protocol import WIDTHS

_BLOCKS = LEAST_WIDTH  # of cells. Leaving out each in turn gives the error: the jackknife


def on_at_least(least: int, lists: int) -> frozenset[int]:
    return frozenset(mask for mask in range(2**lists) if mask.bit_count() >= least)


def union_error(sizes: Sequence[float], noises: Sequence[float], width: int) -> float:
    """The standard error to expect, from each list's size and the variance of its noise."""
    cells = [size / width + noise for size, noise in zip(sizes, noises, strict=True)]
    return math.sqrt(width * max(math.expm1(sum(map(math.log1p, cells))) - sum(cells), 0))


def best_width(sizes: Sequence[float], noises: Sequence[float]) -> int:
    return min(WIDTHS, key=lambda width: union_error(sizes, noises, width))


def _moments(cells: Floats) -> Floats:
    """For each set, the mean product of its lists' cells."""
    products = np.ones((2 ** len(cells), cells.shape[1]))
    for index, own in enumerate(cells):
        np.multiply(products[: 2**index], own, out=products[2**index : 2 ** (index + 1)])
    means: Floats = products.mean(axis=1)
    return means


def _cumulants(moments: Floats) -> Floats:
    """A moment is the sum, over all partitions of its set, of the products of their cumulants."""
    found = moments.copy()
    for mask in range(1, len(found)):
        first = mask & -mask
        for part in range(first, mask):
            if part & first and part | mask == mask:
                found[mask] -= found[part] * moments[mask ^ part]
    return found


def _weights(wanted: Collection[int], lists: int) -> Floats:
    """Inclusion and exclusion: how often to count the keys that all of a set's lists have."""
    weights = np.isin(np.arange(2**lists), list(wanted)).astype(np.float64)
    for index in range(lists):
        pairs = weights.reshape(-1, 2, 2**index)
        pairs[:, 1] -= pairs[:, 0]
    return weights


class Overlaps:
    """Of sketches of distinct keys, which are folded to the narrowest."""

    def __init__(self, sketches: Sequence[HolderSketch], confidence: float) -> None:
        width, self._z = min(sketch.width for sketch in sketches), normal_margin(confidence)
        self.sizes = list(filter(None, (sketch.distinct_keys(confidence) for sketch in sketches)))
        cells = np.concatenate([sketch.values(width) for sketch in sketches])
        blocks = np.column_stack(list(map(_moments, np.hsplit(cells, _BLOCKS))))
        whole = blocks.mean(axis=1, keepdims=True)
        without = (whole * _BLOCKS - blocks) / (_BLOCKS - 1)
        # A key's own cell is part of the mean that was taken away.
        self._shared = _cumulants(np.hstack([whole, without])) * width**2 / (width - 1)
        for index, size in enumerate(self.sizes):
            self._shared[2**index] = size.centre

    def count(self, wanted: Collection[int]) -> Interval:
        """The keys whose set of lists is one of those `wanted`."""
        weights = _weights(wanted, len(self.sizes))
        found = weights @ self._shared
        margins = (weights[2**i] * (size.high - size.centre) for i, size in enumerate(self.sizes))
        error = float(found[1:].std()) * math.sqrt(_BLOCKS - 1)
        return Interval.around(float(found[0]), math.hypot(self._z * error, *margins))
