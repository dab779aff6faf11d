"""From the reports of a join to its result, with advice where the noise swamps it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from ldp_udfs.core import estimators, planner
from ldp_udfs.core.errors import naming_memory
from ldp_udfs.core.estimators import Estimate, cross_product
from ldp_udfs.core.holder import call_margin
from ldp_udfs.core.intervals import Interval, normal_margin
from ldp_udfs.core.measure import Measure, Side
from ldp_udfs.core.planner import Forecast, Profile
from ldp_udfs.core.protocol import weak_epsilon_warnings
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.spectrum import Exact
from ldp_udfs.methods.base import Finding, Method, Wishes
from ldp_udfs.methods.breakdown import with_groups
from ldp_udfs.methods.result import (
    NEAR_ZERO,
    SEEDED,
    TOO_SMALL,
    Result,
    clipped,
    limits_of,
    number,
    rounded,
    units_of,
)

# The warning ends at ±50%. The rest allows for a pilot's errors, and for this forecast's.
_USEFUL_MARGIN = 0.25
# An answer that rests on fewer rows of a table than this has a wide interval at any ε.
_LEAST_ROWS = 24
# Noise may have inflated the estimate, so only what lies this many standard errors below is sure.
_SURE = 2
_RUNGS = (2, 4, 8, 12, 16)
_MATERIAL = 0.01


@dataclass(frozen=True)
class _Forecast:
    """The answers that method `auto` would measure. `scale` is a joined row's weight in them."""

    tables: list[Profile]
    forecast: Forecast
    epsilon: float
    scale: float
    margin: float  # in standard errors
    excess: int = 0  # a self-join's rows, if they may all be blank

    @property
    def least(self) -> float:
        """The smallest answer that any ε measures. One row joins at most the others' √F2."""
        roots = math.prod(math.sqrt(table.moment) for table in self.tables)
        heaviest = max(math.sqrt(table.load / table.moment) for table in self.tables) * roots
        return max(_LEAST_ROWS * heaviest * self.scale, 2 * self.excess)

    def measured_at(self, epsilon: float) -> float:
        tables = [replace(x, epsilon=x.epsilon * epsilon / self.epsilon) for x in self.tables]
        error = self.forecast(tables) * self.scale
        return max(self.margin * error / _USEFUL_MARGIN, self.least)

    def remedies(self, size: float, unit: str) -> list[str]:
        found, error = [], _USEFUL_MARGIN * size / self.scale / self.margin
        needed = planner.epsilon_needed(self.tables, self.epsilon, error, self.forecast)
        if needed is not None and size >= self.least:
            found.append(f"ε = {max(needed, self.epsilon):g}")
        if (growth := planner.growth_needed(self.tables, error, self.forecast)) is not None:
            growth = max(growth, self.least / size)
            sizes = " and ".join(
                number(rounded(table.rows * growth)) for table in self.tables if table.load
            )
            found += [f"about {sizes} {unit} on the same keys"] if growth > 1 else []
        return found


def _sure_size(interval: Interval, confidence: float, signed: bool) -> float:
    """A size that the answer is all but known to have. It is 0 if the estimate is too weak."""
    stretch = _SURE / normal_margin(confidence)
    above = interval.centre - stretch * (interval.centre - interval.low)
    below = interval.centre + stretch * (interval.high - interval.centre)
    size = max(above, -below if signed else 0)
    # Of many runs on an answer near 0, one in forty clears it by chance, though seldom by much.
    return rounded(size) if size > abs(interval.centre) / 3 else 0


def _rungs(forecast: _Forecast, most: float, how: str) -> str:
    """What some larger ε would measure, for a user who knows what answer to expect."""
    rungs: list[str] = []
    for epsilon in _RUNGS:
        if epsilon > forecast.epsilon and len(rungs) < 3:
            size = rounded(forecast.measured_at(epsilon))
            if size < most:
                rungs.append(f"{number(size)} at ε = {epsilon}")
                most = size / 2
    if not rungs:
        return "A larger ε is unlikely to help; more rows on the same keys may."
    return (
        f"Each try spends ε again, so go by what you expect: {how or 'a run '}should "
        f"measure an answer of at least {', or '.join(rungs)}. More rows on the same keys help too."
    )


def _too_small(
    finding: Finding, measure: Measure, possible: float, confidence: float, epsilon: float
) -> list[str]:
    """A warning if the interval reaches zero or is wider than the estimate.

    Every try spends ε, so an ε is advised only where the answer is known to be above some size.
    An average is judged by its count. `possible` is the most rows that the join can have.
    """
    found, summed = finding.estimate, measure.name == "sum"
    least, most = measure.bounds if summed and measure.bounds else (0.0, 1.0)
    interval, signed = found.parts.get("count", found.interval), least < 0
    size = abs(interval.centre) if signed else max(interval.centre, 0)
    reaches_zero = interval.low <= 0 and (interval.high >= 0 or not signed)
    if not reaches_zero and interval.high - interval.low <= size:
        return []
    subject = "the interval of the joined rows" if "count" in found.parts else "the interval"
    symptom = "reaches zero" if reaches_zero else "is wider than the estimate"
    text = f"{TOO_SMALL} for ε = {epsilon:g}: {subject} {symptom}."
    outlook, scale = finding.outlook(), math.hypot(least, most - least)
    how, margin = outlook.how, normal_margin(confidence)
    forecast = _Forecast(outlook.tables, outlook.forecast, epsilon, scale, margin, found.excess)
    if not (size := _sure_size(interval, confidence, signed)):
        reach = max(interval.high, -interval.low, interval.high - interval.low)
        rungs = _rungs(forecast, min(reach, possible * max(most, -least)), how)
        return [f"{text} {NEAR_ZERO} So no ε is sure to be enough. {rungs}"]
    units = dict.fromkeys("persons" if x.measure.unit else "rows" for x in finding.sides)
    if not (remedies := forecast.remedies(size, " or ".join(units))):
        return [f"{text} No ε up to 20 is sure to measure an answer of {number(size)} here."]
    goal = f"To measure an answer of {number(size)} or more within ±{_USEFUL_MARGIN:.0%}"
    return [f"{text} {goal}, try {how and f'{how}with '}{', or '.join(remedies)}."]


