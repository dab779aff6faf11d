"""What follows from the sizes of lists of distinct keys: their union and their match rates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ldp_udfs.core.intervals import Interval
from ldp_udfs.core.measure import Measure
from ldp_udfs.methods.result import Result, clipped


def as_count(interval: Interval, most: float = 1e300) -> dict[str, float]:
    return clipped(interval, "count", Measure(), most)


def as_union(interval: Interval, sizes: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """It is at least as large as each list."""
    union = as_count(interval)
    for end in ("estimate", "low"):
        union[end] = max(union[end], *(size[end] for size in sizes))
    return union | {"high": max(union["high"], union["estimate"])}


def with_sizes(result: Result, sizes: Mapping[str, Interval]) -> Result:
    """Add some tables' numbers of distinct keys, and their union if they are the whole join.

    With groups the keys in none are left out of the overlap, and so no union follows.
    """
    listed: list[dict[str, Any]] = [
        {"table": x, **as_count(sizes[x])} for x in result.tables if x in sizes
    ]
    result = replace(result, details=result.details | {"sizes": listed}) if listed else result
    if result.groups or not len(listed) == len(result.tables) == 2:
        return result
    both = result.unclipped
    margin = max(result.high - both, both - result.low)
    raw = [(x["mean_of_rows"], x["high"] - x["mean_of_rows"]) for x in listed]
    either = raw[0][0] + raw[1][0] - both
    union = as_union(Interval.around(either, math.hypot(margin, raw[0][1], raw[1][1])), listed)
    rates = []
    for each, (size, doubt) in zip(listed, raw, strict=True):
        rate, spread = both / max(size, 1), math.inf
        if size > doubt:
            spread = math.hypot(margin, rate * doubt) / (size - doubt)
        rates.append({"table": each["table"], **as_count(Interval.around(rate, spread), 1)})
    # No more keys can be in both lists than in the smaller.
    estimate, low = (min(getattr(result, x), *(y[x] for y in listed)) for x in ("estimate", "low"))
    high = max(min(result.high, *(size + 3 * doubt for size, doubt in raw)), estimate)
    shared = {"estimate": estimate, "low": low, "high": high, "mean_of_rows": both}
    details = result.details | {"union": union, "match_rates": rates}
    details["at_least"] = [{"lists": 1} | union, {"lists": 2} | shared]
    details["pairs"] = [{"tables": list(result.tables)} | shared]
    return replace(result, estimate=estimate, low=low, high=high, details=details)
