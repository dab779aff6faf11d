"""Reading a hub's answers as sums with intervals. Without GROUP BY there is one sum."""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ldp_udfs.core import estimators, levels
from ldp_udfs.core.epsilon import keep_threshold
from ldp_udfs.core.estimators import Estimate, probed_moment
from ldp_udfs.core.intervals import Floats, Interval, Numbers, normal_margin
from ldp_udfs.core.levels import Moments
from ldp_udfs.core.measure import Side, joint_measure
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.methods.lookup.encoders import probe_kind, table_of
from ldp_udfs.methods.lookup.groups import GroupedSketch


class Totals:
    def __init__(self, sketch: Sketch, confidence: float) -> None:
        kind, self._sketch, self._confidence = sketch.kind, sketch, confidence
        self._table = table_of(kind)
        self._hub = sketch.hub if isinstance(sketch, GroupedSketch) else None
        if self._hub:
            points = self._hub.value.channel.levels
            counts, sizes = sketch.counts, [question.size for question, _ in self._hub.questions]
        else:
            points, counts, sizes = self._table.levels, sketch.counts[0].sum(axis=0), [kind.answers]
        self._levels = np.array(points, np.float64)
        self._answers, *self._terms, probed = np.split(counts, np.cumsum(sizes))
        self._probe = Sketch(probe_kind(kind), probed, sketch.rows, frozenset())

    @cached_property
    def moment(self) -> tuple[float, float]:
        """The hub's F2 and its standard error, from its probe and any pilot."""
        rows, pilot = self._sketch.rows, self._sketch.pilot
        probes = [self._probe, *([replace(pilot, rows=rows)] if pilot else [])]
        moments, errors = np.array([probed_moment(probe) for probe in probes]).T
        # Weights that follow the errors would favour the lower of two estimates.
        weights = np.array([probe.reports**2 + 1e-9 for probe in probes])
        weights /= weights.sum()
        return float(weights @ moments), float(np.linalg.norm(weights * errors))

    @cached_property
    def _norm(self) -> float:
        """√F2, on the high side. It is never less than that of unique keys."""
        (moment, error), rows = self.moment, self._sketch.rows
        unique = rows * self._sketch.kind.measure.reach**2
        return math.sqrt(min(max(moment + error, error / 2, unique), unique * rows))

    @cached_property
    def _group_norms(self) -> Floats:
        """Each group's √F2, on the high side. None is above the whole hub's."""
        question, rows = self._hub.moment if self._hub else None, self._sketch.rows
        if question is None or (reports := int(self._terms[0].sum())) < 2:
            return np.array([self._norm])
        channel, terms, each = question.channel, question.terms, rows / reports
        sums = channel.sums(self._terms[0], channel.worth)
        squares = channel.squares(self._terms[0]).reshape(-1, terms) * each**2
        own = np.minimum(sums.second.reshape(-1, terms).sum(axis=1) * each, rows)
        moment = ((sums.centre.reshape(-1, terms) * each) ** 2 - squares).sum(axis=1) + own
        seen, single = np.maximum(moment, 0), each / channel.kept
        # The noise in its terms, their few number, the rows that it happened to keep, and one pair.
        variance = 2 * ((squares + seen[:, None] / terms) ** 2).sum(axis=1)
        error = np.sqrt(variance + 4 * single * seen**1.5 + 4 * single**4)
        high = np.maximum(moment + error, np.maximum(error / 2, own))
        norms: Floats = np.minimum(np.sqrt(high) * self._sketch.kind.measure.reach, self._norm)
        return norms

    @cached_property
    def _slack(self) -> tuple[Floats, float]:
        measure, tables = self._sketch.kind.measure, self._table.tables
        if measure.name == "sum" or measure.weight != 1:
            return levels.slack(self._levels, None)
        present = np.flatnonzero(np.bincount(tables.view(np.uint16).ravel()))
        return levels.slack(self._levels, np.r_[0.0, present.astype(np.int16)])

    def _sums(
        self, moments: Moments, reports: int, norms: Numbers, a: Numbers, b: Numbers
    ) -> Interval:
        """`norms` is the hub's √F2 in each sum. For an average, see `estimators.average`."""
        sketch, points, measure = self._sketch, self._levels, self._sketch.kind.measure
        lanes, errors, jump = self._worth(a, b)
        worth = np.array(np.broadcast_arrays(*lanes[: len(moments.centre)]), np.float64)
        worth = worth.reshape(len(worth), -1)
        size = np.abs(worth).max(axis=0)  # kept apart, so that no square overflows
        worth, each = worth / np.where(size, size, 1), size * measure.reach * sketch.rows / reports
        centre = each * (worth * moments.centre).sum(axis=0)
        # The answers' spread holds the rows' true differences, which are error only where a row
        # was left out, or drew its value.
        spread, hidden = (worth**2 * moments.second).sum(axis=0), float(np.abs(points).max())
        if not moments.signed:
            spread = np.maximum(spread - (worth * moments.first).sum(axis=0) ** 2 / reports, 0)
            if not measure.unit and not self._averaged:
                left_out = (1 - reports / sketch.rows) * spread
                spread = np.minimum(spread, moments.rounding.sum(axis=0) + left_out)
                if self._hub is None or reports == sketch.rows:
                    bounds, farthest = self._slack
                    hidden = min(math.sqrt(bounds.max()), reports * farthest)
        deviation = each * np.sqrt(moments.noise(points, worth) + spread)
        if self._table.spoke:
            for part in [*(norms * error for error in errors), centre / self._table.cells**0.5]:
                deviation = np.hypot(deviation, part)
        # A few rare answers are not normal. Their size bounds what they may have added or hidden.
        apart = np.ptp(np.multiply.outer(worth, points[[0, -1]]), axis=(0, 2))
        rare = each * np.maximum(apart / moments.kept / 2.6, hidden)
        rare = math.log(2 / (1 - self._confidence)) * np.hypot(rare, jump * norms / 2)
        return Interval.around(centre, np.hypot(normal_margin(self._confidence) * deviation, rare))

    def _worth(self, a: Numbers, b: Numbers) -> tuple[list[Numbers], list[Numbers], Numbers]:
        """What a unit of each lane is worth. Then the spoke's errors, and its jump, for one key."""
        first, last = self._table.scales[0], self._table.scales[-1]
        if len(self._table.scales) == 2:
            lanes = [2 * a * first.step, 2 * b * last.step]
            return lanes, [a * first.error, b * last.error], np.hypot(a * first.jump, b * last.jump)
        if self._averaged:
            lanes, size = [a + b, b], np.maximum(abs(a + b), abs(b))
        else:
            size = self._sketch.kind.measure.extreme
            lanes = [size, -size]
        return [x * first.step for x in lanes], [size * first.error], size * first.jump

    @property
    def _sides(self) -> list[Side]:
        return [self._sketch.side, *filter(None, [self._table.spoke])]

    @property
    def _averaged(self) -> tuple[float, float] | None:
        return joint_measure(side.measure for side in self._sides).averaged

    def _estimate(self, moments: Moments, reports: int, norms: Numbers) -> Estimate:
        sums = partial(self._sums, moments, reports, norms)
        if bounds := self._averaged:
            return estimators.average(sums, bounds)
        return Estimate(sums(1, 0))

    def estimates(self) -> tuple[Estimate, Estimate | None]:
        """The total, and any groups."""
        kind, slack, points = self._sketch.kind, self._slack[0], self._levels
        channel = self._hub.value.channel if self._hub else None
        if channel:
            whole = channel.total(self._answers, slack := slack[points != 0])
        else:
            kept = keep_threshold(kind.epsilon, kind.answers) / 2**32
            whole = Moments.of(self._answers.reshape(kind.lanes, -1), points, slack, kept)
        if not (reports := int(whole.reports[0])) or not self._table.reports:
            unseen = estimators.unseen(self._sides)
            count = {"count": Interval(0, 0, estimators.cross_product(self._sides), 0)}
            each = replace(unseen, parts=count if self._averaged else {})
            return unseen, each.map(
                partial(np.full, channel.parts * channel.groups)
            ) if channel else None
        total = self._estimate(whole, reports, self._norm).sole()
        if channel is None:
            return total, None
        groups = channel.sums(self._answers, slack)
        return total, self._estimate(groups, int(self._answers.sum()), self._group_norms)
