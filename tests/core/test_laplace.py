"""The real generator against the exact distribution. Each check fails by chance below `CHANCE`."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from ldp_udfs.core.holder import centred_norm, exact_dot
from ldp_udfs.core.laplace import Laplace
from ldp_udfs.core.randomness import Noise
from tests.checks import assert_follows


def check(draws, scale):
    """In bins out to where a hundred draws are still expected, and the tails beyond."""
    law = stats.dlaplace(1 / scale)
    far = max(scale * math.log(len(draws) / 200) // 1 - 1, 0)
    zero = [-1, 0] * (scale < 100)  # its own bin, where that is not empty
    edges = np.unique(np.r_[np.linspace(-far - 1, far, 40).round(), zero])
    chances = np.diff(np.r_[0, law.cdf(edges), 1])
    bins = np.searchsorted(edges, draws.astype(np.float64))
    assert_follows(np.bincount(bins, minlength=len(chances)), chances)


@pytest.mark.parametrize(
    ("reach", "epsilon"), [(1, 0.05), (1, 0.95), (1, 4), (3 * 2**16, 0.7), (2**44, 0.3), (2**90, 1)]
)
def test_the_sampler_follows_the_distribution_and_no_other(reach, epsilon):
    draws = Laplace.hiding(reach, Fraction(epsilon)).draw(
        Noise(), 60_000 if reach > 2**31 else 10**6
    )
    check(draws, reach / epsilon)
    for wrong in (0.7, 1.3):
        with pytest.raises(AssertionError):
            check(draws, reach / epsilon / wrong)


def test_large_noise_fills_its_lowest_bits():
    """Noise from floats would leave those of an exact total in the clear."""
    draws = Laplace.hiding(2**90, Fraction(1)).draw(Noise(), 20_000)
    assert_follows(np.bincount((draws % 16).astype(int)), np.full(16, 1 / 16))


def test_the_tail_is_not_cut_off():
    class Stubborn(Noise):
        """At this scale the tail is all there is. The first draw's coin succeeds 1,000 times."""

        turns = 0

        def octets(self, count):
            self.turns += 1
            return np.array([0 if self.turns <= 1000 else 255, 255][:count], np.uint8)

    assert Laplace(Fraction(1, 3)).draw(Stubborn(), 1)[0] == 1000


@pytest.mark.parametrize(("last", "expected"), [(-1, 1), (1, 0)])
def test_a_tie_is_decided_by_the_exact_digits_of_the_chance(last, expected):
    """The bytes spell e^−3 to twenty places, and then differ from it by one."""
    series = sum(Fraction((-3) ** n, math.factorial(n)) for n in range(100))
    digits = iter((math.floor(series * 256**20) + last).to_bytes(20, "big"))

    class Spelled(Noise):
        def octets(self, count):
            return np.array([next(digits, 255), 255][:count], np.uint8)

    assert Laplace(Fraction(1, 3)).draw(Spelled(), 1)[0] == expected


@pytest.mark.parametrize("epsilon", [1e-6, 0.1, 1 / 3, 1, 19.99])
@pytest.mark.parametrize("reach", [1, 7, 2**47])
def test_the_scale_is_rounded_toward_more_noise(reach, epsilon):
    exact = reach / Fraction(epsilon)
    assert exact <= Laplace.hiding(reach, Fraction(epsilon)).scale <= exact * (1 + 1e-4)


@pytest.mark.parametrize("epsilon", [0.1, 1, 3, 6])
def test_what_describes_the_noise(epsilon):
    law, reference = Laplace.hiding(1, Fraction(epsilon)), stats.dlaplace(epsilon)
    assert law.variance == pytest.approx(reference.var(), rel=1e-4)
    assert law.margin(0.95) == reference.ppf(0.975)


def test_products_and_norms_are_exact():
    rng = np.random.default_rng(1)
    for bits in (1, 20, 21, 40, 50):
        a, b = rng.integers(-(2**bits), 2**bits + 1, (2, 1000))
        assert exact_dot(a, b) == a.astype(object) @ b.astype(object)
        squares = Fraction(exact_dot(a, a)) - Fraction(int(a.sum()) ** 2, 1000)
        assert centred_norm(a) ** 2 <= squares < (centred_norm(a) + 1) ** 2
    full = np.full(2**22, -(2**40))
    assert exact_dot(full, full) == 2**102
