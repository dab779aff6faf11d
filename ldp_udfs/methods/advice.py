"""Words for an answer that noise has swamped, and for what would mend it.

Every try spends ε, so an ε is advised only where the answer is known to be above some size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ldp_udfs.core import planner
from ldp_udfs.core.estimators import Estimate, cross_product, second_moment
from ldp_udfs.core.intervals import Interval, normal_margin
from ldp_udfs.core.planner import Profile
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.methods.auto import profile
from ldp_udfs.methods.result import number, rounded

# The warning ends at ±50%. The rest allows for a pilot's errors, and for this forecast's.
_USEFUL_MARGIN = 0.25
# An answer that rests on fewer rows of a table than this has a wide interval at any ε.
_LEAST_ROWS = 24
# Noise may have inflated the estimate, so only what lies this many standard errors below is sure.
_SURE = 2
_RUNGS = (2, 4, 8, 12, 16)


@dataclass(frozen=True)
class _Forecast:
    """The answers that method `auto` would measure. `scale` is a joined row's weight in them."""

    tables: list[Profile]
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
        error = planner.standard_error(tables) * self.scale
        return max(self.margin * error / _USEFUL_MARGIN, self.least)

    def remedies(self, size: float, unit: str) -> list[str]:
        found, error = [], _USEFUL_MARGIN * size / self.scale / self.margin
        needed = planner.epsilon_needed(self.tables, self.epsilon, error)
        if needed is not None and size >= self.least:
            found.append(f"ε = {max(needed, self.epsilon):g}")
        if (growth := planner.growth_needed(self.tables, error)) is not None:
            growth = max(growth, self.least / size)
            sizes = " and ".join(number(rounded(table.rows * growth)) for table in self.tables)
            found += [f"about {sizes} {unit} on the same keys"] if growth > 1 else []
        return found


def _forecast(sketches: Sequence[Sketch], confidence: float, epsilon: float) -> _Forecast:
    tables, scale = [], 1.0
    for sketch in sketches:
        table, measure = profile(sketch), sketch.kind.measure
        if measure.needs_count:
            table = replace(table, moment=max(table.moment, second_moment(sketch, 1)))
        if measure.name == "sum" and measure.bounds:
            scale = math.hypot(measure.bounds[0], measure.bounds[1] - measure.bounds[0])
        tables.append(replace(table, load=table.load / (1 - planner.PILOT_RATE)))
    if len(tables) == 1:
        # One sketch meets its own noise, which doubles the variance.
        return _Forecast(tables * 2, epsilon, scale, math.sqrt(2) * normal_margin(confidence))
    return _Forecast(tables, epsilon, scale, normal_margin(confidence))


def _sure_size(interval: Interval, confidence: float, signed: bool) -> float:
    """A size that the answer is all but known to have. It is 0 if the estimate is too weak."""
    stretch = _SURE / normal_margin(confidence)
    above = interval.centre - stretch * (interval.centre - interval.low)
    below = interval.centre + stretch * (interval.high - interval.centre)
    size = max(above, -below if signed else 0)
    # Of many runs on an answer near 0, one in forty clears it by chance, though seldom by much.
    return rounded(size) if size > abs(interval.centre) / 3 else 0


def _outlook(forecast: _Forecast, most: float, how: str) -> str:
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
        f"Each try spends ε again, so go by the answer that you expect: {how or 'a run '}should "
        f"measure one of at least {', or '.join(rungs)}. More rows on the same keys help too."
    )


def too_small(
    sketches: Sequence[Sketch], found: Estimate, confidence: float, epsilon: float
) -> list[str]:
    """A warning if the interval reaches zero or is wider than the estimate.

    An average is judged by its count. One sketch is a self-join.
    """
    sums = [x.kind.measure.bounds for x in sketches if x.kind.measure.name == "sum"]
    least, most = (sums and sums[0]) or (0.0, 1.0)
    interval, signed = found.parts.get("count", found.interval), least < 0
    size = abs(interval.centre) if signed else max(interval.centre, 0)
    reaches_zero = interval.low <= 0 and (interval.high >= 0 or not signed)
    if not reaches_zero and interval.high - interval.low <= size:
        return []
    subject = "the interval of the joined rows" if "count" in found.parts else "the interval"
    symptom = "reaches zero" if reaches_zero else "is wider than the estimate"
    text = f"The data is too small for ε = {epsilon:g}: {subject} {symptom}."
    forecast = replace(_forecast(sketches, confidence, epsilon), excess=found.excess)
    how = "" if sketches[0].kind.protocol.method == "auto" else "method auto "
    if not how and sketches[0].pilot is None:
        how = "a protocol planned anew with --like "
    if not (size := _sure_size(interval, confidence, signed)):
        possible = cross_product(list(sketches) * (2 if len(sketches) == 1 else 1))
        reach = max(interval.high, -interval.low, interval.high - interval.low)
        outlook = _outlook(forecast, min(reach, possible * max(most, -least)), how)
        return [f"{text} The answer may be near 0, so no ε is sure to be enough. {outlook}"]
    units = dict.fromkeys("persons" if x.kind.measure.unit else "rows" for x in sketches)
    if not (remedies := forecast.remedies(size, " or ".join(units))):
        return [f"{text} No ε up to 20 is sure to measure an answer of {number(size)} here."]
    goal = f"To measure an answer of {number(size)} or more within ±{_USEFUL_MARGIN:.0%}"
    return [f"{text} {goal}, try {how and f'{how}with '}{', or '.join(remedies)}."]
