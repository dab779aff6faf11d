"""The client: Algorithm 1 for any number of symbols, and Algorithm 4 (FAP).

A report (j, l, y) is handled as one cell number, (j·columns + l)·g + y. Every client draws a
uniform cell. With probability 1/c it overwrites y with its own symbol; a blank has none. So
any report has a probability between (1 − 1/c)/cells and (1 − 1/c + g/c)/cells, whatever the
input, and the ratio of the two is at most e^ε.
"""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, reduce
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.hashing import GAMMA, SYMBOL_SHIFT, mix_rest, mix_top, parity, row_seeds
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


def _symbols(kind: Kind, block: Block, cells: Cells) -> NDArray[np.uint16]:
    """What each client would report without noise: symbol XOR parity(bucket AND l).

    Only the low bits count. Arrays are reused, since the work is bound by the cache.
    """
    protocol = kind.protocol
    rows, columns, g = kind.shape
    j = (cells >> _bits(columns * g)).astype(np.intp)
    # The second group has the hash functions of the first.
    mode: Literal["raise", "wrap"] = "raise" if rows == protocol.k else "wrap"
    hashes = [row_seeds(protocol.seed, name, protocol.k).take(j, mode=mode) for name in kind.keys]
    # On a 32-bit device the indexes are too narrow to reuse.
    spare = j.view(np.uint64) if j.itemsize == 8 else np.empty(len(j), np.uint64)
    buckets = None
    for z, keys in zip(hashes, block.keys, strict=True):
        z += np.multiply(keys.view(np.uint64), GAMMA, out=spare)
        mix_top(z, spare)
        if protocol.m > 1:
            bucket = mix_rest(z, spare).astype(np.uint32)
            bucket &= np.uint32(protocol.m - 1)
            buckets = bucket if buckets is None else (buckets << _bits(protocol.m)) | bucket
    folded = reduce(operator.ixor, hashes)
    symbols = np.right_shift(folded, SYMBOL_SHIFT, out=spare).astype(np.uint16)
    if buckets is not None:
        buckets &= cells >> np.uint32(1)
        symbols ^= parity(buckets)
    return symbols


def _perturb_chunk(kind: Kind, block: Block, noise: Noise, out: Cells) -> None:
    protocol = kind.protocol
    _, columns, g = kind.shape
    cells = noise.below(kind.cells, len(block))
    keep = noise.words(len(block)) < np.uint32(kind.keep_threshold)
    symbols = _symbols(kind, block, cells)
    first_group = protocol.k * columns * g
    if kind.census:
        # Beyond the first k rows the symbol is 1 for a blank and 0 for any key.
        asked, blank = cells >= first_group, block.keys[0] == BLANK
        np.copyto(symbols, blank, where=asked)
        keep &= asked | ~blank
    else:
        for keys in block.keys:
            keep &= keys != BLANK
    if block.weights is not None:
        keep &= noise.coins(block.weights) | (cells >= first_group)
    if protocol.frequent is not None:
        # A non-target encodes H[r, l] for a random r: that is +1 at l = 0, and else a fair coin.
        target = protocol.frequent.holds(block.keys[0]) == (cells >= first_group)
        symbols *= target
        keep &= target | ((cells & np.uint32(2 * columns - 2)) == 0)
    symbols ^= cells.astype(np.uint16)
    symbols &= np.uint16(g - 1)
    symbols *= keep
    np.bitwise_xor(cells, symbols, out=out)


@cache
def _retain_freed_memory() -> None:
    """Stop glibc from returning each chunk's temporaries to the system, which triples the time.

    It keeps twice the largest block under 32 MB ever freed: see M_MMAP_THRESHOLD in mallopt(3).
    """
    np.empty(16 << 20, np.uint8)


def perturb(kind: Kind, block: Block, noise: Noise) -> Cells:
    """One ε-private report for each input, as a cell number."""
    _retain_freed_memory()
    cells = np.empty(len(block), np.uint32)
    for index, chunk in enumerate(block.chunks()):
        _perturb_chunk(kind, chunk, noise, cells[index * CHUNK : (index + 1) * CHUNK])
    return cells
