"""Many rows' coins at once, drawn exactly from random bits. No float has a part in them."""

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Integers

_ONES = np.array([byte.bit_count() for byte in range(256)], np.uint8)


def _ones(words: NDArray[np.uint64]) -> Integers:
    if hasattr(np, "bitwise_count"):
        return np.bitwise_count(words).astype(np.int64)
    ones: Integers = _ONES[words.view(np.uint8).reshape(-1, 8)].sum(axis=1, dtype=np.int64)
    return ones


def halves(counts: Integers, noise: Noise) -> Integers:
    """How many of each count's fair coins fall heads. Each coin is one random bit."""
    masks = (np.uint64(1) << (counts & 63).astype(np.uint64)) - np.uint64(1)
    heads = _ones(noise.words(2 * len(counts)).view(np.uint64) & masks)
    if len(large := np.flatnonzero(counts >= 64)):
        words = counts[large] >> 6
        ones = _ones(noise.words(2 * int(words.sum())).view(np.uint64))
        heads[large] += np.add.reduceat(ones, np.cumsum(words) - words)
    return heads


def binomial(counts: Integers, cuts: Integers | int, noise: Noise) -> Integers:
    """How many of each count's rows would draw a 32-bit number below its cut, which is one too.

    The numbers are drawn from the top bit down. A row is decided at the first bit that differs from
    the cut's, so it takes two bits on average.
    """
    below, left = np.zeros(len(counts), np.int64), counts
    places, cuts = np.arange(len(counts)), np.broadcast_to(cuts, len(counts)).astype(np.int64)
    for bit in reversed(range(32)):
        # Once the rest of a cut is zeros, no row that is still tied can lie below it.
        tied = np.flatnonzero((left > 0) & (cuts & (2 << bit) - 1 > 0))
        if not len(tied):
            break
        places, left, cuts = places[tied], left[tied], cuts[tied]
        zeros, is_one = halves(left, noise), cuts >> bit & 1 == 1
        below[places] += zeros * is_one
        left = np.where(is_one, left - zeros, zeros)
    return below


def spread(count: int, size: int, noise: Noise) -> Integers:
    """How many of so many uniform draws below `size` have each value."""
    found = np.zeros(size, np.int64)
    while count:
        parts = np.array([count], np.int64)
        while len(parts) < size:
            heads = halves(parts, noise)
            parts = np.concatenate([heads, parts - heads])
        found += parts[:size]
        count = int(parts[size:].sum())  # these fell beyond the last value, and are drawn again
    return found
