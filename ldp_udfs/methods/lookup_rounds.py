"""The arithmetic of a lookup: what each round's rows encode, the table between, and the sum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core import estimators, levels
from ldp_udfs.core.cells import CellCounts, symbols_of
from ldp_udfs.core.errors import naming_memory
from ldp_udfs.core.estimators import Estimate, fewest_reports, probed_moment
from ldp_udfs.core.hashing import row_seeds
from ldp_udfs.core.intervals import Floats, Interval, normal_margin
from ldp_udfs.core.keys import BLANK
from ldp_udfs.core.measure import Measure, Side
from ldp_udfs.core.mechanism import Answerer, Block, Encoder, Mask, Symbols
from ldp_udfs.core.protocol import keep_threshold
from ldp_udfs.core.published import MOST_CELLS, TOP, Published, Scale
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.sketch import Cells, Kind, Sketch

_FRACTION = 26  # bits of a value's place between two levels
_SPREAD = np.linspace(0, 1, 17)


def _extreme(measure: Measure) -> float:
    """The bound that is farther from 0. It is 1 unless values are summed."""
    return max(measure.bounds, key=abs) if measure.bounds and measure.name == "sum" else 1.0


def values_of(measure: Measure, block: Block) -> Floats | None:
    """Each summed value as a share of `_extreme`, from −1 to 1."""
    if measure.name != "sum" or not measure.bounds or block.weights is None:
        return None
    low, high = (bound / _extreme(measure) for bound in measure.bounds)
    return low + block.weights * (high - low)


def _times(one: Floats | None, other: Floats | None) -> Floats | None:
    return other if one is None else one if other is None else one * other


@dataclass(frozen=True)
class Probe(Encoder):
    """A row counts by the size of its value, so that F2 is that of the weights on each key.

    With a `cell_seed`, each hash row reads the key's cell as one column of round 1 would. Hashing
    the cell anew would add N²/cells to F2, for the keys that share one.
    """

    measure: Measure
    cell_seed: int | None = None

    def encode(self, block: Block, cells: Cells, noise: Noise) -> tuple[Symbols, Mask]:
        values = values_of(self.measure, block)
        shares = _times(block.shares, None if values is None else np.abs(values))
        if self.cell_seed is None:
            return super().encode(Block(block.keys, None, shares), cells, noise)
        protocol, keys = self.kind.protocol, block.keys[0]
        m, g, speaks = MOST_CELLS // protocol.g, protocol.g, keys != BLANK
        if shares is not None:
            speaks &= noise.coins(shares)
        columns = (row_seeds(protocol.seed, "", protocol.k) % np.uint64(m)).astype(np.intp)
        own = block.cells_of(self.cell_seed, MOST_CELLS)
        return symbols_of(own, columns.take(cells // np.uint32(g)), m, g), speaks


class Spoke(Encoder):
    """Round 1. The second group counts for an average, or sums the values of the other sign."""

    def encode(self, block: Block, cells: Cells, noise: Noise) -> tuple[Symbols, Mask]:
        protocol, measure, keys = self.kind.protocol, self.kind.measure, block.keys[0]
        m, g, chances = protocol.m, protocol.g, values_of(measure, block)
        if chances is not None and measure.lanes == 2:
            chances = np.where(self.in_second_group(cells), -chances, chances)
        elif chances is None and block.weights is not None:
            chances = np.where(self.in_second_group(cells), 1, block.weights)
        speaks = keys != BLANK
        if (chances := _times(chances, block.shares)) is not None:
            speaks &= noise.coins(chances)
        columns = (cells >> np.uint32(g.bit_length() - 1)).astype(np.intp)
        columns &= m - 1
        return symbols_of(block.cells_of(protocol.seed, m * g), columns, m, g), speaks


def table_of(kind: Kind) -> Published:
    assert kind.protocol.table is not None
    return kind.protocol.table


def probe_kind(hub: Kind) -> Kind:
    return hub.probe(hub.protocol.k, hub.protocol.g, hub.protocol.seed)


def probe_of(hub: Encoder) -> Probe:
    return Probe(
        probe_kind(hub.kind), hub.kind.measure, table_of(hub.kind).seed if hub.grain else None
    )


def in_second_lane(block: Block, values: Floats | None, noise: Noise) -> Mask:
    if values is not None:
        return values < 0
    return ~noise.coins(np.full(len(block), 0.5) if block.weights is None else block.weights)


class Hub(Answerer):
    """Round 2: a row's entry times its weights, rounded at random to a level.

    The second lane holds the values of the other sign, or an average's rest up to its upper bound.
    If the spoke holds the average, a fair coin picks the lane, and with it the table.
    """

    @cached_property
    def probe(self) -> Encoder:
        return probe_of(self)

    def _place(self, values: Floats) -> Cells:
        """Among the levels, in fixed point."""
        points = table_of(self.kind).levels
        places: Floats = np.interp(values, points, np.arange(len(points)) * 2.0**_FRACTION)
        return places.astype(np.uint32)

    @cached_property
    def _places(self) -> Cells:
        """Of every entry, and then of a blank."""
        every = self._place(np.arange(2**16).astype(np.int16).astype(np.float64))
        entries = table_of(self.kind).tables.view(np.uint16).ravel()
        return np.concatenate([every.take(entries), every[:1]])

    def answer(self, block: Block, noise: Noise) -> Cells:
        kind, table, keys = self.kind, table_of(self.kind), block.keys[0]
        values = values_of(kind.measure, block)
        second = in_second_lane(block, values, noise) if kind.lanes == 2 else None
        cells = block.cells_of(table.seed, table.cells) if table.spoke else np.zeros(1, np.intp)
        if second is not None and len(table.scales) == 2:
            cells += second * table.cells
        shares = _times(block.shares, None if values is None else np.abs(values))
        if shares is None:
            np.putmask(cells, keys == BLANK, len(self._places) - 1)
            answers: Cells = self._places.take(cells, mode="clip")
        else:
            answers = self._place(table.tables.take(cells) * shares * (keys != BLANK))
        answers += noise.words(len(block)) >> np.uint32(32 - _FRACTION)
        answers >>= np.uint32(_FRACTION)
        if second is not None:
            answers += second * np.uint32(len(table.levels))
        return answers


@dataclass(frozen=True)
class Guess:
    """What the levels are chosen for. A wrong guess costs accuracy alone.

    `likeness` is the share of the hub's rows that are spread over the keys as the spoke's are, and
    `shares` a sample of what public tables multiply them by.
    """

    epsilon: float
    measure: Measure = Measure()
    likeness: float = 0.7
    shares: Floats | None = None

    def values(self, entries: Floats, mass: Floats) -> tuple[Floats, Floats]:
        """The whole values that the hub's rows may have, and how many have each."""
        factors = np.ones(1) if self.shares is None else self.shares
        if self.measure.name == "sum":
            # Most amounts lie well below their bound.
            factors = np.outer(factors, _SPREAD**2).ravel()
        factors, often = np.unique(np.round(np.r_[factors, 1] * 256) / 256, return_counts=True)
        if len(entries) * len(factors) > 1 << 17:
            factors, often = _SPREAD**2, np.ones(len(_SPREAD), np.intp)
        products = np.round(np.outer(entries, factors)).astype(np.intp).ravel()
        shares = np.bincount(products + TOP, np.outer(mass, often).ravel()).astype(np.float64)
        values = np.flatnonzero(shares)
        return values.astype(np.float64) - TOP, shares[values]

    def levels(self, entries: Floats, mass: Floats, lanes: int) -> tuple[int, ...]:
        return levels.choose(*self.values(entries, mass), self.epsilon, lanes)

    def mass(self, table: NDArray[np.int16], step: float, noise: float, rows: float) -> Floats:
        """The share of the hub's rows that find each entry, from −TOP on, in a spoke's table."""
        cells = np.bincount(table.astype(np.intp) + TOP, minlength=2 * TOP + 1)
        counts = np.abs(np.arange(-TOP, TOP + 1)) * step
        counts *= counts > 5 * noise
        heavy = cells * counts / max(float(cells @ counts), rows, 1) * self.likeness
        mass: Floats = heavy + cells / len(table) * (1 - heavy.sum())
        return mass


