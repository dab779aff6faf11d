"""Counts, sums, averages and the cosine, from the product of the tables' spectra."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import contract
from ldp_udfs.core.intervals import (
    FEW_REPORTS,
    Floats,
    Floor,
    Interval,
    Numbers,
    normal_margin,
    summarise,
)
from ldp_udfs.core.measure import Measure, Side, joint_measure
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.public import PublicTable
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.spectrum import Spectrum, public_spectra, spectrum, weight

_LEAST_REPORTS = 8  # times c². With fewer, the interval would be about as wide as the table


@dataclass(frozen=True)
class RowEstimates:
    """Each hash row's estimate, and the doubt that their spread may not show."""

    values: Floats
    floor: Floor

    def blend(self, weight: float, other: "RowEstimates", other_weight: float) -> "RowEstimates":
        values = weight * self.values + other_weight * other.values
        return RowEstimates(values, self.floor.scaled(weight) + other.floor.scaled(other_weight))

    def summary(self, protocol: Protocol, confidence: float) -> Interval:
        return summarise(self.values, self.floor, protocol.stage.hadamard, confidence)


_Tensor = tuple[list[str], Floats]


def _contract_row(spectra: Sequence[Spectrum], j: int, m: int) -> float:
    def join(left: _Tensor, right: _Tensor, on: list[str], by: list[str]) -> _Tensor:
        axes = [[names.index(key) for key in on] for names, _ in (left, right)]
        product = np.tensordot(left[1], right[1], (axes[0], axes[1])) / m ** len(on)
        return [key for key in left[0] + right[0] if key in by], product

    tensors = [(list(x.keys), x.values[j].reshape((m,) * len(x.keys))) for x in spectra]
    return float(contract([(frozenset(tensor[0]), tensor) for tensor in tensors], join)[1])


def _others(values: Sequence[float]) -> list[float]:
    """For each place, the product of all the other values."""
    return [math.prod([*values[:i], *values[i + 1 :]]) for i in range(len(values))]


def _floor(spectra: Sequence[Spectrum], noise: float, per_row: float = 0) -> Floor:
    reports = min(part.reports for part in spectra)
    # One row joins at most the other table's commonest key, or else, by Cauchy–Schwarz, the
    # product of the other tables' √F2.
    sizes = [min(x.norm, x.peak) if len(spectra) == 2 else x.norm for x in spectra]
    pairs = list(zip(spectra, _others(sizes), strict=True))
    if per_row and len(spectra) > 2 and reports < FEW_REPORTS:
        # The reports of any two tables, and not only of all, may or may not meet in a hash row.
        per_row = math.prod(x.norm + x.per_row for x in spectra) - math.prod(sizes)
        per_row = max(per_row - sum(x.per_row * joined for x, joined in pairs), 0)
    return Floor(noise, per_row, 0, max(x.rarity * joined for x, joined in pairs), reports)


def multiply(spectra: Sequence[Spectrum], m: int) -> RowEstimates:
    """One estimate for each hash row, of the join that the spectra's key names describe."""
    if m == 1 or len({name for part in spectra for name in part.keys}) == 1:
        noise = math.prod(part.noise for part in spectra)
        terms = math.prod((part.values for part in spectra[1:]), start=spectra[0].values)
        per_row = math.prod(part.per_row for part in spectra)
        return RowEstimates(terms.mean(axis=1), _floor(spectra, noise / terms.shape[1], per_row))
    # The grid. By Parseval, contracting the spectra equals contracting the paper's matrices.
    noise = math.prod(part.noise / m ** (len(part.keys) / 2) for part in spectra)
    rows = [_contract_row(spectra, j, m) for j in range(len(spectra[0].values))]
    return RowEstimates(np.array(rows), _floor(spectra, noise))


def self_pairs(sketch: Sketch, group: int) -> RowEstimates:
    """Ordered pairs of different rows with one key. Each report's own square is taken out."""
    part, rows = spectrum(sketch, group), sketch.rows
    # A sample of n holds n(n − 1) of the N(N − 1) pairs, not n² of N².
    scale = part.reports * (rows - 1) / (rows * (part.reports - 1))
    squares = np.full(len(part.values), part.noise)
    if not sketch.kind.protocol.stage.hadamard and sketch.stated_reports is None:
        # Each row's own share leaves the mean as it is, and keeps their sizes out of the spread.
        squares *= sketch.group(group).sum(axis=(1, 2)) * len(squares) / part.reports
    values = ((part.values**2).mean(axis=1) - squares) * scale
    noise = 2 * (part.noise * scale) ** 2 / part.values.shape[1]
    return RowEstimates(values, _floor([part, part], noise, 2 * part.per_row**2))


