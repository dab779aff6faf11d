"""Advice where noise swamps an answer: a larger ε, more rows, or holder noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ldp_udfs.core import planner
from ldp_udfs.core.holder_planner import call_margin
from ldp_udfs.core.intervals import Interval, normal_margin
from ldp_udfs.core.planner import ErrorModel, Profile
from ldp_udfs.methods.base import Estimates
from ldp_udfs.methods.formatting import number, rounded

TOO_SMALL = "The data is too small"
_NEAR_ZERO = "The answer may be near 0, as it is when the tables spell their keys differently."
# The warning ends at ±50%. The rest allows for a pilot's errors, and for this forecast's.
_USEFUL_MARGIN = 0.25
# An answer that rests on fewer rows of a table than this has a wide interval at any ε.
_LEAST_ROWS = 24
# Noise may have inflated the estimate, so only what lies this many standard errors below is sure.
_SURE = 2
_RUNGS = (2, 4, 8, 12, 16)
_MATERIAL = 0.01


@dataclass(frozen=True)
class _Measurable:
    """The answers that method `auto` would measure. `scale` is a joined row's weight in them."""

    tables: list[Profile]
    error: ErrorModel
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
        error = self.error(tables) * self.scale
        return max(self.margin * error / _USEFUL_MARGIN, self.least)

    def remedies(self, size: float, unit: str) -> list[str]:
        found, error = [], _USEFUL_MARGIN * size / self.scale / self.margin
        needed = planner.epsilon_needed(self.tables, self.epsilon, error, self.error)
        if needed is not None and size >= self.least:
            found.append(f"ε = {max(needed, self.epsilon):g}")
        if (growth := planner.growth_needed(self.tables, error, self.error)) is not None:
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


def _rungs(measurable: _Measurable, most: float, how: str) -> str:
    """What some larger ε would measure, for a user who knows what answer to expect."""
    rungs: list[str] = []
    for epsilon in _RUNGS:
        if epsilon > measurable.epsilon and len(rungs) < 3:
            size = rounded(measurable.measured_at(epsilon))
            if size < most:
                rungs.append(f"{number(size)} at ε = {epsilon}")
                most = size / 2
    if not rungs:
        return "A larger ε is unlikely to help; more rows on the same keys may."
    return (
        f"Each try spends ε again, so go by what you expect: {how or 'a run '}should "
        f"measure an answer of at least {', or '.join(rungs)}. More rows on the same keys help too."
    )


def _remedies(found: Estimates, most_rows: float, confidence: float, epsilon: float) -> str:
    """Every try spends ε, so one is advised only if the answer is known to pass some size."""
    assert found.forecast is not None
    measure, interval, forecast = found.measure, found.total.judged, found.forecast()
    least, most = measure.bounds if measure.name == "sum" and measure.bounds else (0.0, 1.0)
    scale, margin, how = math.hypot(least, most - least), normal_margin(confidence), forecast.how
    measurable = _Measurable(
        forecast.tables, forecast.error, epsilon, scale, margin, found.total.excess
    )
    if not (size := _sure_size(interval, confidence, measure.is_signed)):
        widest = max(interval.high, -interval.low, interval.high - interval.low)
        rungs = _rungs(measurable, min(widest, most_rows * max(most, -least)), how)
        return f"{_NEAR_ZERO} So no ε is sure to be enough. {rungs}"
    units = dict.fromkeys("persons" if x.measure.unit else "rows" for x in found.sides)
    if not (remedies := measurable.remedies(size, " or ".join(units))):
        return f"No ε up to 20 is sure to measure an answer of {number(size)} here."
    goal = f"To measure an answer of {number(size)} or more within ±{_USEFUL_MARGIN:.0%}"
    return f"{goal}, try {how and f'{how}with '}{', or '.join(remedies)}."


def _with_holder(found: Estimates, labels: Sequence[str], confidence: float) -> str:
    """What holder noise would give. Swamped reports cannot show how often the keys repeat."""
    measure, public = found.measure, found.public
    # With more tables, the error turns on which of them can be the hub.
    sides, gives = found.sides, "err far less"
    if len(sides) + len(public) <= 2:
        size = math.prod(table.most_rows for table in public) * abs(measure.extreme)
        margin, spoke = call_margin(sides, found.alone, confidence)
        unit = " joined rows" if measure.name == "avg" else ""
        gives = f"give about ±{number(rounded(margin * size))}{unit} at this ε"
        if len(sides) == 2:
            gives += " if the keys are unique, and more if they repeat"
            if not found.alone:
                gives += f". Two parties get that from a lookup in which {labels[spoke]} publishes"
            gives += ". Values well inside their bounds give less" if measure.name == "sum" else ""
    return (
        f"If each table has one holder, --noise holder --method auto should {gives}. That is not "
        "local privacy: it trusts each holder with its own table."
    )


def too_small(
    found: Estimates, labels: Sequence[str], most_rows: float, confidence: float, epsilon: float
) -> str | None:
    """A warning if the interval is wider than the estimate, or under row noise reaches zero.

    `most_rows` is the most that the join can have.
    """
    interval, signed = found.total.judged, found.measure.is_signed
    wide = interval.high - interval.low > (
        abs(interval.centre) if signed else max(interval.centre, 0)
    )
    reaches_zero = found.forecast and interval.low <= 0 and (interval.high >= 0 or not signed)
    if not (wide or reaches_zero):
        return None
    subject = "the interval of the joined rows" if "count" in found.total.parts else "the interval"
    symptom = "reaches zero" if reaches_zero else "is wider than the estimate"
    start = f"{TOO_SMALL} for ε = {epsilon:g}: {subject} {symptom}."
    if "at_least" in found.details:
        return (
            f"{start} The other figures have intervals of their own. The error about doubles with "
            "each list, and a larger ε lowers it. Each try spends ε again."
        )
    if found.forecast is None:
        return f"{start} {_NEAR_ZERO} A larger ε narrows the interval, and each try spends ε again."
    remedies = _remedies(found, most_rows, confidence, epsilon)
    return f"{start} {remedies} {_with_holder(found, labels, confidence)}"
