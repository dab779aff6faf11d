"""XXH64 over many byte strings at once.

The `xxhash` package hashes one string a call, and executors and devices may not have it.
"""

import numpy as np
from numpy.typing import NDArray

_Words = NDArray[np.uint64]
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
_CHUNK = 1 << 15


def _rotate(words: _Words, bits: int) -> _Words:
    return (words << np.uint64(bits)) | (words >> np.uint64(64 - bits))


def _round(lane: _Words | np.uint64, words: _Words) -> _Words:
    return _rotate(lane + words * _P2, 31) * _P1


def _absorb(state: _Words, words: _Words) -> _Words:
    return _rotate(state ^ _round(np.uint64(0), words), 27) * _P1 + _P4


def _avalanche(state: _Words) -> _Words:
    state = (state ^ (state >> np.uint64(33))) * _P2
    state = (state ^ (state >> np.uint64(29))) * _P3
    return state ^ (state >> np.uint64(32))


def _read(words: _Words, at: NDArray[np.int64]) -> _Words:
    """The eight bytes from each byte offset. Two aligned reads are faster than one that is not."""
    index, shift = at >> 3, (at & 7).view(np.uint64) << np.uint64(3)
    # Two steps, since a shift by 64 is undefined.
    high: _Words = (words[1:].take(index) << np.uint64(1)) << (np.uint64(63) - shift)
    high |= words.take(index) >> shift
    return high


def _stripes(
    words: _Words, starts: NDArray[np.int64], turns: NDArray[np.int64], seed: int
) -> _Words:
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


def _update(state: _Words, mask: NDArray[np.bool_], changed: _Words) -> None:
    """Take `changed` where `mask` holds. Arithmetic is faster here than indexing or `where`."""
    changed ^= state
    changed *= mask
    state ^= changed


def _hash_chunk(data: NDArray[np.uint8], offsets: NDArray[np.int64], seed: int) -> _Words:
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


def hash_strings(data: NDArray[np.uint8], offsets: NDArray[np.int64], seed: int) -> _Words:
    """XXH64 of each `data[offsets[i]:offsets[i + 1]]`, which is how Arrow lays out text."""
    hashes = np.empty(len(offsets) - 1, np.uint64)
    for start in range(0, len(hashes), _CHUNK):
        stop = start + _CHUNK
        hashes[start:stop] = _hash_chunk(data, offsets[start : stop + 1], seed)
    return hashes


def hash_bytes(data: bytes, seed: int) -> int:
    """XXH64 of one byte string, unsigned."""
    offsets = np.array([0, len(data)], np.int64)
    return int(hash_strings(np.frombuffer(data, np.uint8), offsets, seed)[0])


def hash_words(words: _Words, seeds: _Words) -> _Words:
    """XXH64 of each word's eight little-endian bytes, under its own seed."""
    return _avalanche(_absorb(seeds + _P5 + np.uint64(8), words))
