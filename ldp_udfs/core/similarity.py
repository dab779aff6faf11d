"""The cosine similarity of two tables' key frequencies: J/√(F2·F2)."""

import math

from ldp_udfs.core.estimators import self_join
from ldp_udfs.core.intervals import Floor, Interval
from ldp_udfs.core.kind import Measure
from ldp_udfs.core.products import RowEstimates, multiply, self_pairs
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.spectrum import spectrum


def cosine(left: Sketch, right: Sketch, confidence: float) -> Interval | None:
    """The cosine, within [0, 1]. None if either F2 cannot be told from zero."""
    sides, protocol = (left, right), left.kind.protocol
    if any(side.kind.measure != Measure() or side.kind.groups > 1 for side in sides):
        return None
    moments = [self_join(side, confidence).interval for side in sides]
    if min(moment.low for moment in moments) <= 0:
        return None
    if left == right:
        return Interval(1, 1, 1, 1)
    scale = math.sqrt(moments[0].centre * moments[1].centre)
    joined = multiply([spectrum(side) for side in sides], protocol.m)
    centre = joined.summary(protocol, confidence).centre / scale
    # The three estimates share their hashes and reports, so linearise the ratio row by row.
    rows = joined.values / scale
    for side, moment in zip(sides, moments, strict=True):
        rows -= centre / 2 * ((self_pairs(side, 0).values + side.rows) / moment.centre - 1)
    linear = RowEstimates(rows, Floor(joined.floor.noise / scale**2)).summary(protocol, confidence)
    # A line understates how far a smaller divisor lifts a ratio, and blanks may inflate each F2.
    doubt = scale / math.sqrt(moments[0].low * moments[1].low)
    pairs = zip(sides, moments, strict=True)
    blanks = math.prod(math.sqrt(x.centre / (x.centre - side.rows)) for side, x in pairs)
    low = centre - (linear.centre - linear.low)
    high = (centre + (linear.high - linear.centre) * doubt) * blanks
    centre, low, high = (min(max(value, 0.0), 1.0) for value in (centre, low, high))
    return Interval(centre, low, high, linear.mean)
