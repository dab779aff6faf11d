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
_CHUNK = 1 << 14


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
        lanes[:, live] = _round(lanes[:, live], words[starts[live] + within + 32 * turn])
    state = _rotate(lanes[0], 1) + _rotate(lanes[1], 7)
    state += _rotate(lanes[2], 12) + _rotate(lanes[3], 18)
    for lane in lanes:
        state = (state ^ _round(np.uint64(0), lane)) * _P1 + _P4
    return state


def _rows(mask: NDArray[np.bool_]) -> slice | NDArray[np.intp] | None:
    """An index for the rows in `mask`. Equal lengths are common, and a slice copies nothing."""
    if mask.all():
        return slice(None)
    return np.flatnonzero(mask) if mask.any() else None


def _hash_chunk(data: NDArray[np.uint8], offsets: NDArray[np.int64], seed: int) -> _Words:
    padded = np.concatenate([data[offsets[0] : offsets[-1]], np.zeros(8, np.uint8)])
    # Overlapping words: element i is the eight bytes that start at byte i.
    words: _Words = np.ndarray((len(padded) - 7,), "<u8", padded, strides=(1,))
    at, lengths = offsets[:-1] - offsets[0], np.diff(offsets)
    state = np.full(len(at), (seed + int(_P5)) % 2**64, np.uint64)
    if (rows := _rows(lengths >= 32)) is not None:
        state[rows] = _stripes(words, at[rows], lengths[rows] >> 5, seed)
        at += lengths & ~31
    state += lengths.astype(np.uint64)
    for needed in (8, 16, 24):
        if (rows := _rows((lengths & 31) >= needed)) is not None:
            state[rows] = _absorb(state[rows], words[at[rows]])
            at[rows] += 8
    tail = words[at]
    if (rows := _rows((lengths & 4) > 0)) is not None:
        half = tail[rows] & np.uint64(0xFFFFFFFF)
        state[rows] = _rotate(state[rows] ^ (half * _P1), 23) * _P2 + _P3
        tail[rows] >>= np.uint64(32)
    for index in range(3):
        if (rows := _rows((lengths & 3) > index)) is not None:
            byte = (tail[rows] >> np.uint64(8 * index)) & np.uint64(0xFF)
            state[rows] = _rotate(state[rows] ^ (byte * _P5), 11) * _P1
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
