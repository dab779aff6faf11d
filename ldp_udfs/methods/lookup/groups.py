"""Round 2 of a lookup with GROUP BY: what the hub's rows are asked."""

import math
from dataclasses import dataclass

import numpy as np

from ldp_udfs.core import grouped
from ldp_udfs.core.grouped import Channel
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.mechanism import HubQuestion
from ldp_udfs.core.projection import GroupIndex
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Rows
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.tally import Cells
from ldp_udfs.methods.lookup.encoders import Hub, table_of
from ldp_udfs.methods.lookup.publishing import Guess, spread_of

_PROBE_RATE = 0.05
_LEAST_TERMS, _MOST_TERMS, _MOST_PROBED = 16, 1024, 2**20


@dataclass(frozen=True)
class GroupQuestion:
    """What a row adds to its group. Only an average has two lanes here."""

    hub: Hub
    channel: Channel

    @property
    def answers(self) -> int:
        return self.channel.answers

    @property
    def size(self) -> int:
        return self.channel.size

    def _amounts(self, rows: Rows) -> Floats:
        assert rows.weights is not None
        shares = self.hub.kind.measure.shares(rows.values)
        amounts: Floats = rows.weights * rows.live * (1 if shares is None else shares)
        return amounts

    def ask(self, rows: Rows, noise: Noise) -> tuple[Cells, Cells]:
        assert rows.group is not None
        cells, second = self.hub.entries(rows, self.channel.lanes, noise)
        values = table_of(self.hub.kind).tables.take(cells) * self._amounts(rows)
        return self.channel.ask(rows.group, values, second, noise)


@dataclass(frozen=True)
class MomentQuestion(GroupQuestion):
    """For each group's F2: the row's weight, with its key's sign, in one of the group's `terms`."""

    terms: int

    def ask(self, rows: Rows, noise: Noise) -> tuple[Cells, Cells]:
        assert rows.group is not None
        terms, signs = np.divmod(self.hub.cells(rows, 2 * self.terms), 2)
        values = np.abs(self._amounts(rows)) * (1 - 2 * signs)
        return self.channel.ask(rows.group * self.terms + terms, values, None, noise)


@dataclass(frozen=True)
class GroupedHub(Hub):
    """Most rows give their value. With a private spoke, a few serve the intervals instead."""

    value: GroupQuestion
    moment: MomentQuestion | None

    @classmethod
    def of(cls, hub: Hub, groups: GroupIndex, guess: Guess) -> "GroupedHub":
        kind, within = hub.kind, groups.size // groups.parts
        table, measure = table_of(kind), kind.measure
        values, shares = guess.values(*spread_of(table, guess))
        if measure.name == "sum" and measure.lanes == 2:
            values, shares = grouped.mirrored(values, shares)
        lanes = 2 if measure.averaged else len(table.scales)
        channel = Channel.chosen(kind.epsilon, groups.parts, within, lanes, values, shares)
        moment = None
        if table.spoke and groups.size > 1:
            # Terms cost little noise while the answers are fewer than e^ε.
            terms = min(max(math.exp(kind.epsilon) / within / 2, 2 * _LEAST_TERMS), _MOST_TERMS)
            terms = 2 ** int(math.log2(max(min(terms, _MOST_PROBED / groups.size), _LEAST_TERMS)))
            signs = np.array([-1.0, 1.0]), np.ones(2)
            probe = Channel.chosen(kind.epsilon, groups.parts, within * terms, 1, *signs)
            moment = MomentQuestion(hub, probe, terms)
        return cls(kind, GroupQuestion(hub, channel), moment, reads=hub.reads)

    def positions(self, rows: Rows) -> None:
        return None

    @property
    def questions(self) -> list[tuple[HubQuestion, float]]:
        if self.moment is None:
            return [(self.value, 1)]
        return [(self.value, 1 - _PROBE_RATE), (self.moment, _PROBE_RATE)]


@dataclass(frozen=True, eq=False, repr=False)
class GroupedSketch(Sketch):
    """The counts of a `hub`'s reports, in the order of its cells. No file holds one."""

    hub: GroupedHub | None = None

    def __post_init__(self) -> None:
        """Its kind does not give its shape."""
