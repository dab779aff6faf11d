"""Reading a sketch: the Walsh–Hadamard transform and the debiasing of Algorithm 2."""

from dataclasses import dataclass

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
    report, which two symbols do not have.
    """

    keys: tuple[str, ...]
    values: Floats
    noise: float
    reports: int
    grain: float


def spectrum(sketch: Sketch, group: int = 0) -> Spectrum:
    kind, k = sketch.kind, sketch.kind.protocol.k
    counts = sketch.counts[group * k : (group + 1) * k]
    reports, columns = int(counts.sum()), counts.shape[1]
    if kind.protocol.g == 2:
        values = np.subtract(counts[..., 0], counts[..., 1], dtype=np.float64)
    else:
        values = hadamard(counts[:, 0])[:, 1:]
    scale = k * columns * kind.c * kind.measure.max_rows * sketch.rows / max(reports, 1)
    values *= scale
    if kind.protocol.phase == 2:
        # Non-targets show at l = 0 alone, which is the mean of a row of M. Averaging the other
        # columns is the same as subtracting that mean and scaling by m/(m − 1).
        values = values[:, 1:]
    grain = scale * (kind.protocol.g - 2) / (kind.protocol.g - 1)
    return Spectrum(kind.keys, values, scale**2 * reports / (k * columns), reports, grain)


def matrix(sketch: Sketch) -> Floats:
    """The paper's M, for a sketch with g = 2."""
    values = spectrum(sketch).values
    return hadamard(values / values.shape[1])
