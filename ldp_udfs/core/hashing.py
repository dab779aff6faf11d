"""The public hash functions: XXH64, and the paper's h_j (bucket) and ξ_j (symbol).

The `xxhash` package hashes one string a call, and executors and devices may not have it.
"""

from functools import lru_cache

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
_STRINGS = 1 << 15  # hashed at a time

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


def _round(lane: Words | np.uint64, words: Words) -> Words:
    return _rotate(lane + words * _P2, 31) * _P1


def _absorb(state: Words, words: Words) -> Words:
    return _rotate(state ^ _round(np.uint64(0), words), 27) * _P1 + _P4


def _avalanche(state: Words) -> Words:
    state = (state ^ (state >> np.uint64(33))) * _P2
    state = (state ^ (state >> np.uint64(29))) * _P3
    return state ^ (state >> np.uint64(32))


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
    lanes = np.repeat(column, len(starts), axis=1)
    within = np.arange(0, 32, 8)[:, None]
    live = np.arange(len(starts))
    for turn in range(int(turns.max())):
        live = live[turns[live] > turn]
        lanes[:, live] = _round(lanes[:, live], _read(words, starts[live] + within + 32 * turn))
    state = _rotate(lanes[0], 1) + _rotate(lanes[1], 7)
    state += _rotate(lanes[2], 12) + _rotate(lanes[3], 18)
    for lane in lanes:
        state = (state ^ _round(np.uint64(0), lane)) * _P1 + _P4
    return state


def _update(state: Words, mask: NDArray[np.bool_], changed: Words) -> None:
    """Take `changed` where `mask` holds. Arithmetic is faster here than indexing or `where`."""
    changed ^= state
    changed *= mask
    state ^= changed


def _hash_chunk(data: NDArray[np.uint8], offsets: NDArray[np.int64], seed: int) -> Words:
    at, lengths = offsets[:-1] - offsets[0], np.diff(offsets)
    size = int(offsets[-1] - offsets[0])
    words = np.zeros(size // 8 + 2, "<u8")
    words.view(np.uint8)[:size] = data[offsets[0] : offsets[-1]]
    state = np.full(len(at), (seed + int(_P5)) % 2**64, np.uint64)
    if len(rows := np.flatnonzero(lengths >= 32)):
        state[rows] = _stripes(words, at[rows], lengths[rows] >> 5, seed)
        at += lengths & ~31
    state += lengths.view(np.uint64)
    left = lengths.astype(np.uint8) & 31
    for needed in (8, 16, 24):
        if (mask := left >= needed).any():
            _update(state, mask, _absorb(state, _read(words, at)))
            at += mask.view(np.uint8) << 3
    tail = _read(words, at)
    if (mask := (left & 4) > 0).any():
        half = tail & np.uint64(0xFFFFFFFF)
        _update(state, mask, _rotate(state ^ (half * _P1), 23) * _P2 + _P3)
        tail >>= mask.view(np.uint8) << 5
    for index in range(3):
        if (mask := (left & 3) > index).any():
            byte = (tail >> np.uint64(8 * index)) & np.uint64(0xFF)
            _update(state, mask, _rotate(state ^ (byte * _P5), 11) * _P1)
    return _avalanche(state)


def hash_strings(data: NDArray[np.uint8], offsets: NDArray[np.int64], seed: int) -> Words:
    """XXH64 of each `data[offsets[i]:offsets[i + 1]]`, which is how Arrow lays out text."""
    hashes = np.empty(len(offsets) - 1, np.uint64)
    for start in range(0, len(hashes), _STRINGS):
        stop = start + _STRINGS
        hashes[start:stop] = _hash_chunk(data, offsets[start : stop + 1], seed)
    return hashes


def hash_bytes(data: bytes, seed: int) -> int:
    """XXH64 of one byte string, unsigned."""
    offsets = np.array([0, len(data)], np.int64)
    return int(hash_strings(np.frombuffer(data, np.uint8), offsets, seed)[0])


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
    """Spark's `xxhash64(seed, fingerprint)` of two BIGINTs: `hash_words`, with no temporaries."""
    words = fingerprints.view(np.uint64) * _P2
    spare = np.empty_like(words)
    for bits, factor, step in ((31, _P1, _start(seed)), (27, _P1, None)):
        np.right_shift(words, np.uint64(64 - bits), out=spare)
        words <<= np.uint64(bits)
        words |= spare
        words *= factor
        if step is not None:
            words ^= step
    words += _P4
    for bits, factor in ((33, _P2), (29, _P3)):
        words ^= np.right_shift(words, np.uint64(bits), out=spare)
        words *= factor
    words ^= np.right_shift(words, np.uint64(32), out=spare)
    return words


@lru_cache(maxsize=16)
def _start(seed: int) -> Words:
    return (
        hash_words(np.array([seed], np.uint64), np.array([SPARK_SEED], np.uint64))
        + _P5
        + np.uint64(8)
    )


def seeded_key(hashes: Words, seed: int) -> NDArray[np.int64]:
    """The fingerprints with these `seeded_hash`es. Each step of XXH64 on 8 bytes can be undone."""

    def over(factor: np.uint64) -> np.uint64:
        return np.uint64(pow(int(factor), -1, 2**64))

    words = (hashes ^ (hashes >> np.uint64(32))) * over(_P3)
    words = (words ^ (words >> np.uint64(29)) ^ (words >> np.uint64(58))) * over(_P2)
    words = ((words ^ (words >> np.uint64(33))) - _P4) * over(_P1)
    words = (_rotate(words, 64 - 27) ^ _start(seed)) * over(_P1)
    return (_rotate(words, 64 - 31) * over(_P2)).view(np.int64)
