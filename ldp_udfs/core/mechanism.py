"""The client: Algorithm 1 for any number of symbols, and Algorithm 4 (FAP).

A report (j, l, y) is handled as one cell number, (j·columns + l)·g + y. Every client draws a
uniform cell. With probability 1/c it overwrites y with its own symbol; a blank never does. So
any report has a probability between (1 − 1/c)/cells and (1 − 1/c + g/c)/cells, whatever the
input, and the ratio of the two is at most e^ε.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.hashing import SYMBOL_SHIFT, hash_keys, parity, row_seeds
from ldp_udfs.core.keys import BLANK, Fingerprints
from ldp_udfs.core.kind import Kind
from ldp_udfs.core.randomness import Noise

Cells = NDArray[np.uint32]

CHUNK = 1 << 16  # rows at a time, so that the temporaries stay in cache


@dataclass(frozen=True)
class Block:
    """Some clients' inputs: a fingerprint for each join key, in the byte order of their names.

    For a sum, `weights` holds each value's place between its bounds, from 0 to 1.
    """

    keys: tuple[Fingerprints, ...]
    weights: NDArray[np.float64] | None = None

    def __len__(self) -> int:
        return len(self.keys[0])

    def __getitem__(self, rows: slice | NDArray[np.bool_] | NDArray[np.intp]) -> "Block":
        weights = None if self.weights is None else self.weights[rows]
        return Block(tuple(key[rows] for key in self.keys), weights)

    def chunks(self) -> Iterator["Block"]:
        return (self[start : start + CHUNK] for start in range(0, len(self), CHUNK))


def _bits(power_of_two: int) -> np.uint32:
    return np.uint32(power_of_two.bit_length() - 1)


def _symbols(kind: Kind, block: Block, j: NDArray[np.intp], cells: Cells) -> Cells:
    """What each client would report without noise: symbol XOR parity(bucket AND l)."""
    protocol = kind.protocol
    symbols = buckets = None
    for name, keys in zip(kind.keys, block.keys, strict=True):
        # "wrap" gives the second group the hash functions of the first.
        z = hash_keys(keys, row_seeds(protocol.seed, name, protocol.k).take(j, mode="wrap"))
        if protocol.m > 1:
            bucket = z.astype(np.uint32) & np.uint32(protocol.m - 1)
            buckets = bucket if buckets is None else (buckets << _bits(protocol.m)) | bucket
        z >>= SYMBOL_SHIFT
        symbols = z.astype(np.uint32) if symbols is None else symbols ^ z.astype(np.uint32)
    assert symbols is not None
    if buckets is not None:
        buckets &= cells >> np.uint32(1)
        symbols ^= parity(buckets)
    return symbols


def _perturb_chunk(kind: Kind, block: Block, noise: Noise) -> Cells:
    protocol = kind.protocol
    _, columns, g = kind.shape
    cells = noise.below(kind.cells, len(block))
    keep = noise.words(len(block)) < np.uint32(kind.keep_threshold)
    j = (cells >> _bits(columns * g)).astype(np.intp)
    symbols = _symbols(kind, block, j, cells)
    for keys in block.keys:
        keep &= keys != BLANK
    if block.weights is not None:
        keep &= noise.coins(block.weights) | (j >= protocol.k)
    if protocol.frequent is not None:
        # A non-target encodes H[r, l] for a random r: that is +1 at l = 0, and else a fair coin.
        target = protocol.frequent.holds(block.keys[0]) == (j >= protocol.k)
        symbols *= target
        keep &= target | ((cells & np.uint32(2 * columns - 2)) == 0)
    symbols ^= cells
    symbols &= np.uint32(g - 1)
    symbols *= keep
    cells ^= symbols
    return cells


def perturb(kind: Kind, block: Block, noise: Noise) -> Cells:
    """One ε-private report for each input, as a cell number."""
    cells = np.empty(len(block), np.uint32)
    for index, chunk in enumerate(block.chunks()):
        cells[index * CHUNK : (index + 1) * CHUNK] = _perturb_chunk(kind, chunk, noise)
    return cells
