"""The public hash functions: XXH64, and the paper's h_j (bucket) and ξ_j (symbol).

The `xxhash` package hashes one string a call, and executors and devices may not have it.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

_P1, _P2, _P3, _P4, _P5 = (
    np.uint64(prime)
    for prime in (
        0x9E3779B185EBCA87,
        0xC2B2AE3D27D4EB4F,
        0x165667B19E3779F9,
        0x85EBCA77C2B2AE63,
        0x27D4EB2F165667C5,
    )
)
SPARK_SEED = 42  # the seed of Spark's xxhash64

Words = NDArray[np.uint64]

GAMMA = np.uint64(0x9E3779B97F4A7C15)
SYMBOL_SHIFT = np.uint64(48)
CHUNK = 1 << 16  # rows at a time, so that the temporaries stay in cache
_STEPS = (
    (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)),
    (np.uint64(27), np.uint64(0x94D049BB133111EB)),
)


def _rotate(words: Words, bits: int) -> Words:
    return (words << np.uint64(bits)) | (words >> np.uint64(64 - bits))


def _stir(words: Words, bits: int, factor: np.uint64, spare: Words) -> None:
    """Rotate and multiply, in place."""
    np.right_shift(words, np.uint64(64 - bits), out=spare)
    words <<= np.uint64(bits)
    words |= spare
    words *= factor


def _round(words: Words, spare: Words, accumulator: Words | None = None) -> Words:
    """A new array. `spare` may be `words`, if those are no longer needed."""
    words = words * _P2
    if accumulator is not None:
        words += accumulator
    _stir(words, 31, _P1, spare)
    return words


def _absorb(state: Words, words: Words) -> Words:
    """Eight more bytes, as a new state."""
    words = _round(words, spare := np.empty_like(words))
    words ^= state
    _stir(words, 27, _P1, spare)
    words += _P4
    return words


def _avalanche(state: Words) -> Words:
    """In place."""
    spare = np.empty_like(state)
    for bits, factor in ((33, _P2), (29, _P3)):
        state ^= np.right_shift(state, np.uint64(bits), out=spare)
        state *= factor
    state ^= np.right_shift(state, np.uint64(32), out=spare)
    return state


def _read(words: Words, at: NDArray[np.int64]) -> Words:
    """The eight bytes from each byte offset. Two aligned reads are faster than one that is not."""
    index, shift = at >> 3, (at & 7).view(np.uint64) << np.uint64(3)
    # Two steps, since a shift by 64 is undefined.
    high: Words = (words[1:].take(index) << np.uint64(1)) << (np.uint64(63) - shift)
    high |= words.take(index) >> shift
    return high


def _stripes(words: Words, starts: NDArray[np.int64], turns: NDArray[np.int64], seed: int) -> Words:
    """The state after each string's whole 32-byte stripes."""
    first = (int(_P1) + int(_P2), int(_P2), 0, -int(_P1))
    column = np.array([[(seed + offset) % 2**64] for offset in first], np.uint64)
    accumulators = np.repeat(column, len(starts), axis=1)
    within = np.arange(0, 32, 8)[:, None]
    live = np.arange(len(starts))
    for turn in range(int(turns.max())):
        live = live[turns[live] > turn]
        stripe = _read(words, starts[live] + within + 32 * turn)
        accumulators[:, live] = _round(stripe, stripe, accumulators[:, live])
    state = _rotate(accumulators[0], 1) + _rotate(accumulators[1], 7)
    state += _rotate(accumulators[2], 12) + _rotate(accumulators[3], 18)
    for accumulator in accumulators:
        state = (state ^ _round(accumulator, accumulator)) * _P1 + _P4
    return state


def _absorb_rest(state: Words, words: Words, at: NDArray[np.int64], left: int) -> None:
    """The last `left` bytes of each string, in place."""
    spare = np.empty_like(state)
    for _ in range(left >> 3):
        state[:] = _absorb(state, _read(words, at))
        at += 8
    if left & 7:
        tail = _read(words, at).astype("<u8", copy=False).view(np.uint8).reshape(-1, 8)
        if left & 4:
            state ^= np.multiply(tail.view("<u4")[:, 0], _P1, out=spare, dtype=np.uint64)
            _stir(state, 23, _P2, spare)
            state += _P3
        for index in range(left & 4, left & 7):
            state ^= np.multiply(tail[:, index], _P5, out=spare, dtype=np.uint64)
            _stir(state, 11, _P1, spare)


