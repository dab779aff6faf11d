"""The product of the tables' spectra, which gives one estimate for each hash row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ldp_udfs.core.graph import contract
from ldp_udfs.core.intervals import Interval, summarise
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.spectrum import Floats, Spectrum, spectrum


@dataclass(frozen=True)
class RowEstimates:
    """Each hash row's estimate, and the least variance that one can have (see `summarise`)."""

    values: Floats
    noise: float
    grain: float = 0

    def blend(self, weight: float, other: "RowEstimates", other_weight: float) -> "RowEstimates":
        values = weight * self.values + other_weight * other.values
        noise = weight**2 * self.noise + other_weight**2 * other.noise
        return RowEstimates(values, noise, 0 if other_weight else weight * self.grain)

    def summary(self, protocol: Protocol, confidence: float) -> Interval:
        return summarise(self.values, self.noise, protocol.method != "auto", confidence, self.grain)


_Tensor = tuple[list[str], Floats]


def _contract_row(spectra: Sequence[Spectrum], j: int, m: int) -> float:
    def join(left: _Tensor, right: _Tensor, on: list[str], by: list[str]) -> _Tensor:
        axes = [[names.index(key) for key in on] for names, _ in (left, right)]
        product = np.tensordot(left[1], right[1], (axes[0], axes[1])) / m ** len(on)
        return [key for key in left[0] + right[0] if key in by], product

    tensors = [(list(x.keys), x.values[j].reshape((m,) * len(x.keys))) for x in spectra]
    return float(contract([(frozenset(tensor[0]), tensor) for tensor in tensors], join)[1])


def multiply(spectra: Sequence[Spectrum], m: int) -> RowEstimates:
    """One estimate for each hash row, of the join that the spectra's key names describe."""
    if m == 1 or len({name for part in spectra for name in part.keys}) == 1:
        noise = math.prod(part.noise for part in spectra)
        product = spectra[0].values
        for part in spectra[1:]:
            product = product * part.values
        grain = math.prod(part.grain for part in spectra)
        return RowEstimates(product.mean(axis=1), noise / product.shape[1], grain)
    # The grid. By Parseval, contracting the spectra equals contracting the paper's matrices.
    noise = math.prod(part.noise / m ** (len(part.keys) / 2) for part in spectra)
    rows = [_contract_row(spectra, j, m) for j in range(len(spectra[0].values))]
    return RowEstimates(np.array(rows), noise)


def self_pairs(sketch: Sketch, group: int) -> RowEstimates:
    """Ordered pairs of different rows with one key. Each report's own square is taken out."""
    part, rows = spectrum(sketch, group), sketch.rows
    # A sample of n holds n(n − 1) of the N(N − 1) pairs, not n² of N².
    scale = part.reports * (rows - 1) / (rows * (part.reports - 1))
    values = ((part.values**2).mean(axis=1) - part.noise) * scale
    noise = 2 * (part.noise * scale) ** 2 / part.values.shape[1]
    return RowEstimates(values, noise, 2 * part.grain**2)
