"""The product of the tables' spectra, which gives one estimate for each hash row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ldp_udfs.core.graph import contract
from ldp_udfs.core.intervals import FEW_REPORTS, Floor, Interval, summarise
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.spectrum import Floats, Spectrum, spectrum


@dataclass(frozen=True)
class RowEstimates:
    """Each hash row's estimate, and the doubt that their spread may not show."""

    values: Floats
    floor: Floor

    def blend(self, weight: float, other: "RowEstimates", other_weight: float) -> "RowEstimates":
        values = weight * self.values + other_weight * other.values
        return RowEstimates(values, self.floor.scaled(weight) + other.floor.scaled(other_weight))

    def summary(self, protocol: Protocol, confidence: float) -> Interval:
        return summarise(self.values, self.floor, protocol.method != "auto", confidence)


_Tensor = tuple[list[str], Floats]


def _contract_row(spectra: Sequence[Spectrum], j: int, m: int) -> float:
    def join(left: _Tensor, right: _Tensor, on: list[str], by: list[str]) -> _Tensor:
        axes = [[names.index(key) for key in on] for names, _ in (left, right)]
        product = np.tensordot(left[1], right[1], (axes[0], axes[1])) / m ** len(on)
        return [key for key in left[0] + right[0] if key in by], product

    tensors = [(list(x.keys), x.values[j].reshape((m,) * len(x.keys))) for x in spectra]
    return float(contract([(frozenset(tensor[0]), tensor) for tensor in tensors], join)[1])


def _others(values: Sequence[float]) -> list[float]:
    """For each place, the product of all the other values."""
    return [math.prod([*values[:i], *values[i + 1 :]]) for i in range(len(values))]


def _floor(spectra: Sequence[Spectrum], noise: float, grain: float = 0) -> Floor:
    reports = min(part.reports for part in spectra)
    # One row joins at most the other table's commonest key, or else, by Cauchy–Schwarz, the
    # product of the other tables' √F2.
    sizes = [min(x.norm, x.peak) if len(spectra) == 2 else x.norm for x in spectra]
    pairs = list(zip(spectra, _others(sizes), strict=True))
    if grain and len(spectra) > 2 and reports < FEW_REPORTS:
        # The reports of any two tables, and not only of all, may or may not meet in a hash row.
        grain = math.prod(x.norm + x.grain for x in spectra) - math.prod(sizes)
        grain = max(grain - sum(x.grain * joined for x, joined in pairs), 0)
    return Floor(noise, grain, 0, max(x.rarity * joined for x, joined in pairs), reports)


def multiply(spectra: Sequence[Spectrum], m: int) -> RowEstimates:
    """One estimate for each hash row, of the join that the spectra's key names describe."""
    if m == 1 or len({name for part in spectra for name in part.keys}) == 1:
        noise = math.prod(part.noise for part in spectra)
        product = spectra[0].values
        for part in spectra[1:]:
            product = product * part.values
        grain = math.prod(part.grain for part in spectra)
        return RowEstimates(product.mean(axis=1), _floor(spectra, noise / product.shape[1], grain))
    # The grid. By Parseval, contracting the spectra equals contracting the paper's matrices.
    noise = math.prod(part.noise / m ** (len(part.keys) / 2) for part in spectra)
    rows = [_contract_row(spectra, j, m) for j in range(len(spectra[0].values))]
    return RowEstimates(np.array(rows), _floor(spectra, noise))


def self_pairs(sketch: Sketch, group: int) -> RowEstimates:
    """Ordered pairs of different rows with one key. Each report's own square is taken out."""
    part, rows = spectrum(sketch, group), sketch.rows
    # A sample of n holds n(n − 1) of the N(N − 1) pairs, not n² of N².
    scale = part.reports * (rows - 1) / (rows * (part.reports - 1))
    squares = np.full(len(part.values), part.noise)
    if sketch.kind.protocol.method == "auto":
        # Each row's own share leaves the mean as it is, and keeps their sizes out of the spread.
        squares *= sketch.group(group).sum(axis=(1, 2)) * len(squares) / part.reports
    values = ((part.values**2).mean(axis=1) - squares) * scale
    noise = 2 * (part.noise * scale) ** 2 / part.values.shape[1]
    return RowEstimates(values, _floor([part, part], noise, 2 * part.grain**2))
