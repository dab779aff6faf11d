"""Widening intervals by what the caps and bounds cut, so that they hold the uncapped answer."""

from dataclasses import replace
from typing import Any

import numpy as np

from ldp_udfs.core.estimators import Estimate
from ldp_udfs.core.intervals import Interval, Numbers
from ldp_udfs.core.measure import Side
from ldp_udfs.methods.base import Estimates
from ldp_udfs.methods.guarantee import unit_words

_UNEVEN = 1.25  # a group of heavy units loses more than its share


def _stretched(interval: Interval, below: Numbers, above: Numbers) -> Interval:
    return replace(interval, low=interval.low - below, high=interval.high + above)


def _size(interval: Interval) -> Numbers:
    return np.maximum(np.abs(interval.low), np.abs(interval.high))


def _sum(interval: Interval, total: Interval, side: Side, found: Estimates) -> Interval:
    """A count or a sum, or its groups. The rows that were cut are taken to join like the rest."""
    assert side.cut is not None
    cut, whole = side.cut, np.abs(interval.centre).sum()
    above, below = cut.above + cut.clamped_above, cut.below + cut.clamped_below
    others = [x.measure for x in found.sides if x is not side] + [x.measure for x in found.public]
    if signed := any(measure.is_signed for measure in others):
        below = above = below + above
    if others:
        # Beside values of both signs, the answer says nothing of this table's net total.
        share = _size(interval) / max(cut.kept if signed else abs(cut.net), side.measure.cap)
    else:
        share = 1.0 if interval is total else np.minimum(_size(interval) / (whole or 1), 1)
    share *= 1 if interval is total else _UNEVEN
    return _stretched(interval, below * share, above * share)


def _average(estimate: Estimate, side: Side) -> Estimate:
    """Rows that the cap cut are taken to average between zero and twice the rest."""
    assert side.cut is not None
    cut, interval = side.cut, estimate.interval
    kept = max(cut.kept, side.measure.cap)
    shift = _size(interval) * cut.above / (kept + cut.above)
    below, above = shift + cut.clamped_below / kept, shift + cut.clamped_above / kept
    parts = dict(estimate.parts)
    if count := parts.get("count"):
        more = _size(count) * cut.above / kept
        parts["count"] = _stretched(count, 0, more)
        if "sum" in parts:
            extra, rows = more * _size(interval), _size(parts["count"])
            parts["sum"] = _stretched(parts["sum"], below * rows, above * rows + extra)
    return replace(estimate, interval=_stretched(interval, below, above), parts=parts)


def widened(found: Estimates) -> Estimates:
    for side in (side for side in found.sides if side.cut):
        total, groups = found.total, found.groups
        if found.measure.averaged:
            total, groups = _average(total, side), groups and _average(groups, side)
        else:
            whole = total.interval
            total = replace(total, interval=_sum(whole, whole, side, found))
            groups = groups and Estimate(_sum(groups.interval, whole, side, found))
        found = replace(found, total=total, groups=groups)
    return found


def cap_facts(side: Side, label: str) -> dict[str, Any] | None:
    """As JSON values. `cut` is the share of the table's load, or None if nobody looked."""
    measure, cut = side.measure, side.cut
    if not (cut or measure.unit or (measure.bounds and not measure.borrowed)):
        return None
    share = None
    if cut:
        lost = cut.capped if measure.averaged else cut.capped + cut.clamped
        share = lost / (cut.kept + lost) if lost else 0.0
    chosen = bool(cut and cut.chosen)
    return {
        "table": label,
        "unit": unit_words(measure),
        "cap": measure.cap,
        "chosen": chosen,
        "cut": share,
    }
