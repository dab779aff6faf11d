"""A fingerprint is the signed 64-bit integer that stands for a key. `keys/` computes them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.hashing import SPARK_SEED, hash_words

Fingerprints = NDArray[np.int64]

# Stands for "no key", so that a key column needs no second column of NULL flags.
BLANK = 0x6B1D_5EED_93C4_A7F1
# A NULL that does not take its row out of the join, as in a group or the key of a LEFT JOIN.
NO_KEY = BLANK + 1


def combine(parts: Sequence[Fingerprints]) -> Fingerprints:
    """One fingerprint for several columns: Spark's `xxhash64` of them, blank if any is blank."""
    if len(parts) == 1:
        return parts[0]
    state = np.full(len(parts[0]), SPARK_SEED, np.uint64)
    for part in parts:
        state = hash_words(part.view(np.uint64), state)
    combined = state.view(np.int64)
    for part in parts:
        combined[part == BLANK] = BLANK
    return combined


def combine_groups(columns: Sequence[Fingerprints]) -> Fingerprints:
    """The same for columns of GROUP BY, where NULL is a value like any other."""
    return combine([np.where(each == BLANK, NO_KEY, each) for each in columns])
