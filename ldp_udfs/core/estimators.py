"""Counts, sums and averages over a join, from its tables' sketches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ldp_udfs.core.blanks import live_rows
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.intervals import Interval, bisect
from ldp_udfs.core.products import RowEstimates, multiply, self_pairs
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.spectrum import Spectrum, spectrum


@dataclass(frozen=True)
class Estimate:
    """An answer, and the parts it was made from. `blind` means that a table sent no report.

    `excess` is how far blanks that nobody counted may have lifted a self-join.
    """

    interval: Interval
    parts: dict[str, Interval] = field(default_factory=dict)
    blind: bool = False
    excess: int = 0


def _ratio(
    total: RowEstimates, count: RowEstimates, protocol: Protocol, confidence: float
) -> Interval:
    """total/count in [0, 1]. The interval holds each r for which total − r·count may be 0."""

    def excess(ratio: float) -> Interval:
        return total.blend(1, count, -ratio).summary(protocol, confidence)

    below = count.summary(protocol, confidence)
    centre = total.summary(protocol, confidence).centre / below.centre if below.centre > 0 else 0.5
    mean = float(total.values.mean()) / below.mean if below.mean > 0 else 0.5
    if below.low <= 0:
        return Interval(centre, 0, 1, mean)
    low = 0 if excess(0).low <= 0 else bisect(lambda ratio: excess(ratio).low <= 0, 0, 1)
    high = 1 if excess(1).high >= 0 else bisect(lambda ratio: excess(ratio).high >= 0, 1, 0)
    inside = min(max(centre, 0), 1)
    return Interval(centre, min(low, inside), max(high, inside), mean)


def _sum_or_average(summed: Sketch, others: list[Spectrum], confidence: float) -> Estimate:
    protocol, measure = summed.kind.protocol, summed.kind.measure
    assert measure.bounds is not None
    low, width = measure.bounds[0], measure.bounds[1] - measure.bounds[0]
    groups = [
        multiply([spectrum(summed, i), *others], protocol.m) for i in range(summed.kind.groups)
    ]
    # With LO = 0 there is no count group, and none is needed.
    scaled, count = groups[0], groups[-1]
    total = scaled.blend(width, count, low).summary(protocol, confidence)
    if measure.name == "sum":
        return Estimate(total)
    ratio = _ratio(scaled, count, protocol, confidence)
    average = Interval(
        *(low + width * x for x in (ratio.centre, ratio.low, ratio.high, ratio.mean))
    )
    return Estimate(average, {"sum": total, "count": count.summary(protocol, confidence)})


def cross_product(sketches: Sequence[Sketch]) -> float:
    """The most joined rows that the public counts allow."""
    return math.prod(float(sketch.rows) * sketch.kind.measure.max_rows for sketch in sketches)


def _unseen(sketches: Sequence[Sketch], least: int) -> Estimate | None:
    """All that can be said when a table has rows but (nearly) no reports."""
    if min(x.group(i).sum() for x in sketches for i in range(x.kind.groups)) >= least:
        return None
    most = cross_product(sketches)
    measures = [sketch.kind.measure for sketch in sketches if sketch.kind.measure.bounds]
    low, high = (measures and measures[0].bounds) or (0.0, 1.0)
    if measures and measures[0].name == "avg":
        return Estimate(Interval((low + high) / 2, low, high, (low + high) / 2), blind=True)
    return Estimate(Interval(0, min(low, 0) * most, max(high, 0) * most, 0), blind=most > 0)


def join(sketches: Sequence[Sketch], confidence: float) -> Estimate:
    """The join of tables whose noise is independent. Each key name is in two of the sketches."""
    protocol = sketches[0].kind.protocol
    summed = [sketch for sketch in sketches if sketch.kind.measure.bounds]
    if len(summed) > 1:
        raise InputError("Only one sketch may hold a sum. Make the others without --sum or --avg.")
    if unseen := _unseen(sketches, least=1):
        return unseen
    if summed:
        others = [spectrum(sketch) for sketch in sketches if sketch is not summed[0]]
        return _sum_or_average(summed[0], others, confidence)
    groups = [
        multiply([spectrum(sketch, group) for sketch in sketches], protocol.m)
        for group in range(sketches[0].kind.groups)
    ]
    return _add_groups([rows.summary(protocol, confidence) for rows in groups])


def _add_groups(groups: Sequence[Interval]) -> Estimate:
    """Algorithm 3's last line, where there are two groups."""
    if len(groups) == 1:
        return Estimate(groups[0])
    return Estimate(groups[0] + groups[1], {"low": groups[0], "high": groups[1]})


def self_join(sketch: Sketch, confidence: float) -> Estimate:
    """A table's join with itself from one sketch.

    Each of the N rows matches itself unless it is blank. Unless a pilot counted the blanks,
    all N are counted, and the interval reaches N further down.
    """
    kind, rows = sketch.kind, sketch.rows
    if kind.measure.name != "count" or kind.measure.unit is not None:
        raise InputError(
            "A sketch of sums or of persons cannot be joined with itself. Make a second sketch "
            "of the table, and give each half of ε with --epsilon."
        )
    if unseen := _unseen([sketch, sketch], least=2):
        return unseen
    groups = [self_pairs(sketch, i).summary(kind.protocol, confidence) for i in range(kind.groups)]
    estimate = _add_groups(groups)
    pairs = estimate.interval
    if live := live_rows(sketch, confidence):
        return replace(estimate, interval=pairs + live)
    whole = Interval(pairs.centre + rows, pairs.low, pairs.high + rows, pairs.mean + rows)
    return replace(estimate, interval=whole, excess=rows)


def second_moment(sketch: Sketch, group: int = 0) -> float:
    """F2 of what the clients encode, for planning: at least N, and half its own noise."""
    rows = float(sketch.rows) * sketch.kind.measure.max_rows
    if _unseen([sketch], least=2):
        return rows
    parts = [
        self_pairs(sketch, i) for i in ((0, 1) if sketch.kind.protocol.phase == 2 else [group])
    ]
    measured = sum(float(part.values.mean()) for part in parts) + rows
    noise = math.sqrt(sum(part.floor.noise for part in parts) / sketch.kind.protocol.k)
    return max(measured, rows, noise / 2)


def theorem_5_bound(left: Sketch, right: Sketch) -> tuple[float, float]:
    """Theorem 5: a bound on the median's error, and the chance that it is exceeded."""
    protocol = left.kind.protocol
    sides = [side.rows + (protocol.k * side.kind.c**2 - 1) / 2 for side in (left, right)]
    return 4 / math.sqrt(protocol.m) * sides[0] * sides[1], math.exp(-protocol.k / 4)
