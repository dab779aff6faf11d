"""Discrete Laplace noise, drawn in integer arithmetic and with no cut-off tail.

The sampler is Algorithm 2 of Canonne, Kamath and Steinke, "The discrete Gaussian for differential
privacy" (arXiv 2004.00010), on whole arrays. Floats appear only in what describes the noise.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.hashing import CHUNK
from ldp_udfs.core.intervals import normal_margin
from ldp_udfs.core.randomness import Noise

_PRECISION = 20  # bits of a scale that are kept


def _uniform(noise: Noise, bound: int, count: int) -> NDArray[Any]:
    """Below any bound: in machine words where those are enough, and else as Python's integers."""
    if bound < 2**31:
        return noise.below(bound, count)
    bits, draws = bound.bit_length(), np.full(count, bound, object)
    while len(again := np.flatnonzero(draws >= bound)):
        words = (noise.words(len(again)).astype(object) << shift for shift in range(0, bits, 32))
        draws[again] = sum(words) & (2**bits - 1)
    return draws


def _survive(noise: Noise, tops: NDArray[Any] | None, bottom: int, count: int) -> NDArray[np.bool_]:
    """True with the chance exp(−top/bottom), for tops up to `bottom`. None stands for `bottom`.

    The k-th coin shows heads with the chance top/(k·bottom), and the first tail comes at an odd k
    with just that chance.
    """
    odd, k = np.zeros(count, bool), 1
    live = np.arange(count)
    while len(live):
        odd[live] = k % 2
        if k > 1:
            live = live.compress(noise.below(k, len(live)) == 0)
        if tops is not None:
            live = live.compress(_uniform(noise, bottom, len(live)) < tops.take(live))
        k += 1
    return odd


@dataclass(frozen=True)
class Laplace:
    """Noise x with P(x) proportional to exp(−|x|/scale)."""

    scale: Fraction

    @classmethod
    def hiding(cls, reach: int, epsilon: Fraction) -> "Laplace":
        """For integers that one unit moves by at most `reach` in all. The scale is rounded up."""
        exact = reach / epsilon
        bottom = 2 ** max(_PRECISION - math.floor(exact).bit_length(), 0)
        return cls(Fraction(math.ceil(exact * bottom), bottom))

    def _some(self, noise: Noise, count: int) -> NDArray[Any]:
        """Up to `count` draws."""
        top, bottom = self.scale.numerator, self.scale.denominator
        parts = _uniform(noise, top, count)
        parts = parts.compress(_survive(noise, parts, top, count))
        wholes = np.zeros(len(parts), object if parts.dtype == object else np.int64)
        live = np.arange(len(parts))
        while len(live := live.compress(_survive(noise, None, 1, len(live)))):
            wholes[live] += 1
        sizes, negative = (parts + top * wholes) // bottom, noise.below(2, len(parts)) == 1
        # Zero has one sign, or it would be twice as likely.
        kept: NDArray[Any] = np.where(negative, -sizes, sizes).compress(~negative | (sizes != 0))
        return kept

    def draw(self, noise: Noise, count: int) -> NDArray[Any]:
        """As int64, or as Python's integers if the scale is large."""
        parts, left = [np.empty(0, np.int64)], count
        while left:
            parts.append(self._some(noise, min(4 * left + 8, CHUNK))[:left])
            left -= len(parts[-1])
        return np.concatenate(parts)

    def added(self, noise: Noise, exact: int) -> int:
        return exact + int(self.draw(noise, 1)[0])

    @property
    def variance(self) -> float:
        rate = float(1 / self.scale)
        return 2 * math.exp(-rate) / math.expm1(-rate) ** 2

    @property
    def moves(self) -> float:
        """The chance that a draw is not 0."""
        return 2 / (math.exp(1 / self.scale) + 1)

    def margin(self, confidence: float, draws: float = 1) -> float:
        """A size that the sum of so many draws stays within."""
        one = float(self.scale) * math.log(self.moves / (1 - confidence))
        if draws <= 1:
            return float(max(math.ceil(one), 0))
        return max(tail(confidence) * math.sqrt(draws * self.variance), math.ceil(one), 1)


def tail(confidence: float) -> float:
    """In standard deviations, a margin that holds for Laplace noise and for normal noise."""
    return max(math.log(1 / (1 - confidence)) / math.sqrt(2), normal_margin(confidence))
