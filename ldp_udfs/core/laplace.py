"""Discrete Laplace noise, drawn in integer arithmetic and with no cut-off tail.

A draw is the difference of two geometric ones. Their binary digits are independent coins, and each
coin compares random bytes with the exact digits of its chance. Floats only describe the noise.
"""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.hashing import CHUNK
from ldp_udfs.core.intervals import normal_margin
from ldp_udfs.core.randomness import Noise

_PRECISION = 20  # bits of a scale that are kept


@lru_cache(maxsize=4096)
def _byte_of_chance(offset: int, exponent: Fraction, depth: int) -> int:
    """One digit in base 256 of 1/(offset + e^exponent). Precision grows until both bounds agree."""
    precision = 30
    while True:
        down, up = Context(precision, ROUND_FLOOR), Context(precision, ROUND_CEILING)
        low = down.next_minus(down.exp(down.divide(exponent.numerator, exponent.denominator)))
        high = up.next_plus(up.exp(up.divide(exponent.numerator, exponent.denominator)))
        most, least = (256**depth // (offset + Fraction(end)) for end in (low, high))
        if most == least:
            return int(least % 256)
        precision *= 2


def _coins(
    noise: Noise, offset: int, exponent: Fraction, count: int, depth: int = 1
) -> NDArray[np.bool_]:
    """True with the chance 1/(offset + e^exponent). Only a tie takes a further byte."""
    drawn, threshold = noise.octets(count), np.uint8(_byte_of_chance(offset, exponent, depth))
    heads = drawn < threshold
    if len(ties := np.flatnonzero(drawn == threshold)):
        heads[ties] = _coins(noise, offset, exponent, len(ties), depth + 1)
    return heads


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

    def _geometric(self, noise: Noise, count: int) -> NDArray[Any]:
        """Whole numbers n from 0, with P(n) proportional to exp(−n/scale)."""
        digits, rate = (math.ceil(3 * self.scale) - 1).bit_length(), 1 / self.scale
        sizes = np.zeros(count, object if digits > 50 else np.int64)
        for first in range(0, digits, 8):
            byte = np.zeros(count, np.uint8)
            for digit in reversed(range(first, min(first + 8, digits))):
                byte += byte
                byte += _coins(noise, 1, rate * 2**digit, count).view(np.uint8)
            sizes += byte.astype(sizes.dtype) << first
        # What lies above those digits is geometric again, so it grows until a coin fails.
        growing = np.flatnonzero(_coins(noise, 0, rate * 2**digits, count))
        while len(growing):
            sizes[growing] += 2**digits
            growing = growing[_coins(noise, 0, rate * 2**digits, len(growing))]
        return sizes

    def draw(self, noise: Noise, count: int) -> NDArray[Any]:
        """As int64, or as Python's integers if the scale is large."""
        sizes = (min(count - start, 2 * CHUNK) for start in range(0, count, 2 * CHUNK))
        pairs = (self._geometric(noise, 2 * size).reshape(2, -1) for size in sizes)
        return np.concatenate([np.empty(0, np.int64), *(one - other for one, other in pairs)])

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
