"""Round 2 of a lookup with GROUP BY: what the hub's rows are asked, and each group's sum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ldp_udfs.core import grouped
from ldp_udfs.core.cells import cells_of
from ldp_udfs.core.estimators import Estimate, cross_product
from ldp_udfs.core.grouped import Channel, Moments
from ldp_udfs.core.intervals import Bands, Floats, Interval, normal_margin
from ldp_udfs.core.keys import BLANK
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.mechanism import Asker, Block, Encoder, Question
from ldp_udfs.core.published import Published
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.sketch import Cells, Kind, Sketch
from ldp_udfs.methods.groups import Sorter
from ldp_udfs.methods.lookup_rounds import (
    Guess,
    Totals,
    in_second_lane,
    probe_kind,
    probe_of,
    spread_of,
    table_of,
    values_of,
)

_PROBE_RATE = 0.05
_LEAST_TERMS, _MOST_TERMS, _MOST_PROBED = 16, 1024, 2**20


@dataclass(frozen=True)
class _Question:
    channel: Channel
    measure: Measure

    @property
    def answers(self) -> int:
        return self.channel.answers

    @property
    def cells(self) -> int:
        return self.channel.cells

    def _weights(self, block: Block) -> Floats:
        assert block.shares is not None
        values = values_of(self.measure, block)
        weights: Floats = (
            block.shares * (block.keys[0] != BLANK) * (1 if values is None else values)
        )
        return weights


@dataclass(frozen=True)
class _Value(_Question):
    """What a row adds to its group. Only an average has two lanes here."""

    table: Published

    def ask(self, block: Block, noise: Noise) -> tuple[Cells, Cells]:
        assert block.groups is not None
        table, cells = self.table, cells_of(block.keys[0], self.table.seed, self.table.cells)
        second = in_second_lane(block, None, noise) if self.channel.lanes == 2 else None
        if second is not None and len(table.scales) == 2:
            cells += second * table.cells
        values = table.tables.take(cells) * self._weights(block)
        return self.channel.ask(block.groups, values, second, noise)


@dataclass(frozen=True)
class _Moment(_Question):
    """For each group's F2: the row's weight, with its key's sign, in one of the group's `terms`."""

    terms: int
    seed: int

    def ask(self, block: Block, noise: Noise) -> tuple[Cells, Cells]:
        assert block.groups is not None
        terms, signs = np.divmod(cells_of(block.keys[0], self.seed, 2 * self.terms), 2)
        values = np.abs(self._weights(block)) * (1 - 2 * signs)
        return self.channel.ask(block.groups * self.terms + terms, values, None, noise)


@dataclass(frozen=True)
class GroupedHub(Asker):
    """Most rows give their value. With a private spoke, a few serve the intervals instead."""

    value: _Value
    moment: _Moment | None

    @classmethod
    def of(cls, kind: Kind, sorter: Sorter, guess: Guess) -> "GroupedHub":
        table, measure, within = table_of(kind), kind.measure, sorter.size // sorter.parts
        values, shares = guess.values(*spread_of(table, guess))
        if measure.name == "sum" and measure.lanes == 2:
            values, shares = grouped.mirrored(values, shares)
        lanes = max(1 + (measure.name == "avg"), len(table.scales))
        channel = Channel.chosen(kind.epsilon, sorter.parts, within, lanes, values, shares)
        if not table.spoke or sorter.size == 1:
            return cls(kind, _Value(channel, measure, table), None)
        # Terms cost little noise while the answers are fewer than e^ε.
        terms = min(max(math.exp(kind.epsilon) / within / 2, 2 * _LEAST_TERMS), _MOST_TERMS)
        terms = 2 ** int(math.log2(max(min(terms, _MOST_PROBED / sorter.size), _LEAST_TERMS)))
        signs = np.array([-1.0, 1.0]), np.ones(2)
        probe = Channel.chosen(kind.epsilon, sorter.parts, within * terms, 1, *signs)
        moment = _Moment(probe, measure, terms, table.seed)
        return cls(kind, _Value(channel, measure, table), moment)

    @cached_property
    def probe(self) -> Encoder:
        return probe_of(self)

    @property
    def questions(self) -> list[tuple[Question, float]]:
        if self.moment is None:
            return [(self.value, 1)]
        return [(self.value, 1 - _PROBE_RATE), (self.moment, _PROBE_RATE)]


@dataclass(frozen=True, eq=False, repr=False)
class GroupedSketch(Sketch):
    """The counts of a `hub`'s reports, in the order of its cells. No file holds one."""

    hub: GroupedHub | None = None

    def __post_init__(self) -> None:
        """Its kind does not give its shape."""