def _hash_chunk(data: NDArray[np.uint8], offsets: NDArray[np.int64], seed: int, out: Words) -> None:
    """Strings are sorted by the bytes after their last stripe, so that neighbours take one path."""
    lengths, size = np.diff(offsets), int(offsets[-1] - offsets[0])
    words = np.zeros(size // 8 + 2, "<u8")
    words.view(np.uint8)[:size] = data[offsets[0] : offsets[-1]]
    left = lengths.astype(np.uint8) & 31
    order = np.argsort(left, kind="stable")
    at, lengths = offsets.take(order) - offsets[0], lengths.take(order)
    state = np.full(len(at), (seed + int(_P5)) % 2**64, np.uint64)
    if len(rows := np.flatnonzero(lengths >= 32)):
        state[rows] = _stripes(words, at[rows], lengths[rows] >> 5, seed)
        at += lengths & ~31
    state += lengths.view(np.uint64)
    starts = np.searchsorted(left.take(order), np.arange(33, dtype=np.uint8)).tolist()
    for count, (start, stop) in enumerate(pairwise(starts)):
        if start < stop:
            _absorb_rest(state[start:stop], words, at[start:stop], count)
    out[order] = _avalanche(state)


def hash_strings(data: NDArray[np.uint8], offsets: NDArray[np.int64], seed: int) -> Words:
    """XXH64 of each `data[offsets[i]:offsets[i + 1]]`, which is how Arrow lays out text."""
    hashes = np.empty(len(offsets) - 1, np.uint64)
    for start in range(0, len(hashes), CHUNK):
        _hash_chunk(data, offsets[start : start + CHUNK + 1], seed, hashes[start : start + CHUNK])
    return hashes


def hash_bytes(data: bytes, seed: int) -> int:
    """XXH64 of one byte string, unsigned."""
    offsets = np.array([0, len(data)], np.int64)
    return int(hash_strings(np.frombuffer(data, np.uint8), offsets, seed)[0])


def signed(word: int) -> int:
    """The same 64 bits as a BIGINT."""
    return (word + 2**63) % 2**64 - 2**63


def hash_words(words: Words, seeds: Words) -> Words:
    """XXH64 of each word's eight little-endian bytes, under its own seed."""
    return _avalanche(_absorb(seeds + _P5 + np.uint64(8), words))


def mix_top(words: Words, spare: Words) -> Words:
    """`mix` without its last step: the top 31 bits are already final. It overwrites both."""
    for shift, multiplier in _STEPS:
        words ^= np.right_shift(words, shift, out=spare)
        words *= multiplier
    return words


def mix_rest(words: Words, spare: Words) -> Words:
    """The last step of `mix`. It overwrites both."""
    words ^= np.right_shift(words, np.uint64(31), out=spare)
    return words


def mix(words: Words) -> Words:
    """The SplitMix64 finaliser, in place."""
    spare = np.empty_like(words)
    return mix_rest(mix_top(words, spare), spare)


@lru_cache(maxsize=16)
def row_seeds(seed: int, key_name: str, k: int) -> Words:
    """One seed for each hash row. Join keys with different names get unrelated hashes."""
    base = np.uint64(hash_bytes(key_name.encode(), seed))
    seeds = mix(np.arange(1, k + 1, dtype=np.uint64) * GAMMA + base)
    seeds.flags.writeable = False
    return seeds


def hash_keys(fingerprints: NDArray[np.int64], seeds: Words | np.uint64) -> Words:
    """z for each key: the bucket is in its low bits, and the symbol starts at bit 48."""
    words = fingerprints.view(np.uint64) * GAMMA
    words += seeds
    return mix(words)


def signed_bucket(z: Words, m: int, g: int) -> NDArray[np.int64]:
    """bucket·g + symbol. It overwrites `z`."""
    symbols = (z >> SYMBOL_SHIFT) & np.uint64(g - 1)
    if m > 1:
        z &= np.uint64(m - 1)
        z *= np.uint64(g)
        symbols |= z
    return symbols.view(np.int64)


def parity(words: NDArray[np.uint32]) -> NDArray[np.uint8]:
    """1 where a word has an odd number of set bits. May overwrite `words`."""
    if hasattr(np, "bitwise_count"):
        bits: NDArray[np.uint8] = np.bitwise_count(words)
    else:
        for shift in (16, 8, 4, 2, 1):
            words ^= words >> np.uint32(shift)
        bits = words.astype(np.uint8)
    bits &= np.uint8(1)
    return bits


def seeded_hash(fingerprints: NDArray[np.int64], seed: int) -> Words:
    """Spark's `xxhash64(seed, fingerprint)` of two BIGINTs."""
    return _avalanche(_absorb(_start(seed), fingerprints.view(np.uint64)))


@lru_cache(maxsize=16)
def _start(seed: int) -> Words:
    return (
        hash_words(np.array([seed], np.uint64), np.array([SPARK_SEED], np.uint64))
        + _P5
        + np.uint64(8)
    )
