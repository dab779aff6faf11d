"""From the estimates of k independent hash rows to one estimate with an interval."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Numbers = Any  # one float, or an array with one for each group

FEW_REPORTS = 256
_FULL_ROW = 8  # reports in a hash row, from which the median of the rows is near their mean


@dataclass(frozen=True)
class Interval:
    """An unclipped estimate with its bounds. `mean` is the hash rows' mean, which is unbiased."""

    centre: Numbers
    low: Numbers
    high: Numbers
    mean: Numbers

    @classmethod
    def around(cls, centre: Numbers, margin: Numbers) -> "Interval":
        return cls(centre, centre - margin, centre + margin, centre)

    def __add__(self, other: "Interval") -> "Interval":
        """The sum of two independent estimates: the margins add in squares."""
        centre = self.centre + other.centre
        below = np.hypot(self.centre - self.low, other.centre - other.low)
        above = np.hypot(self.high - self.centre, other.high - other.centre)
        return Interval(centre, centre - below, centre + above, self.mean + other.mean)

    def map(self, change: Callable[[Numbers], Numbers]) -> "Interval":
        return Interval(*map(change, vars(self).values()))


def bisect(
    passes: Callable[[float], bool], failing: float, passing: float, steps: int = 60
) -> float:
    """The point between `failing` and `passing` at which `passes` starts to hold."""
    for _ in range(steps):
        middle = (failing + passing) / 2
        failing, passing = (failing, middle) if passes(middle) else (middle, passing)
    return passing


def normal_margin(confidence: float) -> float:
    return -NormalDist().inv_cdf((1 - confidence) / 2)


@lru_cache(maxsize=64)
def student_margin(confidence: float, freedom: int) -> float:
    """The t with P(|T| ≤ t) = confidence. SciPy has it too, but is a large thing to install."""
    if freedom > 1000:
        z = normal_margin(confidence)
        return z + (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)

    def covered(angle: float) -> float:
        # The finite series in θ = atan(t/√ν).
        odd, cosine = freedom % 2, math.cos(angle)
        term, total = cosine if odd else 1.0, 0.0
        for power in range(odd, freedom - 1, 2):
            total += term
            term *= cosine * cosine * (power + 1) / (power + 2)
        total *= math.sin(angle)
        return (angle + total) * 2 / math.pi if odd else total

    angle = bisect(lambda angle: covered(angle) >= confidence, 0, math.pi / 2)
    return math.sqrt(freedom) * math.tan(angle)


def binomial_chances(trials: int, chance: float) -> Floats:
    """P(X = 0), …, P(X = trials)."""
    wins = np.arange(trials + 1)
    ways = np.concatenate([[0], np.cumsum(np.log((trials - wins[:-1]) / wins[1:]))])
    chances: Floats = np.exp(ways + wins * math.log(chance) + (trials - wins) * math.log1p(-chance))
    return chances


def _order_statistics(rows: Floats, confidence: float) -> tuple[float, float] | None:
    """The tightest pair of sorted rows around the median, if k rows can give this confidence."""
    misses = 2 * np.cumsum(binomial_chances(len(rows), 0.5))
    depth = int(np.searchsorted(misses, 1 - confidence, side="right"))
    ordered = np.sort(rows)
    return (float(ordered[depth - 1]), float(ordered[-depth])) if depth else None


@dataclass(frozen=True)
class Floor:
    """What the spread of the hash rows may fail to show.

    A hash row's variance is at least `noise`, plus `per_row` for each row of the join, whose
    reports may or may not meet in one hash row. Rows that left no trace put the answer t times
    `below` or `above` from the estimate with a chance of e^−t. `reports` is the fewest that any
    table sent.
    """

    noise: float = 0
    per_row: float = 0
    below: float = 0
    above: float = 0
    reports: float = math.inf

    def scaled(self, weight: float) -> "Floor":
        below, above = (self.below, self.above) if weight >= 0 else (self.above, self.below)
        size = abs(weight)
        per_row = max(weight, 0) * self.per_row
        return Floor(size**2 * self.noise, per_row, size * below, size * above, self.reports)

    def __add__(self, other: "Floor") -> "Floor":
        return Floor(
            self.noise + other.noise,
            max(self.per_row, other.per_row),
            max(self.below, other.below),
            max(self.above, other.above),
            min(self.reports, other.reports),
        )

    def bounds(self, centre: float, k: int, confidence: float) -> tuple[float, float]:
        """The roots of (J − centre)² = z²·(noise + J·per_row)/k."""
        weight = normal_margin(confidence) ** 2 / k
        shift = weight * self.per_row / 2
        margin = math.sqrt(weight * (self.noise + max(centre, 0) * self.per_row) + shift**2)
        return centre + shift - margin, centre + shift + margin


def summarise(rows: Floats, floor: Floor, by_median: bool, confidence: float) -> Interval:
    """Student's t around the mean, or order statistics around the median.

    With very few reports, most rows are exactly 0 and show no spread. So the interval is never
    narrower than the `floor`. The median then misses the answer, so the mean's interval is added.
    """
    k, mean = len(rows), float(rows.mean())
    centre = float(np.median(rows)) if by_median else mean
    ordered = _order_statistics(rows, confidence) if by_median else None
    sparse = floor.reports < _FULL_ROW * k
    ends = [*floor.bounds(centre, k, confidence), *(ordered or ())]
    if ordered is None or sparse:
        margin = student_margin(confidence, k - 1) * float(rows.std(ddof=1)) / math.sqrt(k)
        ends += [mean - margin, mean + margin]
    if sparse:
        ends += floor.bounds(mean, k, confidence)
    # Among many reports, the spread already shows what a few missing ones would add.
    widen: Callable[[float, float], float] = math.hypot if floor.reports < FEW_REPORTS else max
    surprise = math.log(2 / (1 - confidence))
    below = widen(centre - min(ends), surprise * floor.below)
    above = widen(max(ends) - centre, surprise * floor.above)
    return Interval(centre, centre - below, centre + above, mean)
