"""Frequent keys with no list: each device reports one prefix of its text, and a reader grows them.

A text is cut at the protocol's longest length, and padded with a byte that UTF-8 never has. Each
hash row of the sketch is a lookup's round 1 for the prefixes of one length.
"""

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.hashing import SPARK_SEED, Words, hash_keys, hash_strings, row_seeds

Texts = NDArray[np.uint8]  # padded, as [text, byte]

ENDED, CUT = 0xFE, 0xFF  # the padding of a whole text, and of a longer one
SHORTEST, PADDING = 2, 3  # the lengths run from the first to the longest text plus the second
HASHES = 3  # hash rows for each length, so that one collision lifts no prefix
MOST_LENGTH = 64


def hash_rows_for(max_length: int) -> int:
    return HASHES * (max_length + PADDING - SHORTEST + 1)


def max_length_of(hash_rows: int) -> int:
    return hash_rows // HASHES - PADDING + SHORTEST - 1


def words_for(max_length: int) -> int:
    """A text travels through an engine as so many words of eight bytes."""
    return -(-(max_length + PADDING) // 8)


def padded(text: bytes, max_length: int) -> bytes:
    """A longer text is cut between two letters."""
    end = min(len(text), max_length)
    while 0 < end < len(text) and text[end] >> 6 == 0b10:
        end -= 1
    return text[:end].ljust(8 * words_for(max_length), bytes([ENDED if end == len(text) else CUT]))


def texts_of(words: tuple[NDArray[np.int64], ...]) -> Texts:
    return np.column_stack(words).astype("<i8", copy=False).view(np.uint8)


def prefix_hashes(texts: Texts, lengths: NDArray[np.intp] | int) -> Words:
    lengths = np.broadcast_to(lengths, len(texts))
    data = texts[np.arange(texts.shape[1]) < lengths[:, None]]
    return hash_strings(data, np.r_[0, np.cumsum(lengths, dtype=np.int64)], SPARK_SEED)


def prefix_cells(
    hashes: Words, rows: NDArray[np.intp] | int, seed: int, width: int
) -> NDArray[np.intp]:
    """Each prefix's cell in its hash row."""
    seeds = row_seeds(seed, "", hash_rows_for(MOST_LENGTH))[rows]
    return (hash_keys(hashes.view(np.int64), seeds) & np.uint64(width - 1)).astype(np.intp)
