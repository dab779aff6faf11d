"""Round 1 of a lookup: each key's one cell, its symbol, and the frequency of every cell.

A cell is bucket·g + symbol. Bit i of a report's y is bit i of the symbol, XOR the parity of
bucket AND l·x^i, where the product is in GF(m). Two cells of different buckets then agree for
one l in g, and one Walsh–Hadamard transform counts the reports that agree with each cell.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.fingerprints import Fingerprints
from ldp_udfs.core.intervals import Floats, normal_margin
from ldp_udfs.core.projection import cells_of
from ldp_udfs.core.rows import Indexes
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.spectrum import hadamard, weight

# A primitive polynomial of each degree from 1, as its bits. They are part of the format.
POLYNOMIALS = (
    *(0x3, 0x7, 0xB, 0x13, 0x25, 0x43, 0x83, 0x11D, 0x211, 0x409, 0x805, 0x1053, 0x201B),
    *(0x4443, 0x8003, 0x1100B, 0x20009, 0x40081, 0x80027),
)


@dataclass(frozen=True)
class _Field:
    """GF(m) as tables, each of which has the 0 of the field beyond the end of another.

    The parities of b AND x^t, over t, are one sequence shifted by `shifts[b]`. `windows[t]` holds
    that sequence from t on, so a whole y takes three look-ups.
    """

    powers: NDArray[np.int32]
    logs: NDArray[np.int32]
    windows: NDArray[np.uint16]
    shifts: NDArray[np.int32]


@cache
def _field(m: int) -> _Field:
    bits = m.bit_length() - 1
    polynomial, powers = POLYNOMIALS[bits - 1], np.ones(1, np.int32)
    while len(powers) < m:
        factor, doubled = int(powers[-1]), np.zeros_like(powers)
        for bit in range(bits):
            factor = (factor << 1) ^ (polynomial if factor >> (bits - 1) else 0)
            doubled ^= (powers >> bit & 1) * np.int32(factor)
        powers = np.concatenate([powers, doubled])
    powers = powers[: m - 1]
    windows = np.bitwise_or.reduce([np.roll(powers & 1, -bit) << bit for bit in range(bits)])
    logs, shifts = np.full((2, m), 2 * (m - 1), np.int32)
    logs[powers] = shifts[windows] = np.arange(m - 1)
    twice = [np.concatenate([x, x, np.zeros(1, np.int32)]) for x in (powers, windows)]
    return _Field(twice[0], logs, twice[1].astype(np.uint16), shifts)


def symbols_of(cells: Indexes, columns: Indexes, m: int, g: int) -> NDArray[np.uint16]:
    """The y that each cell has in each column l. Only the low bits count."""
    field = _field(m)
    places = field.shifts.take(cells >> (g.bit_length() - 1), mode="clip")
    places += field.logs.take(columns, mode="clip")
    symbols = field.windows.take(places, mode="clip")
    symbols ^= cells.astype(np.uint16)
    return symbols


@cache
def _matrix(size: int) -> Floats:
    return hadamard(np.eye(size))


def transformed(values: Floats, length: int) -> Floats:
    """`hadamard` of each run of `length` values. Small matrix products are ten times as fast."""
    done = 1
    while done < length:
        size = min(length // done, 32)
        if done == 1:
            values = values.reshape(-1, size) @ _matrix(size)
        else:
            values = _matrix(size) @ values.reshape(-1, size, done)
        done *= size
    return values.ravel()


class CellCounts:
    """One group of a round-1 sketch. `table[cell]` estimates its key's rows without bias.

    A key with f rows has the variance `energy` + f·`per_row`, of which `noise` is not collisions.
    `weight` is the rows that one kept report stands for.
    """

    def __init__(self, sketch: Sketch, group: int = 0) -> None:
        protocol, reports = sketch.kind.protocol, sketch.reports_in(group)
        m, g, field = protocol.m, protocol.g, _field(protocol.m)
        characters = transformed(sketch.counts[group].astype(np.float64), g).reshape(m, g)
        products = field.powers.take(field.logs[:, None] + field.logs[:g], mode="clip")
        placed = np.empty(m * g)
        placed[products * g + np.arange(g)] = characters
        placed[::g] = 0
        self.seed, self.weight = protocol.seed, weight(sketch, reports)
        self.table = transformed(placed, m * g) * (self.weight / (g - 1))
        self.noise = self.weight**2 * reports / (g - 1)
        self.energy = max(float(self.table @ self.table) / (m * g), self.noise)
        certain = not sketch.kind.measure.bounds and sketch.kind.measure.weight == 1
        self.per_row = max(self.weight * (g - 2) / (g - 1) - certain, 0)

    def cells(self, keys: Fingerprints) -> Indexes:
        return cells_of(keys, self.seed, len(self.table))

    def mean(self, keys: Fingerprints) -> Floats:
        return self.table.take(self.cells(keys))

    def standard_error(self, counts: Floats) -> Floats:
        errors: Floats = np.sqrt(self.energy + np.maximum(counts, 0) * self.per_row)
        return errors

    def level(self, confidence: float) -> float:
        """What the count of a key that has no rows stays within."""
        return normal_margin(confidence) * math.sqrt(self.energy)

    @property
    def heavy(self) -> Floats:
        """The entries that noise does not explain."""
        return self.table[self.table > 6 * math.sqrt(self.noise) + 8 * self.weight]
