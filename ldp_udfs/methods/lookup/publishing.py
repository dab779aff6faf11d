"""Between the rounds: the spoke's table, and the levels to which the hub's rows round."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core import levels
from ldp_udfs.core.cells import CellCounts
from ldp_udfs.core.errors import InputError, naming_memory
from ldp_udfs.core.estimators import fewest_reports
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.published import TOP, Published, Scale
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.sketch import Sketch

_SPREAD = np.linspace(0, 1, 17)


@dataclass(frozen=True)
class Guess:
    """What the levels are chosen for. A wrong guess costs accuracy alone.

    `likeness` is the share of the hub's rows that are spread over the keys as the spoke's are, and
    `weights` a sample of what public tables multiply them by.
    """

    epsilon: float
    measure: Measure = Measure()
    likeness: float = 0.7
    weights: Floats | None = None

    def values(self, entries: Floats, mass: Floats) -> tuple[Floats, Floats]:
        """The whole values that the hub's rows may have, and how many have each."""
        factors = np.ones(1) if self.weights is None else self.weights
        if self.measure.name == "sum" or self.measure.max_rows > 1:
            # Most amounts lie well below their bound, and most loads below their cap.
            factors = np.outer(factors, _SPREAD**2).ravel()
        factors, often = np.unique(np.round(np.r_[factors, 1] * 256) / 256, return_counts=True)
        if len(entries) * len(factors) > 1 << 17:
            factors, often = _SPREAD**2, np.ones(len(_SPREAD), np.intp)
        products = np.round(np.outer(entries, factors)).astype(np.intp).ravel()
        shares = np.bincount(products + TOP, np.outer(mass, often).ravel()).astype(np.float64)
        values = np.flatnonzero(shares)
        return values.astype(np.float64) - TOP, shares[values]

    def levels(self, entries: Floats, mass: Floats, lanes: int) -> tuple[int, ...]:
        return levels.choose(*self.values(entries, mass), self.epsilon, lanes)

    def mass(self, table: NDArray[np.int16], step: float, noise: float, rows: float) -> Floats:
        """The share of the hub's rows that find each entry, from −TOP on, in a spoke's table."""
        cells = np.bincount(table.astype(np.intp) + TOP, minlength=2 * TOP + 1)
        counts = np.abs(np.arange(-TOP, TOP + 1)) * step
        counts *= counts > 5 * noise
        heavy = cells * counts / max(float(cells @ counts), rows, 1) * self.likeness
        mass: Floats = heavy + cells / len(table) * (1 - heavy.sum())
        return mass


def spread_of(table: Published, hub: Guess) -> tuple[Floats, Floats]:
    """A table's entries, and a guess at how many of the hub's rows find each."""
    if table.spoke is None:
        return np.array([0.0, TOP]), np.ones(2)
    rows = table.spoke.rows * table.spoke.measure.reach * abs(table.spoke.measure.extreme)
    pairs = zip(table.tables, table.scales, strict=True)
    mass = np.sum([hub.mass(x, scale.step, scale.error, rows) for x, scale in pairs], axis=0)
    entries = np.flatnonzero(mass)
    return entries.astype(np.float64) - TOP, mass[entries]


@naming_memory()
def publish(sketch: Sketch, hub: Guess, seed: int) -> Published:
    """The spoke's table, with the levels that suit the hub."""
    if len(sketch.periods) > 1:
        raise InputError(
            "A published table cannot say that a device is in it once for each period. Publish "
            "one period's sketch."
        )
    measure, noise = sketch.kind.measure, Noise(seed.to_bytes(8, "big"))
    groups = [CellCounts(sketch, group) for group in range(sketch.kind.groups)]
    tables, scales, mass = [], [], np.zeros(2 * TOP + 1)
    for parts in [[x] for x in groups] if measure.name == "avg" else [groups]:
        table = parts[0].table - parts[1].table if len(parts) == 2 else parts[0].table
        step = max(table.max(), -table.min(), 1) / TOP
        # Rounding at random keeps every entry unbiased. It hides nothing, so it may be seeded.
        rounded = np.floor(table / step + noise.words(len(table)) / 2**32).clip(-TOP, TOP)
        tables.append(rounded.astype("<i2"))
        error = math.sqrt(sum(x.energy + x.per_row * x.table.max() for x in parts) + step**2 / 4)
        jump, size = max(x.weight for x in parts), abs(measure.extreme)
        scales.append(Scale(*(float(x * size) for x in (step, error, jump))))
        deviation = math.sqrt(sum(x.noise for x in parts))
        mass += hub.mass(tables[-1], step, deviation, sketch.rows * measure.reach)
    if measure.extreme < 0:
        tables, mass = [-tables[0]], mass[::-1]
    entries = np.flatnonzero(mass)
    lanes = max(hub.measure.lanes, len(tables))
    return Published(
        sketch.kind.protocol.seed,
        b"".join(table.tobytes() for table in tables),
        hub.levels(entries.astype(np.float64) - TOP, mass[entries], lanes),
        tuple(scales),
        replace(sketch.side, periods=(), central=None),
        fewest_reports(sketch),
        key=sketch.kind.keys[0],
    )


def no_spoke(hub: Guess) -> Published:
    """The table of a hub whose partners are all public: every row finds 1."""
    chosen = hub.levels(np.array([0.0, TOP]), np.ones(2), hub.measure.lanes)
    return Published(0, np.array([TOP], "<i2").tobytes(), chosen, (Scale(1 / TOP, 0, 0),))
