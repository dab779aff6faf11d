"""What the sum of many locally private reports gives away, which is far less than one report.

Feldman, McMillan and Talwar, "Hiding among the clones" (arXiv 2012.12803), reduce the shuffled
reports of any ε₀-private randomiser to one pair of distributions. Each other report is a clone with
the chance e^−ε₀, and a fair coin puts it on one of two sides. The unit's own report is on its true
side with the odds e^ε₀. This computes that pair's δ. A sum follows from the shuffled reports.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ldp_udfs.core.epsilon import MAX_EPSILON
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.intervals import Floats

LEAST_DELTA = 1e-18
_REACH = 12, 60  # standard deviations, and a number more: a binomial has under 10^−30 beyond them
_BUCKETS = 256
_STEPS = 10_000  # of a central ε, in each 1


def _binomial(trials: int, chance: float) -> tuple[int, Floats]:
    """Its first likely value, and the chances from there on."""
    mean = trials * chance
    reach = _REACH[0] * math.sqrt(mean * (1 - chance)) + _REACH[1]
    first = max(int(mean - reach), 0)
    values = np.arange(first, min(int(mean + reach), trials), dtype=np.float64)
    logs = np.r_[0, np.cumsum(np.log((trials - values) / (values + 1) * chance / (1 - chance)))]
    chances = np.exp(logs - logs.max())
    return first, chances / chances.sum()


@lru_cache(maxsize=2)
def _pair(local: float, reports: int) -> tuple[Floats, Floats]:
    """More clones only hide more, so each bucket of their numbers is taken at its least."""
    first, chances = _binomial(reports - 1, math.exp(-local))
    step, own, same, moved = -(-len(chances) // _BUCKETS), 1 / (1 + math.exp(-local)), [], []
    for start in range(0, len(chances), step):
        sides = _binomial(first + start, 0.5)[1] * chances[start : start + step].sum()
        same.append(np.r_[sides, 0])
        moved.append(np.r_[0, sides])
    one, other = np.concatenate(same), np.concatenate(moved)
    return own * one + (1 - own) * other, own * other + (1 - own) * one


def holds(local: float, reports: int, epsilon: float, delta: float) -> bool:
    """Whether the sum of so many reports, each with the `local` ε, is (ε, δ)-private."""
    if epsilon >= local:
        return True
    one, other = _pair(local, max(reports, 1))
    return bool((one - math.exp(epsilon) * other).clip(0).sum() <= delta * (1 - 1e-6))


def amplified(local: float, reports: int, delta: float) -> float:
    """The least central ε, rounded up."""
    steps = range(math.ceil(local * _STEPS))
    least = bisect_left(steps, True, key=lambda x: holds(local, reports, x / _STEPS, delta))
    return min(least / _STEPS, local)


def check_delta(delta: object) -> None:
    if not isinstance(delta, float) or not LEAST_DELTA <= delta < 1:
        raise InputError(f"δ must lie between {LEAST_DELTA:g} and 1, such as 1e-6, not {delta!r}.")


@dataclass(frozen=True)
class Central:
    """The (ε, δ) that a sketch of at least so many `reports` has against its reader."""

    epsilon: float
    delta: float
    reports: int

    def __post_init__(self) -> None:
        check_delta(self.delta)
        if not (
            0 < self.epsilon <= MAX_EPSILON
            and type(self.reports) is int
            and 0 < self.reports < 2**40
        ):
            raise InputError("A central ε lies above 0 and up to 20, and needs up to 2^40 reports.")

    def most_local(self) -> float:
        """The largest local ε that keeps to it, in hundredths."""
        steps = range(1, int(MAX_EPSILON * 100) + 1)
        fitting = bisect_left(steps, True, key=lambda x: not self.allows(x / 100, self.reports))
        return max(fitting / 100, self.epsilon)

    def allows(self, local: float, reports: int) -> bool:
        return holds(local, reports, self.epsilon, self.delta)

    def fewest(self, local: float) -> "Central":
        """With the fewest reports that this local ε needs, which `reports` must be enough for."""
        if not self.allows(local, self.reports):
            raise InputError(
                f"{self.reports:,} reports at ε = {local:g} do not give a central ε of "
                f"{self.epsilon:g}. Leave out --epsilon, so that the plan picks it."
            )
        fewest = bisect_left(range(1, self.reports), True, key=lambda x: self.allows(local, x)) + 1
        return Central(self.epsilon, self.delta, fewest)
