"""From each group's estimate to its row in the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ldp_udfs.core.estimators import Estimate
from ldp_udfs.core.intervals import Bands, Interval
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.spectrum import Exact
from ldp_udfs.methods.base import Wishes
from ldp_udfs.methods.groups import Groups
from ldp_udfs.methods.result import TOO_SMALL, Result

_Again = Callable[[Sequence[Exact]], Estimate]


def _apart(groups: Groups, wishes: Wishes, again: _Again, measure: Measure) -> Bands:
    """Where the groups are those of public tables among the sketches, each is a join of its own."""
    assert wishes.exact_in is not None
    low, high = measure.bounds if measure.bounds and measure.name == "avg" else (0, 0)
    empty = Estimate(Interval((low + high) / 2, low, high, 0), {"count": Interval(0, 0, 0, 0)})
    ends = np.empty((2, 3, groups.size))
    for number, _, keys in groups:
        tables = wishes.exact_in(keys)
        found = again(tables) if all(len(x.weights[0]) for x in tables) else empty
        for row, x in zip(ends, (found.interval, found.parts.get("count")), strict=True):
            row[:, number] = (x.centre, x.low, x.high) if x else (0, 0, math.inf)
    count = Bands(*ends[1]) if measure.name == "avg" else None
    return replace(Bands(*ends[0]), count=count)


def _adding_up(found: Bands, total: float) -> Bands:
    """The total is often known better than the groups' sum, so they share the gap by variance."""
    variances = np.square((widths := found.high - found.low) / (widths.max() or 1))
    shift = (total - found.centre.sum()) * variances / (variances.sum() or 1)
    return Bands(found.centre + shift, found.low + shift, found.high + shift)


def with_groups(
    result: Result, total: Estimate, wishes: Wishes, again: _Again, measure: Measure
) -> Result:
    """Add any groups. A count or a sum is not clipped at zero, which would inflate their total.

    `again` joins the same sketches to other public rows. An average is judged by its count.
    """
    if (groups := wishes.groups) is None:
        return result
    found = total.groups or _apart(groups, wishes, again, measure)
    least, most = -math.inf, math.inf
    if measure.bounds and measure.name == "avg":
        least, most = measure.bounds
    else:
        found = _adding_up(found, total.interval.centre)
    signed = measure.name == "sum" and measure.bounds is not None and measure.bounds[0] < 0
    judged = found.count or found
    size = np.abs(judged.centre) if signed else judged.centre
    swamped = judged.high - judged.low > np.maximum(size, 0)
    swamped |= (size <= 0) & bool(found.count)
    ends = {"estimate": found.centre, "low": found.low, "high": found.high}
    figures = {name: (x.clip(least, most) + 0.0).tolist() for name, x in ends.items()}
    figures |= {"swamped": swamped.tolist(), "unclipped": found.centre.tolist()}
    table = tuple(
        labels | {name: values[number] for name, values in figures.items()}
        for number, labels, _ in groups
    )
    warnings = [
        f"{TOO_SMALL} for ε = {result.epsilon:g} in {swamped.sum():,} of {groups.size:,} groups, "
        f"which are marked: the interval{' of the joined rows' * bool(found.count)} is wider than "
        "the estimate. Such a group may be empty. Fewer groups or a larger ε would help"
        + ", and so would --noise holder, which trusts each table's holder"
        * (result.noise == "rows")
        + ". Each try spends ε again."
    ] * bool(swamped.any())
    return replace(result, by=groups.titles, groups=table, warnings=(*result.warnings, *warnings))
