"""Reading one sketch: Algorithm 2's transform, and how often a key occurs (Theorem 7)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.fingerprints import Fingerprints
from ldp_udfs.core.hashing import CHUNK, GAMMA, mix, row_seeds, signed_bucket
from ldp_udfs.core.intervals import Floats, binomial_chances, bisect
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.public import PublicTable
from ldp_udfs.core.sketch import Sketch


def hadamard(values: NDArray[np.int64] | Floats) -> Floats:
    """`values @ H` along the last axis, in O(n log n)."""
    # With that axis first, every butterfly works on long runs of memory.
    result = np.array(values.T, np.float64, order="C")
    run = result[0].size
    while run < result.size:
        first, second = result.reshape(-1, 2, run).transpose(1, 0, 2)
        first += second
        second *= -2
        second += first
        run *= 2
    return result.T


@dataclass(frozen=True)
class Spectrum:
    """One group of a sketch, debiased and scaled to its whole table.

    `values[j]` is X[j, l, a], flattened. One of l and a is always trivial. `noise` is the
    variance that randomisation adds to each value, and `per_row` the further weight of one kept
    report, which two symbols do not have. A row leaves no trace if it is outside the sample or
    is not kept; t times `rarity` rows all do so with a chance of e^−t. No key has many more rows
    than `peak`.
    """

    keys: tuple[str, ...]
    values: Floats
    noise: float
    reports: int
    per_row: float
    rarity: float
    peak: float

    @cached_property
    def norm(self) -> float:
        """About √F2."""
        energy = float(np.einsum("ij,ij->", self.values, self.values)) / self.values.size
        return math.sqrt(max(energy - self.noise, 0))


def weight(sketch: Sketch, reports: int) -> float:
    """The rows that one kept report stands for, in a group of so many reports."""
    return sketch.kind.c * sketch.kind.measure.reach * sketch.rows / max(reports, 1)


def spectrum(sketch: Sketch, group: int = 0) -> Spectrum:
    kind, k = sketch.kind, sketch.kind.protocol.k
    counts = sketch.group(group)
    reports, columns = sketch.reports_in(group), counts.shape[1]
    peak = math.inf
    if kind.protocol.g == 2:
        values = np.subtract(counts[..., 0], counts[..., 1], dtype=np.float64)
    else:
        values = hadamard(counts[:, 0])[:, 1:]
        excess = kind.protocol.g * int(counts.max(axis=2).sum()) - int(counts.sum())
        peak = weight(sketch, reports) * excess / values.shape[1]
    scale = k * columns * weight(sketch, reports)
    values *= scale
    if kind.protocol.stage.by_frequency:
        # Non-targets show at l = 0 alone, which is the mean of a row of M. Averaging the other
        # columns is the same as subtracting that mean and scaling by m/(m − 1).
        values = values[:, 1:]
    per_row = scale * (kind.protocol.g - 2) / (kind.protocol.g - 1)
    shown = 1 / max(weight(sketch, reports), kind.c)
    # A summed row shows in proportion to its value, so at worst many small ones hide together.
    rarity = 1 / shown if kind.measure.bounds and group == 0 else -1 / math.log1p(-shown)
    noise = scale**2 * reports / (k * columns)
    return Spectrum(kind.keys, values, noise, reports, per_row, rarity, peak)


def public_spectra(table: PublicTable, protocol: Protocol) -> list[Spectrum]:
    """A public table among folded sketches. Each key is in every hash row, with no noise."""
    k, g, amounts = protocol.k, protocol.g, table.amounts
    counts, step = np.zeros((len(amounts), k, g)), CHUNK // max(len(table.rows), 1) + 1
    for first in range(0, k, step):
        rows = min(step, k - first)
        folded = np.zeros((rows, len(table.rows)), np.uint64)
        for name, keys in zip(table.names, table.keys, strict=True):
            seeds = row_seeds(protocol.seed, name, k)[first : first + step, None]
            folded ^= mix(keys.view(np.uint64) * GAMMA + seeds)
        cells = (signed_bucket(folded, 1, g) + np.arange(rows)[:, None] * g).ravel()
        for out, each in zip(counts, amounts, strict=True):
            sums = np.bincount(cells, np.tile(each, rows), rows * g)
            out[first : first + step] = sums.reshape(rows, g)
    return [
        Spectrum(table.names, hadamard(each)[:, 1:], 0, 2**62, 0, 0, float(x.max(initial=0)))
        for each, x in zip(counts, amounts, strict=True)
    ]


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
        missing = int(protocol.g > 2 or protocol.stage.by_frequency)
        table = hadamard(np.pad(part.values, ((0, 0), (missing, 0)))) / self._terms
        if protocol.g == 2:
            table = np.stack([table, -table], axis=2).reshape(protocol.k, -1)
        self.table: Floats = np.ascontiguousarray(table)
        self._energy, self._floor = float((part.values**2).mean()), part.noise
        self._per_row = part.per_row / protocol.k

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
        errors: Floats = np.sqrt(others / self._protocol.k + counts * self._per_row)
        return errors

    def noise_floor(self, candidates: float) -> float:
        """The level that the median of about one of so many absent keys passes by chance."""
        k = self._protocol.k

        def rare(chance: float) -> bool:
            return bool(binomial_chances(k, chance)[k // 2 + 1 :].sum() * candidates <= 1)

        return max(float(np.quantile(self.table, 1 - bisect(rare, 0.5, 1e-12, steps=30))), 0.0)


def population(sketch: Sketch) -> float:
    """What a threshold is a share of: the rows, or the persons' slots."""
    return float(max(sketch.rows, 1)) * sketch.kind.measure.reach
