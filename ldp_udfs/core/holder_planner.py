"""The error to expect under holder noise, and which table should publish."""

import math
from collections.abc import Sequence
from fractions import Fraction

from ldp_udfs.core.holder import (
    DOUBT,
    LEAST_WIDTH,
    MOST_WIDTH,
    RELEASE,
    grid_of,
    lanes_of,
    share_for_norms,
    width_for,
)
from ldp_udfs.core.intervals import normal_margin
from ldp_udfs.core.laplace import Laplace, tail
from ldp_udfs.core.measure import Side
from ldp_udfs.core.planner import Profile


def _law(table: Profile) -> Laplace:
    return Laplace(Fraction(math.sqrt(table.load) / table.epsilon) / (1 - RELEASE))


def cell_noise(table: Profile) -> float:
    """The variance of the noise in one cell."""
    return _law(table).variance


def sketch_error(tables: Sequence[Profile]) -> float:
    """The standard error to expect when each table publishes a sketch."""
    noises = [(table.moment, cell_noise(table)) for table in tables]
    widths = [width_for(math.sqrt(moment), noise) for moment, noise in noises]
    energies = (moment + x * noise for (moment, noise), x in zip(noises, widths, strict=True))
    shared = math.prod(table.moment for table in tables) if len(tables) == 2 else 0
    return math.sqrt((math.prod(energies) + shared) / min(widths))


def _answer_noise(hub: Profile) -> float:
    """Its standard deviation, on a grid far finer than that of counts."""
    return math.sqrt(2) * _law(hub).scale


def _hub_margin(spoke: Profile, hub: Profile, confidence: float, by_scan: bool = True) -> float:
    """The three parts of the interval that `holder.estimates` will give.

    A party answers `by_scan`. In one call the hub has released its norm before it sees the spoke.
    """
    law, factor = _law(spoke), tail(confidence)
    collisions = min(max(law.variance, spoke.moment / MOST_WIDTH), spoke.moment / LEAST_WIDTH)
    # Noise that is nearly always 0 is rare and large, and so is a collision with a frequent key.
    peak = spoke.peak if math.isfinite(spoke.peak) else spoke.moment / max(spoke.rows, 1)
    parts = ((1, law.variance + collisions), (peak, collisions))
    rare = max(min(size, math.sqrt(variance / (1 - confidence))) for size, variance in parts)
    spread = max(factor * math.sqrt(law.variance + collisions), rare)
    # The hub's own noise is scaled to the largest entry.
    entry, share = min(spoke.peak, math.sqrt(spoke.moment)), RELEASE
    if by_scan:
        entry += float(law.scale) * math.log(max(spoke.moment / collisions, 1))
        share = share_for_norms(math.sqrt(law.variance + collisions) / max(entry, 1))
    norm = math.sqrt(hub.moment) + DOUBT * math.sqrt(hub.load) / (share * hub.epsilon)
    twice = normal_margin(confidence) * math.sqrt(collisions * hub.moment)
    own = factor * entry * _answer_noise(hub) * (1 - RELEASE) / (1 - share)
    return math.hypot(spread * norm, twice, own)


def best_spoke(tables: Sequence[Profile], confidence: float) -> int:
    """Of two, the one whose norm would multiply the other's noise more."""
    first, second = tables
    return int(_hub_margin(second, first, confidence) < _hub_margin(first, second, confidence))


def lookup_margin(tables: Sequence[Profile], confidence: float, by_scan: bool = True) -> float:
    """Half the interval of the better lookup between two tables."""
    spoke = best_spoke(tables, confidence)
    return _hub_margin(tables[spoke], tables[1 - spoke], confidence, by_scan)


def _unique(side: Side) -> Profile:
    """Counted in steps of the grid, as the noise is."""
    rows, grid = side.measure.max_rows, grid_of(side.measure)
    load = lanes_of(side.measure) * (rows * grid) ** 2
    return Profile(side.rows, side.rows * rows * grid**2, side.epsilon, 1, load, peak=grid)


def call_margin(sides: Sequence[Side], alone: bool, confidence: float) -> tuple[float, int]:
    """For one or two tables with no key twice: half the interval in joined rows, and the spoke."""
    tables = list(map(_unique, sides))
    step = math.prod(side.measure.weight / grid_of(side.measure) for side in sides)
    if len(tables) == 1:
        return tail(confidence) * _answer_noise(tables[0]) * step, 0
    # A sketch that meets itself keeps the doubt in its noise's square, however large ε is.
    own = normal_margin(confidence) * math.sqrt(tables[0].moment) * alone
    margin = lookup_margin(tables, confidence, by_scan=False)
    return max(margin, own) * step, best_spoke(tables, confidence)
