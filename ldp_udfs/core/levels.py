"""Round 2 of a lookup: the levels to which a row rounds its value, and the sum of the answers.

More levels round less, but each is one more false answer that any row may give.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.published import MOST_LEVELS

_CANDIDATES = 64  # of each sort
_PRICES = np.geomspace(0.5, 1e6, 43)


def _candidates(values: Floats, shares: Floats) -> Floats:
    """The ends, an even grid, the quantiles, and the values that weigh most."""
    low, high = min(values[0], 0), max(values[-1], 0)
    ranks = np.searchsorted(np.cumsum(shares), np.linspace(0, 1, _CANDIDATES))
    weighty = np.argsort(-shares * values**2)[:_CANDIDATES]
    chosen = values.take(np.r_[ranks, weighty], mode="clip")
    return np.unique(np.round(np.r_[0, np.linspace(low, high, _CANDIDATES), chosen]))


def choose(values: Floats, shares: Floats, epsilon: float, lanes: int = 1) -> tuple[int, ...]:
    """The levels of least variance, if these shares of the rows have these whole values.

    Any levels give an unbiased sum, so the shares need only be a guess. The values are sorted.
    """
    points, shares = _candidates(values, shares / shares.sum()), shares / shares.sum()
    if len(points) < 2:
        return 0, 1
    below = np.searchsorted(values, points)
    mass, first, second = (np.r_[0, np.cumsum(shares * values**power)] for power in range(3))
    m0, m1, m2 = (x[below] - x[below, None] for x in (mass, first, second))
    # [a, b]: the variance of rounding the values between two points to those two.
    rounding = np.maximum((points + points[:, None]) * m1 - np.outer(points, points) * m0 - m2, 0)
    odds, mean, square = math.expm1(epsilon), first[-1], second[-1]
    # To first order a level costs its false answers. So the best ones are a shortest path, which
    # is found at several prices for a level, and then judged exactly.
    costs = np.outer(points**2 - 2 * points * mean + square, _PRICES * lanes / odds)
    totals, parents = costs.copy(), np.zeros(costs.shape, np.intp)
    for end in range(1, len(points)):
        ways = totals[:end] + rounding[:end, end, None]
        parents[end] = ways.argmin(axis=0)
        totals[end] += ways.min(axis=0)
    paths: set[tuple[int, ...]] = {(0, len(points) - 1)}
    for links in parents.T.tolist():
        path = [len(points) - 1]
        while path[-1]:
            path.append(links[path[-1]])
        paths |= {tuple(path[::-1])} if len(path) <= MOST_LEVELS else set()

    def variance(path: Sequence[int]) -> float:
        levels, kept = points[list(path)], odds / (odds + lanes * len(path))
        rounded, false = square + rounding[path[:-1], path[1:]].sum(), (1 - kept) * levels.mean()
        spread = kept * rounded + (1 - kept) * (levels**2).mean() - 2 * kept * mean * false
        return float((spread - false**2) / kept**2 - square)

    return tuple(int(points[index]) for index in min(sorted(paths), key=variance))


def slack(levels: Floats, values: Floats | None) -> tuple[Floats, float]:
    """Bounds on the rounding of rows that have some of `values`, or with None any.

    The first is a variance for each level, whose mean over the rounded rows is at least theirs.
    The second is the farthest that a value lies from a level.
    """
    gaps, bounds = np.diff(levels), np.zeros(len(levels))
    # The level that is farther from 0, and so has fewer rows, answers for each gap.
    outer = np.arange(len(gaps)) + (levels[1:] + levels[:-1] > 0)
    if values is None:
        np.maximum.at(bounds, outer, gaps**2)
        return bounds, float(gaps.max()) / 2
    values = values[~np.isin(values, levels)]
    gap = np.searchsorted(levels, values) - 1
    away = np.abs(values - levels[outer[gap]])
    np.maximum.at(bounds, outer[gap], away * gaps[gap])
    return bounds, float(np.minimum(away, gaps[gap] - away).max(initial=0))


@dataclass(frozen=True)
class Moments:
    """What a hub's answers say of the rows behind each of some sums. Arrays are [lane, sum].

    `centre` estimates the sum of the rows' levels without bias. `first` and `second` add up their
    likely levels and those levels' squares, and `rounding` bounds the variance of reaching them.
    Each of `reports` rows keeps its answer with the chance `kept`, and gives each level of each
    lane falsely with the chance `false`. In a `signed` sum, each row's level has a random sign.
    """

    centre: Floats
    first: Floats
    second: Floats
    rounding: Floats
    reports: Floats
    kept: float
    false: float
    signed: bool = False

    @classmethod
    def of(cls, counts: NDArray[np.int64], levels: Floats, slack: Floats, kept: float) -> "Moments":
        """Of one sum, from how often each answer came, as [lane, level]."""
        reports, false = counts.sum(), (1 - kept) / counts.size
        true = (counts[:, None] - false * reports) / kept
        likely = np.maximum(true, 0)
        likely *= reports / (likely.sum() or 1)
        sums = true @ levels, likely @ levels, likely @ levels**2, likely @ slack
        return cls(*sums, np.array([reports], np.float64), kept, false)

    def noise(self, levels: Floats, lanes: Floats) -> Floats:
        """The variance that false answers add, if a unit of each lane is worth so much."""
        kept, second = self.kept, (lanes**2 * self.second).sum(axis=0)
        spread = self.false * float(levels @ levels) * (lanes**2).sum(axis=0)
        variance: Floats = kept * (1 - kept) * second + self.reports * spread
        if not self.signed:
            mean = self.false * float(levels.sum()) * lanes.sum(axis=0)
            first = (lanes * self.first).sum(axis=0)
            variance = variance - 2 * kept * mean * first - self.reports * mean**2
        return np.maximum(variance, 0) / kept**2
