"""The competitors, vectorised. They are simulations, so they use a fast seeded generator.

Each is given what suits it: the frequency oracles know exactly which keys occur, though a real
server could not, and each table has hashes of its own, so that their errors do not multiply.
"""

import math
import typing
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ldp_udfs.core.fingerprints import Fingerprints
from ldp_udfs.core.hashing import CHUNK, hash_keys, parity, signed_bucket
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.spectrum import hadamard

Codes = NDArray[np.int64]  # positions in the public domain


def _chunks(values: Codes, size: int = 1 << 20) -> Iterator[Codes]:
    return (values[start : start + size] for start in range(0, len(values), size))


def _seeds(count: int, generator: Generator) -> NDArray[np.uint64]:
    return generator.integers(0, 2**64, count, np.uint64)


def _respond(values: Codes, choices: int, epsilon: float, generator: Generator) -> Codes:
    """Randomised response: the truth is e^ε times likelier than each other answer."""
    keep = generator.random(len(values)) < math.expm1(epsilon) / (math.exp(epsilon) + choices - 1)
    return np.where(keep, values, generator.integers(0, choices, len(values)))


class Oracle(typing.Protocol):
    """A private frequency estimator, after it has seen a table."""

    @property
    def cells(self) -> int: ...

    @property
    def bits(self) -> int:
        """The size of one report."""

    def frequencies(self) -> Floats: ...


class KRR:
    """k-ary randomised response (Kairouz, Bonawitz and Ramage, 2016)."""

    def __init__(self, codes: Codes, domain: int, epsilon: float, generator: Generator) -> None:
        self.cells, self.bits = domain, max(domain - 1, 1).bit_length()
        self._rows, self._epsilon = len(codes), epsilon
        self._counts = np.zeros(domain)
        for chunk in _chunks(codes, 1 << 22):
            self._counts += np.bincount(
                _respond(chunk, domain, epsilon, generator), minlength=domain
            )

    def frequencies(self) -> Floats:
        odds = math.expm1(self._epsilon)
        return (self._counts * (odds + self.cells) - self._rows) / odds


class FLH:
    """Fast local hashing (Cormode, Maddock and Maple, 2021): OLH with k hash functions."""

    def __init__(
        self, codes: Codes, domain: int, epsilon: float, generator: Generator, k: int = 256
    ) -> None:
        self._g = g = round(math.exp(epsilon)) + 1
        self.cells, self.bits = k * g, (k - 1).bit_length() + (g - 1).bit_length()
        self._rows, self._epsilon = len(codes), epsilon
        self._spread = hash_keys(np.arange(domain), _seeds(1, generator)[0])
        self._multipliers = _seeds(k, generator) | np.uint64(1)
        self._counts = np.zeros(self.cells)
        for chunk in _chunks(codes):
            j = generator.integers(0, k, len(chunk))
            symbols = self._hash(self._spread.take(chunk), self._multipliers.take(j))
            reports = j * g + _respond(symbols, g, epsilon, generator)
            self._counts += np.bincount(reports, minlength=self.cells)

    def _hash(self, spread: NDArray[np.uint64], multipliers: NDArray[np.uint64]) -> Codes:
        """Multiply and shift, which is cheap enough to run k times over the whole domain."""
        words = spread * multipliers
        words >>= np.uint64(32)
        words *= np.uint64(self._g)
        words >>= np.uint64(32)
        return words.view(np.int64)

    def frequencies(self) -> Floats:
        g, support = self._g, np.zeros(len(self._spread))
        for start in range(0, len(support), CHUNK):
            part = slice(start, start + CHUNK)
            for multiplier, counts in zip(
                self._multipliers, self._counts.reshape(-1, g), strict=True
            ):
                support[part] += counts.take(self._hash(self._spread[part], multiplier))
        truth = math.exp(self._epsilon) / (math.exp(self._epsilon) + g - 1)
        return (support - self._rows / g) / (truth - 1 / g)