class GroupTotals(Totals):
    """The total as `Totals` gives it, and with it each group's share."""

    def __init__(self, sketch: GroupedSketch, confidence: float) -> None:
        assert sketch.hub is not None
        self._sketch, self._table, self._confidence = sketch, table_of(sketch.kind), confidence
        self._hub, self._channel = sketch.hub, sketch.hub.value.channel
        ends = np.cumsum([question.cells for question, _ in sketch.hub.questions])
        self._counts, *self._moments, probed = np.split(sketch.counts, ends)
        self._probe = Sketch(probe_kind(sketch.kind), probed, sketch.rows, frozenset())
        self._levels = np.array(self._channel.levels, np.float64)

    @cached_property
    def _slack(self) -> tuple[Floats, float]:
        bounds, farthest = self._rounding(self._levels)
        return bounds[self._levels != 0], farthest

    @cached_property
    def _total(self) -> Moments:
        return self._channel.total(self._counts, self._slack[0])

    @cached_property
    def _groups(self) -> Moments:
        return self._channel.sums(self._counts, self._slack[0])

    @property
    def _reports(self) -> int:
        return int(self._total.reports[0])

    @cached_property
    def _norms(self) -> Floats:
        """Each group's √F2, on the high side. None is above the whole hub's."""
        question, rows = self._hub.moment, self._sketch.rows
        if question is None or (reports := int(self._moments[0].sum())) < 2:
            return np.array([self._norm])
        channel, terms, each = question.channel, question.terms, rows / reports
        sums = channel.sums(self._moments[0], channel.worth)
        squares = channel.squares(self._moments[0]).reshape(-1, terms) * each**2
        own = np.minimum(sums.second.reshape(-1, terms).sum(axis=1) * each, rows)
        moment = ((sums.centre.reshape(-1, terms) * each) ** 2 - squares).sum(axis=1) + own
        seen, single = np.maximum(moment, 0), each / channel.kept
        # The noise in its terms, their few number, the rows that it happened to keep, and one pair.
        variance = 2 * ((squares + seen[:, None] / terms) ** 2).sum(axis=1)
        error = np.sqrt(variance + 4 * single * seen**1.5 + 4 * single**4)
        high = np.maximum(moment + error, np.maximum(error / 2, own))
        norms: Floats = np.minimum(np.sqrt(high) * self._sketch.kind.measure.reach, self._norm)
        return norms

    def _bands(self, whole: bool, lanes: Sequence[Any], errors: Sequence[Any], jump: Any) -> Bands:
        """`Totals._sum`, of the `whole` hub or of each group."""
        sketch, channel, table = self._sketch, self._channel, self._table
        measure, moments = sketch.kind.measure, self._total if whole else self._groups
        reports = self._reports if whole else int(self._counts.sum())
        worth = np.array(np.broadcast_arrays(*lanes[: channel.lanes]), np.float64)
        worth = worth.reshape(channel.lanes, -1)
        size = np.abs(worth).max(axis=0)  # kept apart, so that no square overflows
        worth, signed = worth / np.where(size, size, 1), channel.width > 1 and not whole
        each = size * measure.reach * sketch.rows / reports
        centre = each * (worth * moments.centre).sum(axis=0)
        spread, hidden = (worth**2 * moments.second).sum(axis=0), float(np.abs(self._levels).max())
        if not signed:
            spread = np.maximum(spread - (worth * moments.first).sum(axis=0) ** 2 / reports, 0)
            if measure.max_rows == 1 and channel.lanes == 1:
                bounds, farthest = self._slack
                left_out = (1 - reports / sketch.rows) * spread
                spread = np.minimum(spread, moments.rounding[0] + left_out)
                if reports == sketch.rows:
                    hidden = min(math.sqrt(bounds.max()), reports * farthest)
        deviation = each * np.sqrt(channel.noise(moments, worth, signed) + spread)
        norms = np.zeros(1) if not table.spoke else np.array([self._norm]) if whole else self._norms
        for part in [*(norms * x for x in errors), centre / table.cells**0.5 * bool(table.spoke)]:
            deviation = np.hypot(deviation, part)
        apart = np.ptp(np.multiply.outer(worth, self._levels[[0, -1]]), axis=(0, 2))
        rare = each * np.maximum(apart / channel.kept / 2.6, hidden)
        rare = math.log(2 / (1 - self._confidence)) * np.hypot(rare, jump * norms / 2)
        return grouped.around(centre, np.hypot(normal_margin(self._confidence) * deviation, rare))

    def _sum(self, lanes: Sequence[Any], errors: Sequence[Any], jump: Any) -> Interval:
        return self._bands(True, lanes, errors, jump).sole()

    def estimate(self) -> Estimate:
        found, channel = super().estimate(), self._channel
        if not self._reports or not self._table.reports:
            whole, same = found.interval, np.ones(channel.parts * channel.groups)
            count = Bands(0 * same, 0 * same, cross_product(self._sides) * same)
            ends = whole.centre * same, whole.low * same, whole.high * same
            return replace(found, groups=Bands(*ends, count if self._averaged else None))
        if bounds := self._averaged:
            groups = grouped.averages(lambda *x: self._bands(False, *self._mix(*x)), bounds)
            return replace(found, groups=groups)
        return replace(found, groups=self._bands(False, *self._plain))


def totals_of(sketch: Sketch, confidence: float) -> Totals:
    if isinstance(sketch, GroupedSketch):
        return GroupTotals(sketch, confidence)
    return Totals(sketch, confidence)
