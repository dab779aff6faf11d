"""Reading a sketch: the Walsh–Hadamard transform and the debiasing of Algorithm 2."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.sketch import Sketch

Floats = NDArray[np.float64]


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
    variance that randomisation adds to each value, and `grain` the further weight of one kept
    report, which two symbols do not have. A row leaves no trace if it is outside the sample or
    is not kept; t times `rarity` rows all do so with a chance of e^−t. No key has many more rows
    than `peak`.
    """

    keys: tuple[str, ...]
    values: Floats
    noise: float
    reports: int
    grain: float
    rarity: float
    peak: float

    @cached_property
    def norm(self) -> float:
        """About √F2."""
        energy = float(np.einsum("ij,ij->", self.values, self.values)) / self.values.size
        return math.sqrt(max(energy - self.noise, 0))


def weight(sketch: Sketch, reports: int) -> float:
    """The rows that one kept report stands for, in a group of so many reports."""
    return sketch.kind.c * sketch.kind.measure.max_rows * sketch.rows / max(reports, 1)


def spectrum(sketch: Sketch, group: int = 0) -> Spectrum:
    kind, k = sketch.kind, sketch.kind.protocol.k
    counts = sketch.group(group)
    reports, columns = int(counts.sum()), counts.shape[1]
    peak = math.inf
    if kind.protocol.g == 2:
        values = np.subtract(counts[..., 0], counts[..., 1], dtype=np.float64)
    else:
        values = hadamard(counts[:, 0])[:, 1:]
        fullest = int(counts.max(axis=2).sum())
        peak = weight(sketch, reports) * (kind.protocol.g * fullest - reports) / values.shape[1]
    scale = k * columns * weight(sketch, reports)
    values *= scale
    if kind.protocol.phase == 2:
        # Non-targets show at l = 0 alone, which is the mean of a row of M. Averaging the other
        # columns is the same as subtracting that mean and scaling by m/(m − 1).
        values = values[:, 1:]
    grain = scale * (kind.protocol.g - 2) / (kind.protocol.g - 1)
    shown = 1 / max(weight(sketch, reports), kind.c)
    # A summed row shows in proportion to its value, so at worst many small ones hide together.
    rarity = 1 / shown if kind.measure.bounds and group == 0 else -1 / math.log1p(-shown)
    noise = scale**2 * reports / (k * columns)
    return Spectrum(kind.keys, values, noise, reports, grain, rarity, peak)


def matrix(sketch: Sketch) -> Floats:
    """The paper's M, for a sketch with g = 2."""
    values = spectrum(sketch).values
    return hadamard(values / values.shape[1])
