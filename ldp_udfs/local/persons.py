"""One report for each person, in process."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.keys import BLANK, Fingerprints
from ldp_udfs.core.mechanism import Block
from ldp_udfs.core.randomness import Noise, Slice
from ldp_udfs.local.blocks import Rows


@dataclass(frozen=True)
class Persons:
    """Rows that have a key, grouped by person: `sizes[i]` of them start at `starts[i]`."""

    ids: Fingerprints
    starts: NDArray[np.int64]
    sizes: NDArray[np.int64]
    rows: Block

    @classmethod
    def of(cls, rows: Rows) -> "Persons":
        assert rows.persons is not None
        known = np.flatnonzero(rows.persons != BLANK)
        ids, owners = np.unique(rows.persons[known], return_inverse=True)
        # A person with no row to count still reports, and sends a blank.
        live = rows.block.keys[0][known] != BLANK
        sizes = np.bincount(owners[live], minlength=len(ids))
        order = known[live][np.argsort(owners[live], kind="stable")]
        return cls(ids, np.cumsum(sizes) - sizes, sizes, rows.block[order])

    def draw(self, slots: int, part: Slice | None, noise: Noise) -> Block:
        """One of each person's slots. They hold a random choice of the rows, and then blanks."""
        chosen = part.holds_ids(self.ids) if part else slice(None)
        starts, sizes = self.starts[chosen], self.sizes[chosen]
        filled = noise.below(slots, len(sizes)) < sizes
        picks = starts + (noise.words(len(sizes)) / 2**32 * sizes).astype(np.int64)
        picked = self.rows[picks[filled]]
        keys = tuple(np.full(len(sizes), BLANK) for _ in picked.keys)
        for key, values in zip(keys, picked.keys, strict=True):
            key[filled] = values
        if picked.weights is None:
            return Block(keys)
        weights = np.zeros(len(sizes))
        weights[filled] = picked.weights
        return Block(keys, weights)
