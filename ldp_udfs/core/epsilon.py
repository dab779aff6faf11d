"""From ε to the integers that decide a report. Every rounding goes toward more privacy."""

import math
import numbers
from decimal import Context, Decimal
from fractions import Fraction
from functools import lru_cache

from ldp_udfs.core.errors import InputError

MAX_EPSILON = 20.0
WEAK_EPSILON = 10.0


def checked_epsilon(epsilon: object) -> float:
    """`epsilon` as a float, if it is a usable privacy budget."""
    if isinstance(epsilon, bool) or not isinstance(epsilon, numbers.Real):
        raise InputError("ε must be a number above 0 and at most 20, such as --epsilon 4.")
    if not 0 < float(epsilon) <= MAX_EPSILON:
        raise InputError(f"ε must be above 0 and at most 20, not {epsilon}. Try --epsilon 4.")
    return float(epsilon)


@lru_cache(maxsize=256)
def keep_threshold(epsilon: float, g: int) -> int:
    """The chance out of 2^32 that a client keeps its symbol: ⌊2^32·(e^ε − 1)/(e^ε + g − 1)⌋.

    A float could round up and overspend ε, so this works from a lower bound on e^ε.
    """
    context = Context(prec=60)
    odds = Fraction(context.next_minus(context.exp(Decimal(epsilon))))
    threshold = math.floor(2**32 * (odds - 1) / (odds + g - 1))
    if threshold < 1:
        raise InputError(f"ε = {epsilon:g} is too small to carry any signal. Use a larger ε.")
    return threshold


def share(epsilon: float, roles: int) -> float:
    """An equal part of ε for each role. The parts never add up to more than ε."""
    epsilon = float(epsilon)
    part = epsilon / roles
    return part if Fraction(part) * roles <= Fraction(epsilon) else math.nextafter(part, 0)


def weak_epsilon_warnings(epsilon: float) -> list[str]:
    if epsilon <= WEAK_EPSILON:
        return []
    return [
        f"ε = {epsilon:g} gives little protection: a report can be {math.exp(epsilon):,.0f} times "
        "likelier under one key than under another. Values from 1 to 8 are usual."
    ]
