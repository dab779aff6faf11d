"""Choosing a sketch's size, and predicting its error.

Noise grows with the sketch and hash collisions shrink with it, so the best size depends on how
skewed the tables are.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ldp_udfs.core.epsilon import MAX_EPSILON
from ldp_udfs.core.estimators import second_moment
from ldp_udfs.core.intervals import Floats, bisect
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.published import MOST_CELLS
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.stages import MAX_SYMBOLS

PILOT_RATE = 0.05
MIN_K, MAX_PLANNED_CELLS = 16, 2**20
_MEDIAN_PENALTY = math.sqrt(math.pi / 2)
# A guess at the distinct keys hides skew, and a small k would leave its collisions heavy-tailed.
_LEAST_FREQUENCY_K = 1024
_MOST_GROWTH = 1e6
_PROBE_TERMS = 56


@dataclass(frozen=True)
class Profile:
    """What the planner knows of a table: N, F2 and its ε.

    `load` is the noise of each row against a plain count in which all rows report. `doubt` is
    the standard error of `moment`, and `peak` the largest count, where those are known.
    """

    rows: float
    moment: float
    epsilon: float
    keys: int = 1
    load: float = 1.0
    doubt: float = 0.0
    peak: float = math.inf

    def grown(self, by: float) -> "Profile":
        """With so many times the rows of each key."""
        moment, doubt = self.moment * by**2, self.doubt * by**2
        return replace(self, rows=self.rows * by, moment=moment, doubt=doubt, peak=self.peak * by)


ErrorModel = Callable[[Sequence[Profile]], float]  # the standard error to expect of these tables


def pilot_shape(epsilon: float) -> tuple[int, int]:
    """k and g for the pilot: the g with the least noise, in a small sketch."""
    best = math.exp(epsilon) + 1
    g = min((2**bits for bits in range(1, 11)), key=lambda g: abs(g - best))
    return max(MIN_K, 512 // g), g


def _variance(tables: Sequence[Profile], k: Floats, m: int, g: int) -> Floats:
    """The variance of the mean of the rows, with F2 standing in for the unknown cross moments."""
    energy, own = np.ones_like(k), 0.0
    moments = math.prod(table.moment for table in tables)
    for table in tables:
        odds = math.expm1(table.epsilon)
        spread = k * float(m) ** table.keys * (1 + g / odds) ** 2
        energy = energy * (table.moment + spread * table.rows * table.load)
        if len(tables) == 2:
            own += (g - 2) / odds * table.load * moments / math.sqrt(max(table.moment, 1))
    if m > 1:
        return _grid_variance(tables, k, m, energy, moments)
    return (energy + (moments if len(tables) == 2 else 0)) / (k * (g - 1)) + own


def _grid_variance(
    tables: Sequence[Profile], k: Floats, m: int, energy: Floats, moments: float
) -> Floats:
    names = sum(table.keys for table in tables) / 2
    # Collisions on one key fall as 1/m, however many keys there are.
    variance: Floats = ((energy - moments) / float(m) ** names + 2 * names * moments / m) / k
    return variance


def best_shape(
    tables: Sequence[Profile], k: int | None = None, most_k: int = MAX_PLANNED_CELLS
) -> tuple[int, int]:
    """The k and g, with m = 1, of least variance. A given k is kept."""
    choices = []
    for g in (2**bits for bits in range(1, MAX_SYMBOLS.bit_length())):
        most = MAX_PLANNED_CELLS // g
        if k is not None and k > most and g > 2:
            break
        rows = np.array(
            [k] if k else np.round(np.geomspace(MIN_K, min(most, most_k), 64)), np.float64
        )
        variances = _variance(tables, rows, 1, g)
        choices.append((float(variances.min()), int(rows[variances.argmin()]), g))
    return min(choices)[1:]


def frequency_shape(table: Profile) -> tuple[int, int, float]:
    """k, g and a count's standard error: the least noise, and enough rows to tame collisions.

    Collisions add F2/k to the noise N·c², and each candidate costs k hashes.
    """
    g = pilot_shape(table.epsilon)[1]
    noise = max(table.rows, 1) * table.load * (1 + g / math.expm1(table.epsilon)) ** 2
    k = min(max(math.ceil(4 * table.moment / noise), _LEAST_FREQUENCY_K), MAX_PLANNED_CELLS // g)
    return k, g, math.sqrt((noise + table.moment / k) / (g - 1))


def standard_error(tables: Sequence[Profile], protocol: Protocol | None = None) -> float:
    """The error to expect under `protocol`, or under the best `auto` one."""
    if protocol is None:
        (k, g), m, penalty = best_shape(tables), 1, 1.0
    else:
        k, m, g = protocol.k, protocol.m, protocol.g
        penalty = _MEDIAN_PENALTY if protocol.stage.hadamard else 1.0
    return penalty * math.sqrt(_variance(tables, np.array([float(k)]), m, g)[0])


def probe_shape(epsilon: float) -> tuple[int, int]:
    """k and g that measure F2 best: as few hash rows as leave its estimate near normal."""
    shapes = [(max(math.ceil(_PROBE_TERMS / (2**bits - 1)), 2), 2**bits) for bits in range(1, 11)]
    return min(shapes, key=lambda shape: probe_noise(epsilon, *shape))


def probe_noise(epsilon: float, k: int, g: int) -> float:
    """The standard error of a small F2, in rows, if all the rows report."""
    return (1 + g / math.expm1(epsilon)) ** 2 * math.sqrt(2 * k / (g - 1))


def lookup_variance(spoke: Profile, hub: Profile, m: int, g: int, usual: bool = False) -> float:
    """The spoke's noise and collisions on the hub's keys, and then the noise of the answers.

    A few frequent keys seldom collide, so the `usual` run sees only a part of that variance.
    """
    c, odds, cells = 1 + g / math.expm1(spoke.epsilon), math.expm1(hub.epsilon), m * g
    noise = c**2 * spoke.rows * spoke.load / (g - 1)
    # The commonest key has at most √F2 rows, and the flatter the table the fewer.
    root = math.sqrt(spoke.moment)
    peak = root * min(root / max(spoke.rows, 1), 1) ** 0.25
    own = max(c * math.sqrt(spoke.load) * (g - 2) / (g - 1) - 1, 0) * peak
    collisions = 2 * (spoke.moment + 2 * spoke.doubt) / cells
    if usual:
        keys = math.prod(x.rows**2 * x.load / x.moment for x in (spoke, hub))
        collisions *= min(keys / cells, 1) ** 0.25
    # The levels must span the noise of every cell, so a narrower table has cheaper answers.
    span = 2 * noise * max(2 * math.log(cells) - 5, 1) + peak**2
    answer = 1.1 * span * (odds + 3) / odds**2 + noise * min((8 / odds) ** 0.6, 1)
    return float((noise + own + collisions) * hub.moment + answer * hub.rows * hub.load)


@lru_cache(maxsize=64)
def lookup_shape(spoke: Profile, hub: Profile, m: int | None = None) -> tuple[int, int]:
    """The m and g that lose least, whether the hub's F2 is a standard error lower or higher.

    Of those within 2% of the best, it takes the narrowest table, which is the quickest.
    """
    shapes = [
        (columns, 2**bits)
        for bits in range(1, min(math.ceil(math.log2(math.exp(spoke.epsilon) + 1)), 10) + 1)
        for columns in ([m] if m else (2**more for more in range(max(bits, 10 - bits), 20)))
        if 2**bits <= columns <= MOST_CELLS >> bits
    ]
    shapes = shapes or [(m or 2, 2)]
    hubs = dict.fromkeys([shifted(hub, -1), shifted(hub, 1)])
    variances = np.array([[lookup_variance(spoke, x, *shape) for shape in shapes] for x in hubs])
    variances += 1e-9  # an empty table has none
    losses = (variances / variances.min(axis=1, keepdims=True)).max(axis=0)
    near = np.flatnonzero(losses <= 1.02 * losses.min())
    return shapes[min(near.tolist(), key=lambda index: (math.prod(shapes[index]), losses[index]))]


def _best_variance(spoke: Profile, hub: Profile, m: int | None = None) -> float:
    return lookup_variance(spoke, hub, *lookup_shape(spoke, hub, m))


def shifted(table: Profile, errors: float) -> Profile:
    """With F2 so many standard errors higher, and at least that of unique keys."""
    return replace(table, moment=max(table.moment + errors * table.doubt, table.rows * table.load))


def best_spoke(tables: Sequence[Profile], m: int | None = None) -> int:
    """Which of two tables should publish: the one whose keys repeat more.

    A pilot sees few repeats poorly. The larger table most often has more, so it gets the doubt.
    """
    large, small = sorted(range(2), key=lambda index: -tables[index].rows)
    favour = min(math.log(max(tables[large].rows, 1) / max(tables[small].rows, 1), 4), 1.5)
    one, other = shifted(tables[large], favour), shifted(tables[small], -favour)
    return large if _best_variance(one, other, m) <= _best_variance(other, one, m) else small


def lookup_error(tables: Sequence[Profile]) -> float:
    """The standard error of the best lookup. One table alone is a hub with public spokes."""
    if len(tables) == 1:
        odds = math.expm1(tables[0].epsilon)
        return math.sqrt(tables[0].rows * tables[0].load * (odds + 1)) / odds
    index = best_spoke(tables)
    spoke, hub = tables[index], tables[1 - index]
    return math.sqrt(lookup_variance(spoke, hub, *lookup_shape(spoke, hub), usual=True))


def epsilon_needed(
    tables: Sequence[Profile], epsilon: float, error: float, forecast: ErrorModel = standard_error
) -> float | None:
    """The least ε, to a tenth, with this standard error. Tables keep their shares of it."""

    def enough(trial: float) -> bool:
        scaled = [replace(table, epsilon=table.epsilon / epsilon * trial) for table in tables]
        return forecast(scaled) <= error

    # A forecast can rise where g doubles, so bisection would miss the least.
    trials = (tenths / 10 for tenths in range(1, round(10 * MAX_EPSILON) + 1))
    return next(filter(enough, trials), None)


def growth_needed(
    tables: Sequence[Profile], error: float, forecast: ErrorModel = standard_error
) -> float | None:
    """By what factor every private table must grow, on the same keys, for the same relative error.

    A table may shrink instead, but to no less than a row for each key.
    """
    private = [table for table in tables if table.load]

    def enough(exponent: float) -> bool:
        by = math.exp(exponent)
        grown = [table.grown(by) if table.load else table for table in tables]
        return forecast(grown) <= error * by ** len(private)

    least = math.log(min(max(max(x.rows, 1) / max(x.moment, 1) for x in private), 1))
    if enough(least):
        return math.exp(least)
    most = math.log(_MOST_GROWTH)
    return math.exp(bisect(enough, least, most, steps=12)) if enough(most) else None


@dataclass(frozen=True)
class Plan:
    """A protocol, and what to expect if the answer is about `assumed_size`.

    It may stand wherever a protocol does.

    `margin` is half the interval's width, and `relative_error` is that as a share of the answer.
    `epsilon_needed` and `rows_needed` each reach `wanted_error` alone; None means that none does.
    A plan for frequencies has `count_error`, the standard error of a rare key's count. A plan
    for a lookup has `spoke`, the position of the table that should report in round 1.
    """

    protocol: Protocol
    confidence: float
    assumed_size: float | None = None
    margin: float | None = None
    relative_error: float | None = None
    wanted_error: float | None = None
    epsilon_needed: float | None = None
    rows_needed: tuple[int, ...] | None = None
    count_error: float | None = None
    warnings: tuple[str, ...] = ()
    spoke: int | None = None

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"protocol": self.protocol.summary()}


def profile(sketch: Sketch) -> Profile:
    """What a sketch tells the planner of its table, if all rows were to report."""
    kind = sketch.kind
    return Profile(
        sketch.rows, second_moment(sketch), kind.epsilon, len(kind.keys), kind.measure.load
    )