def _live_rows(sketch: Sketch, confidence: float) -> Interval | None:
    """The rows that are not blank, by Wilson's interval. None if the pilot did not tell."""
    pilot = sketch.pilot
    if pilot is None or not pilot.kind.census:
        return None
    kind, answers = pilot.kind, pilot.group(1)
    reports = int(answers.sum())
    if reports < _LEAST_REPORTS * kind.c**2:
        return None
    marked, weight = int(answers[..., 1].sum()) / reports, normal_margin(confidence) ** 2 / reports
    middle = (marked + weight / 2) / (1 + weight)
    margin = math.sqrt(weight * marked * (1 - marked) + weight**2 / 4) / (1 + weight)
    centre, low, high = (
        sketch.rows * (1 - kind.c * share + (kind.c - 1) / kind.protocol.g)
        for share in (marked, middle + margin, middle - margin)
    )
    return Interval(centre, low, high, centre)


@dataclass(frozen=True)
class Estimate:
    """An answer, and the parts it was made from. `blind` means that a table sent no report.

    `excess` is how far blanks that nobody counted may have lifted a self-join.
    """

    interval: Interval
    parts: dict[str, Interval] = field(default_factory=dict)
    blind: bool = False
    excess: int = 0

    def map(self, change: Callable[[Numbers], Numbers]) -> "Estimate":
        parts = {name: part.map(change) for name, part in self.parts.items()}
        return replace(self, interval=self.interval.map(change), parts=parts)

    def sole(self) -> "Estimate":
        """Of the only group, as floats."""
        return self.map(lambda x: float(np.squeeze(x)))

    @property
    def judged(self) -> Interval:
        """What tells whether noise has swamped it. An average is judged by its count."""
        return self.parts.get("count", self.interval)


def average(
    combined: Callable[[Numbers, Numbers], Interval], bounds: tuple[float, float]
) -> Estimate:
    """From `combined(a, b)`: a times the sum of the values' places, plus b times their count.

    The interval holds each place r for which the sum less r times the count may be 0.
    """
    total, count = combined(1, 0), combined(0, 1)

    def ratio(above: Numbers, below: Numbers) -> Numbers:
        return np.where(below > 0, above / np.where(below > 0, below, 1), 0.5)

    def edge(start: float, is_outside: Callable[[Interval], Numbers]) -> Numbers:
        outer, inner = np.full_like(centre, start), np.full_like(centre, 1 - start)
        moves = (count.low > 0) & is_outside(combined(1, -outer))
        for _ in range(40 if np.any(moves) else 0):
            outside = is_outside(combined(1, -(middle := (outer + inner) / 2)))
            outer, inner = np.where(outside, middle, outer), np.where(outside, inner, middle)
        return np.where(moves, outer, start)

    centre, least, width = ratio(total.centre, count.centre), bounds[0], bounds[1] - bounds[0]
    low = np.minimum(edge(0, lambda x: x.low > 0), centre.clip(0, 1))
    high = np.maximum(edge(1, lambda x: x.high < 0), centre.clip(0, 1))
    places = Interval(centre, low, high, ratio(total.mean, count.mean))
    parts = {"sum": combined(width, least), "count": count}
    return Estimate(places.map(lambda x: least + width * x), parts)


def _sum_or_average(
    tables: Sequence[Sequence[Spectrum]],
    measures: Sequence[Measure],
    protocol: Protocol,
    confidence: float,
) -> Estimate:
    """A table with values has the spectrum of their places, and then that of its count."""
    products = [multiply(parts, protocol.m) for parts in product(*tables)]
    if bounds := joint_measure(measures).averaged:

        def combined(a: float, b: float) -> Interval:
            return products[0].blend(a, products[1], b).summary(protocol, confidence)

        return average(combined, bounds).sole()
    # With LO = 0 there is no count, and none is needed.
    ends = (measure.bounds or (0, 1) for measure in measures)
    worths = [(high - low, low)[: len(x)] for (low, high), x in zip(ends, tables, strict=True)]
    total = RowEstimates(np.zeros(1), Floor())
    for rows, worth in zip(products, product(*worths), strict=True):
        total = total.blend(1, rows, math.prod(worth))
    return Estimate(total.summary(protocol, confidence))