def spread_of(table: Published, hub: Guess) -> tuple[Floats, Floats]:
    """A table's entries, and a guess at how many of the hub's rows find each."""
    if table.spoke is None:
        return np.array([0.0, TOP]), np.ones(2)
    rows = table.spoke.rows * table.spoke.measure.reach * abs(_extreme(table.spoke.measure))
    pairs = zip(table.tables, table.scales, strict=True)
    mass = np.sum([hub.mass(x, scale.step, scale.error, rows) for x, scale in pairs], axis=0)
    entries = np.flatnonzero(mass)
    return entries.astype(np.float64) - TOP, mass[entries]


@naming_memory()
def publish(sketch: Sketch, hub: Guess, seed: int) -> Published:
    """The spoke's table, with the levels that suit the hub."""
    measure, noise = sketch.kind.measure, Noise(seed.to_bytes(8, "big"))
    groups = [CellCounts(sketch, group) for group in range(sketch.kind.groups)]
    tables, scales, mass = [], [], np.zeros(2 * TOP + 1)
    for parts in [[x] for x in groups] if measure.name == "avg" else [groups]:
        table = parts[0].table - parts[1].table if len(parts) == 2 else parts[0].table
        step = max(table.max(), -table.min(), 1) / TOP
        # Rounding at random keeps every entry unbiased. It hides nothing, so it may be seeded.
        rounded = np.floor(table / step + noise.words(len(table)) / 2**32).clip(-TOP, TOP)
        tables.append(rounded.astype("<i2"))
        error = math.sqrt(sum(x.energy + x.grain * x.table.max() for x in parts) + step**2 / 4)
        jump, size = max(x.weight for x in parts), abs(_extreme(measure))
        scales.append(Scale(*(float(x * size) for x in (step, error, jump))))
        deviation = math.sqrt(sum(x.noise for x in parts))
        mass += hub.mass(tables[-1], step, deviation, sketch.rows * measure.reach)
    if _extreme(measure) < 0:
        tables, mass = [-tables[0]], mass[::-1]
    entries = np.flatnonzero(mass)
    lanes = max(hub.measure.lanes, len(tables))
    return Published(
        sketch.kind.protocol.seed,
        b"".join(table.tobytes() for table in tables),
        hub.levels(entries.astype(np.float64) - TOP, mass[entries], lanes),
        tuple(scales),
        sketch.side,
        fewest_reports(sketch),
        key=sketch.kind.keys[0],
    )