def _with_holder(
    finding: Finding,
    labels: Sequence[str],
    public: Sequence[Exact],
    measure: Measure,
    confidence: float,
) -> str:
    """What holder noise would give. Swamped reports cannot show how often the keys repeat."""
    # With more tables, the error turns on which of them can be the hub.
    sides, gives = finding.sides, "err far less"
    if len(sides) + len(public) <= 2:
        size = math.prod(float(table.weights[-1].max(initial=1)) for table in public)
        size *= max(map(abs, measure.bounds)) if measure.bounds and measure.name == "sum" else 1
        margin, spoke = call_margin(sides, finding.alone, confidence)
        unit = " joined rows" * (measure.name == "avg")
        gives = f"give about ±{number(rounded(margin * size))}{unit} at this ε"
        if len(sides) == 2:
            gives += " if the keys are unique, and more if they repeat"
            if not finding.alone:
                gives += f". Two parties get that from a lookup in which {labels[spoke]} publishes"
            gives += ". Values well inside their bounds give less" * (measure.name == "sum")
    return (
        f"If each table has one holder, --noise holder --method auto should {gives}. That is not "
        "local privacy: it trusts each holder with its own table."
    )


def _statements(sides: Sequence[Side], labels: Sequence[str], alone: bool) -> list[str]:
    pairs = zip(sides, labels, strict=True)
    said = [each for side, label in pairs for each in limits_of(side.measure, label)]
    if alone:
        said.append("Both sides are one table, so each row reported once.")
    counted = "persons" if all(side.measure.unit for side in sides) else "rows"
    return [*dict.fromkeys(said), f"The number of {counted} is public. Every run spends ε again."]


def _blanks(found: Estimate) -> tuple[list[str], list[str]]:
    """What a self-join says of blanks that nobody counted: always, and when they may matter."""
    if not found.excess:
        return [], []
    said = (
        "Rows without a key, or that fail a private filter, are hidden and count as matching "
        f"themselves, so the estimate may be up to {found.excess:,} too high."
    )
    interval = found.interval
    if found.excess < max(_MATERIAL * interval.centre, (interval.high - interval.centre) / 4):
        return [said], []
    return [], [
        f"{said} The interval allows for that. Method auto without a protocol file counts such "
        "rows, in all but small tables. If a filter's columns are no secret, use --public."
    ]


@naming_memory()
def conclude(
    method: Method,
    sketches: Sequence[Sketch],
    labels: Sequence[str],
    confidence: float,
    wishes: Wishes,
    epsilon: float,
) -> Result:
    """The join of `sketches`. `labels` names every private side.

    `epsilon` is the most that one unit spent in all.
    """
    finding = method.read(sketches, wishes, confidence)
    found, sides, interval = finding.estimate, finding.sides, finding.estimate.interval
    every, measures = [*sides, *(x.side for x in wishes.exact)], [x.measure for x in sides]
    measure = next((each.measure for each in every if each.measure.bounds), Measure())
    most = cross_product(every)
    answer = clipped(interval, measure.name, measure, most)
    parts = {name: clipped(part, name, measure, most) for name, part in found.parts.items()}
    private = all(side.private for side in sides)
    warnings = weak_epsilon_warnings(epsilon) + ([] if private else [SEEDED])
    notes, doubts = _blanks(found)
    warnings += doubts + method.cautions(sketches, wishes)
    if found.blind:
        warnings.append(f"{TOO_SMALL}: a table sent too few reports. Use more rows.")
    elif most:
        # The forecasts are of a join with no groups, which may choose its hub.
        small = [] if wishes.groups else _too_small(finding, measure, most, confidence, epsilon)
        instead = partial(_with_holder, finding, labels, wishes.exact, measure, confidence)
        warnings += [f"{text} {instead()}" for text in small]
    result = Result(
        estimate=answer["estimate"],
        low=answer["low"],
        high=answer["high"],
        confidence=confidence,
        unclipped=float(interval.centre),
        mean_of_rows=float(interval.mean),
        method=method.name,
        epsilon=epsilon,
        private=private,
        rows=tuple(side.rows for side in sides),
        protocol=finding.protocol,
        tables=tuple(labels),
        spent=tuple(side.epsilon for side in sides),
        measure=measure.name,
        unit=units_of(measures, labels),
        privacy=(*notes, *_statements(sides, labels, finding.alone)),
        warnings=tuple(warnings),
        details=parts | method.details(sketches, labels, wishes),
    )
    again = partial(estimators.join, sketches, confidence)
    return with_groups(result, found, wishes, again, measure)
