"""How often a key occurs, read from a single-key sketch (Theorem 7)."""

from collections.abc import Iterator

import numpy as np

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.hashing import GAMMA, mix, row_seeds, signed_bucket
from ldp_udfs.core.intervals import binomial_chances, bisect
from ldp_udfs.core.keys import Fingerprints
from ldp_udfs.core.mechanism import CHUNK
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.spectrum import Floats, hadamard, spectrum


class Frequencies:
    """One group of a sketch as a look-up table.

    `table[j, cell]` is row j's estimate for a key that hashes to that cell: M[j, h]·ξ for g = 2.
    """

    def __init__(self, sketch: Sketch, group: int = 0) -> None:
        kind = sketch.kind
        self._protocol = protocol = kind.protocol
        self._seeds = row_seeds(protocol.seed, kind.keys[0], protocol.k)
        part = spectrum(sketch, group)
        self._terms = part.values.shape[1]
        # The term that the spectrum leaves out, character 0 or column 0, comes back as zero.
        missing = int(protocol.g > 2 or protocol.phase == 2)
        table = hadamard(np.pad(part.values, ((0, 0), (missing, 0)))) / self._terms
        if protocol.g == 2:
            table = np.stack([table, -table], axis=2).reshape(protocol.k, -1)
        self.table: Floats = np.ascontiguousarray(table)
        self._energy, self._floor = float((part.values**2).mean()), part.noise
        self._grain = part.grain / protocol.k

    def _rows(self, keys: Fingerprints) -> Iterator[Floats]:
        """The estimates of a few hash rows at a time, as [row, key]."""
        protocol, stretched = self._protocol, keys.view(np.uint64) * GAMMA
        step = max(CHUNK // max(len(keys), 1), 1)
        for first in range(0, protocol.k, step):
            seeds = self._seeds[first : first + step, None]
            cells = signed_bucket(mix(stretched + seeds), protocol.m, protocol.g)
            if step > 1:
                cells += np.arange(len(seeds))[:, None] * self.table.shape[1]
            yield self.table[first : first + step].take(cells)

    def mean(self, keys: Fingerprints) -> Floats:
        """The unbiased estimate."""
        total = np.zeros(len(keys))
        for rows in self._rows(keys):
            total += rows[0] if len(rows) == 1 else rows.sum(axis=0)
        return total / self._protocol.k

    def by_row(self, keys: Fingerprints) -> Floats:
        """Every hash row's estimates, as [row, key]."""
        return np.concatenate(list(self._rows(keys)))

    def median(self, keys: Fingerprints) -> Floats:
        """An estimate that one collision with a frequent key cannot move."""
        step = max(16 * CHUNK // self._protocol.k, 1)
        parts = (keys[start : start + step] for start in range(0, len(keys), step))
        medians = [np.median(self.by_row(part), axis=0) for part in parts]
        return np.concatenate([np.empty(0), *medians])

    def standard_error(self, counts: Floats) -> Floats:
        """Of `mean`, for keys that occur this often.

        All cells together measure the noise and the collisions far better than a key's own k.
        """
        counts = np.maximum(counts, 0)
        others = np.maximum(self._energy - counts**2, self._floor) / self._terms
        errors: Floats = np.sqrt(others / self._protocol.k + counts * self._grain)
        return errors

    def noise_floor(self, candidates: float) -> float:
        """The level that the median of about one of so many absent keys passes by chance."""
        k = self._protocol.k

        def rare(chance: float) -> bool:
            return bool(binomial_chances(k, chance)[k // 2 + 1 :].sum() * candidates <= 1)

        return max(float(np.quantile(self.table, 1 - bisect(rare, 0.5, 1e-12, steps=30))), 0.0)


def counting_groups(sketch: Sketch, label: str) -> list[Frequencies]:
    """The tables that hold counts: one, or in phase 2 those of the other and the frequent keys."""
    kind = sketch.kind
    if len(kind.keys) > 1:
        raise InputError(f"{label} has several join keys. Frequencies need a single-key sketch.")
    if kind.measure.bounds and not kind.measure.needs_count:
        raise InputError(f"{label} holds sums, and no counts. Sketch the table without --sum.")
    groups = [1] if kind.measure.bounds else range(kind.groups)
    if not sketch.reports:
        raise InputError(f"{label} holds no report, so it has no frequencies.")
    return [Frequencies(sketch, group) for group in groups]


def population(sketch: Sketch) -> float:
    """What a threshold is a share of: the rows, or the persons' slots."""
    return float(max(sketch.rows, 1)) * sketch.kind.measure.max_rows