def cross_product(sides: Sequence[Side]) -> float:
    """The most joined rows that the public counts allow."""
    return math.prod(float(side.rows) * side.measure.reach for side in sides)


def unseen(sides: Sequence[Side]) -> Estimate:
    """All that can be said when a table has (nearly) no reports."""
    most, measure = cross_product(sides), joint_measure(side.measure for side in sides)
    low, high = measure.bounds or (0.0, 1.0)
    if measure.averaged:
        return Estimate(Interval((low + high) / 2, low, high, (low + high) / 2), blind=True)
    return Estimate(Interval(0, min(low, 0) * most, max(high, 0) * most, 0), blind=most > 0)


def fewest_reports(*sketches: Sketch) -> int:
    return min(x.reports_in(i) for x in sketches for i in range(x.kind.groups))


def join(
    sketches: Sequence[Sketch], confidence: float, public: Sequence[PublicTable] = ()
) -> Estimate:
    """The join of tables whose noise is independent. Each key name is in two of the tables."""
    protocol, sides = (
        sketches[0].kind.protocol,
        [x.side for x in sketches] + [x.side for x in public],
    )
    measures = [side.measure for side in sides]
    measure = joint_measure(measures)
    if not fewest_reports(*sketches):
        return unseen(sides)
    tables = [[spectrum(x, group) for group in range(x.kind.groups)] for x in sketches]
    tables += [public_spectra(table, protocol) for table in public]
    if measure.bounds:
        return _sum_or_average(tables, measures, protocol, confidence)
    groups = [multiply(parts, protocol.m) for parts in zip(*tables, strict=True)]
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
    if fewest_reports(sketch) < 2:
        return unseen([sketch.side] * 2)
    groups = [self_pairs(sketch, i).summary(kind.protocol, confidence) for i in range(kind.groups)]
    estimate = _add_groups(groups)
    pairs = estimate.interval
    if live := _live_rows(sketch, confidence):
        return replace(estimate, interval=pairs + live)
    whole = Interval(pairs.centre + rows, pairs.low, pairs.high + rows, pairs.mean + rows)
    return replace(estimate, interval=whole, excess=rows)


def second_moment(sketch: Sketch, group: int = 0) -> float:
    """F2 of what the clients encode, for planning: at least N, and half its own noise."""
    rows = float(sketch.rows) * sketch.kind.measure.reach
    if fewest_reports(sketch) < 2:
        return rows
    groups = (0, 1) if sketch.kind.protocol.stage.by_frequency else (group,)
    parts = [self_pairs(sketch, each) for each in groups]
    measured = sum(float(part.values.mean()) for part in parts) + rows
    noise = math.sqrt(sum(part.floor.noise for part in parts) / sketch.kind.protocol.k)
    return max(measured, rows, noise / 2)


def probed_moment(probe: Sketch) -> tuple[float, float]:
    """F2 from a probe, without bias but for the rows' own squares, and its standard error."""
    kind, reports = probe.kind, probe.reports
    own = probe.rows * kind.measure.reach**2
    if reports < 2:
        return own, own * probe.rows
    pairs, k = self_pairs(probe, 0), kind.protocol.k
    moment, each = float(pairs.values.mean()) + own, weight(probe, reports)
    seen = max(moment, 0)
    # The spread of its few terms, of the rows that it happened to keep, and of a single pair.
    terms = (math.sqrt(pairs.floor.noise) + seen * math.sqrt(2 / (kind.protocol.g - 1))) / k**0.5
    return moment, math.hypot(terms, 2 * math.sqrt(each) * seen**0.75, 2 * k * each**2)


def cosine(left: Sketch, right: Sketch, confidence: float) -> Interval | None:
    """The cosine, within [0, 1]. None if either F2 cannot be told from zero."""
    sides, protocol = (left, right), left.kind.protocol
    if protocol.round or any(
        side.kind.measure != Measure() or side.kind.groups > 1 for side in sides
    ):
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
