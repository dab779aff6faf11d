"""From each group's estimate to its row in the result."""

import math
from typing import Any

import numpy as np

from ldp_udfs.core.estimators import Estimate
from ldp_udfs.core.intervals import Interval
from ldp_udfs.methods.base import Estimates
from ldp_udfs.methods.groups import Groups


def _adding_up(found: Interval, total: float) -> Interval:
    """The total is often known better than the groups' sum, so they share the gap by variance."""
    variances = np.square((widths := found.high - found.low) / (widths.max() or 1))
    shift = (total - found.centre.sum()) * variances / (variances.sum() or 1)
    return found.map(lambda figures: figures + shift)


def group_rows(found: Estimates, wide: Estimates, groups: Groups) -> tuple[dict[str, Any], ...]:
    """A count or a sum is not clipped at zero, which would inflate the groups' total.

    The intervals are those of `wide`, which allow for what was cut.
    """
    assert found.groups is not None and wide.groups is not None
    below = found.groups.interval.low - wide.groups.interval.low
    above = wide.groups.interval.high - found.groups.interval.high
    each, measure = found.groups, found.measure
    if not measure.averaged:
        each = Estimate(_adding_up(each.interval, found.total.interval.centre))
    judged, interval = each.judged, each.interval
    size = np.abs(judged.centre) if measure.is_signed else judged.centre
    swamped = judged.high - judged.low > np.maximum(size, 0)
    if measure.averaged:
        swamped |= size <= 0
    shown = interval.map(lambda x: x.clip(*measure.averaged or (-math.inf, math.inf)) + 0.0)
    figures = {"estimate": shown.centre, "low": shown.low - below, "high": shown.high + above}
    figures |= {"swamped": swamped, "unclipped": interval.centre}
    listed = {name: values.tolist() for name, values in figures.items()}
    return tuple(
        labels | {name: values[number] for name, values in listed.items()}
        for number, labels, _ in groups
    )