def no_spoke(hub: Guess) -> Published:
    """The table of a hub whose partners are all public: every row finds 1."""
    chosen = hub.levels(np.array([0.0, TOP]), np.ones(2), hub.measure.lanes)
    return Published(0, np.array([TOP], "<i2").tobytes(), chosen, (Scale(1 / TOP, 0, 0),))


class Totals:
    """A hub's sketch, read as sums of its rows' values with their intervals."""

    def __init__(self, sketch: Sketch, confidence: float) -> None:
        kind, counts = sketch.kind, sketch.counts[0].sum(axis=0)
        self._sketch, self._table, self._confidence = sketch, table_of(kind), confidence
        kept = keep_threshold(kind.epsilon, kind.answers) / 2**32
        self.answers = levels.Answers(counts[: kind.answers], kept)
        self._probe = Sketch(probe_kind(kind), counts[kind.answers :], sketch.rows, frozenset())
        self._levels = np.array(self._table.levels, np.float64)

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

    def _rounding(self, points: Floats) -> tuple[Floats, float]:
        measure, tables = self._sketch.kind.measure, self._table.tables
        if measure.name == "sum" or measure.weight != 1:
            return levels.slack(points, None)
        present = np.flatnonzero(np.bincount(tables.view(np.uint16).ravel()))
        return levels.slack(points, np.r_[0.0, present.astype(np.int16)])

    @cached_property
    def _slack(self) -> tuple[Floats, float]:
        return self._rounding(self._levels)

    @property
    def _reports(self) -> int:
        return self.answers.reports

    def _sum(self, lanes: Sequence[float], errors: Sequence[float], jump: float) -> Interval:
        """`lanes` is what a unit of each lane is worth. The rest is the spoke's, for one key."""
        sketch, answers, kind = self._sketch, self.answers, self._sketch.kind
        size = max(abs(x) for x in lanes) or 1.0  # kept apart, so that no square overflows
        worth = np.outer(lanes, self._levels).ravel() / size
        reports, likely = answers.reports, answers.likely
        each = size * kind.measure.reach * sketch.rows / reports
        centre = each * reports * float(answers.shares @ worth)
        # The answers' spread holds the rows' true differences, which are error only where a row
        # was left out, or drew its value.
        spread = float(likely @ (worth - likely @ worth) ** 2)
        hidden = float(np.abs(worth).max())
        if (
            kind.measure.max_rows == 1
            and len(self._table.scales) == 1
            and kind.measure.name != "avg"
        ):
            bounds, farthest = self._slack
            rounding = np.tile(bounds, len(lanes)) @ likely
            spread = min(spread, float(rounding) + (1 - reports / sketch.rows) * spread)
            hidden = min(math.sqrt(bounds.max()), reports * farthest)
        deviations = [each * math.sqrt(reports * (answers.noise(worth) + spread))]
        if self._table.spoke:
            deviations += [self._norm * x for x in errors] + [centre / self._table.cells**0.5]
        # A few rare answers are not normal. Their size bounds what they may have added or hidden.
        rare = each * max(float(np.ptp(worth)) / answers.kept / 2.6, hidden)
        rare = math.log(2 / (1 - self._confidence)) * math.hypot(rare, jump * self._norm / 2)
        margin = math.hypot(normal_margin(self._confidence) * math.hypot(*deviations), rare)
        return Interval(centre, centre - margin, centre + margin, centre)

    def _mix(self, a: Any, b: Any) -> tuple[list[Any], list[Any], Any]:
        """For a times the sum of the values' places between their bounds, plus b times their count.

        Both may be arrays.
        """
        first, last = self._table.scales[0], self._table.scales[-1]
        if len(self._table.scales) == 2:
            lanes = [2 * a * first.step, 2 * b * last.step]
            return lanes, [a * first.error, b * last.error], np.hypot(a * first.jump, b * last.jump)
        size = np.maximum(abs(a + b), abs(b))
        return [(a + b) * first.step, b * first.step], [size * first.error], size * first.jump

    @property
    def _plain(self) -> tuple[list[float], list[float], float]:
        """The same for a count or a sum."""
        measure, scale = self._sketch.kind.measure, self._table.scales[0]
        size = _extreme(measure)
        lanes = [size * scale.step, -size * scale.step][: measure.lanes]
        return lanes, [size * scale.error], size * scale.jump

    @property
    def _sides(self) -> list[Side]:
        return [self._sketch.side, *filter(None, [self._table.spoke])]

    @property
    def _averaged(self) -> tuple[float, float] | None:
        """The bounds of an average."""
        return next((x.measure.bounds for x in self._sides if x.measure.name == "avg"), None)

    def estimate(self) -> Estimate:
        if not self._reports or not self._table.reports:
            return estimators.unseen(self._sides)
        if bounds := self._averaged:
            return estimators.average(lambda a, b: self._sum(*self._mix(a, b)), bounds)
        return Estimate(self._sum(*self._plain))