class HCMS:
    """Apple's Hadamard count-mean sketch (2017). Tables with the same `seeds` multiply."""

    def __init__(
        self,
        codes: Codes,
        domain: int,
        epsilon: float,
        generator: Generator,
        k: int = 18,
        m: int = 1024,
        seeds: NDArray[np.uint64] | None = None,
    ) -> None:
        self.cells, self.bits = k * m, (k - 1).bit_length() + m.bit_length()
        self.seeds = _seeds(k, generator) if seeds is None else seeds
        self._rows, self._domain, self._m = len(codes), domain, m
        counts = np.zeros(2 * self.cells)
        for chunk in _chunks(codes, 1 << 18):
            cells = generator.integers(0, self.cells, len(chunk))
            buckets = self._buckets(chunk, self.seeds.take(cells // m))
            signs = parity((buckets & cells).astype(np.uint32)).astype(np.int64)
            signs ^= generator.random(len(chunk)) < 1 / (math.exp(epsilon) + 1)
            counts += np.bincount(2 * cells + signs, minlength=len(counts))
        sums = (counts[0::2] - counts[1::2]).reshape(k, m)
        self._matrix = np.ascontiguousarray(hadamard(sums) * k / math.tanh(epsilon / 2))

    def _buckets(self, codes: Codes, seeds: NDArray[np.uint64]) -> Codes:
        return hash_keys(codes, seeds).view(np.int64) & (self._m - 1)

    def frequencies(self) -> Floats:
        parts = []
        for codes in _chunks(np.arange(self._domain), CHUNK):
            rows = zip(self._matrix, self.seeds, strict=True)
            parts.append(sum(row.take(self._buckets(codes, seed)) for row, seed in rows))
        means: Floats = np.concatenate(parts) / len(self.seeds)
        return (means - self._rows / self._m) * self._m / (self._m - 1)

    def product(self, other: "HCMS") -> float:
        """The join from the sketches themselves, less the collisions that are to be expected."""
        m, rows = self._m, (self._matrix * other._matrix).sum(axis=1)
        return float(np.median(rows) - self._rows * other._rows / m) * m / (m - 1)


@dataclass(frozen=True)
class Counted:
    """A table's distinct rows and their counts, which is all that a linear sketch needs."""

    keys: tuple[Fingerprints, ...]
    counts: NDArray[np.int64]


def compass(chain: Sequence[Counted], k: int, m: int, generator: Generator) -> float:
    """COMPASS (Izenov et al., 2021) on a chain. On two tables it is Fast-AGMS. Not private."""
    rows = []
    for _ in range(k):
        seeds, product = _seeds(len(chain), generator), np.ones(1)
        for index, table in enumerate(chain):
            cells, weights = np.zeros(len(table.counts), np.int64), table.counts
            for keys, seed in zip(table.keys, seeds[max(index - 1, 0) :], strict=False):
                hashed = signed_bucket(hash_keys(keys, seed), m, 2)
                cells, weights = cells * m + (hashed >> 1), weights * (1 - 2 * (hashed & 1))
            sketch = np.bincount(cells, weights, m ** len(table.keys))
            product = product @ sketch.reshape(len(product), -1)
        rows.append(product[0])
    return float(np.median(rows))


def laplace_histograms(counts: Sequence[Codes], epsilon: float, generator: Generator) -> float:
    """Each holder adds discrete Laplace noise to its count of every key in the public domain."""
    stop = -math.expm1(-epsilon)
    left, right = (
        each + np.subtract(*generator.geometric(stop, (2, len(each)))) for each in counts
    )
    return float(left.astype(np.float64) @ right)


def vector_of_counts(
    tables: Sequence[Counted], epsilon: float, generator: Generator, width: int | None = None
) -> float:
    """The World Federation of Advertisers' design: one hash, and Laplace noise on each cell."""
    seed, width, vectors = _seeds(1, generator)[0], width or 4096, []
    for table in tables:
        cells = hash_keys(table.keys[0], seed).view(np.int64) & (width - 1)
        vector = np.bincount(cells, table.counts, width) + generator.laplace(0, 1 / epsilon, width)
        vectors.append(vector - vector.mean())
    return float(vectors[0] @ vectors[1]) * width / (width - 1)


def best_width(counts: Sequence[Codes], epsilon: float) -> int:
    """The power of two at which two lists' Vector of Counts errs least, from their true sizes."""
    left, right = (each.astype(np.float64) for each in counts)
    collisions = float(left @ left) * float(right @ right) + float(left @ right) ** 2
    return min(
        (1 << bits for bits in range(1, 25)), key=lambda w: collisions / w + 4 * w / epsilon**4
    )
