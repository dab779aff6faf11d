"""Words for an answer that noise has swamped, and for what would mend it."""

from collections.abc import Sequence
from dataclasses import replace

from ldp_udfs.core import planner
from ldp_udfs.core.intervals import Interval, normal_margin
from ldp_udfs.core.planner import Profile
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.methods.auto import profile
from ldp_udfs.methods.result import number

_USEFUL_MARGIN = 0.25


def _remedies(tables: Sequence[Profile], epsilon: float, error: float, unit: str) -> list[str]:
    found = []
    if (needed := planner.epsilon_needed(tables, epsilon, error)) is not None:
        found.append(f"ε = {max(needed, epsilon):g}")
    if (growth := planner.growth_needed(tables, error)) is not None and growth > 1:
        sizes = " and ".join(number(float(f"{table.rows * growth:.2g}")) for table in tables)
        found.append(f"about {sizes} {unit} on the same keys")
    return found


def too_small(
    sketches: Sequence[Sketch], interval: Interval, confidence: float, epsilon: float, signed: bool
) -> list[str]:
    """A warning if the interval reaches zero or is wider than the estimate."""
    if min(sketch.rows for sketch in sketches) == 0:
        return []
    width = interval.high - interval.low
    size = abs(interval.centre) if signed else max(interval.centre, 0)
    reaches_zero = interval.low <= 0 and (interval.high >= 0 or not signed)
    if not reaches_zero and width <= size:
        return []
    symptom = "reaches zero" if reaches_zero else "is wider than the estimate"
    text = f"The data is too small for ε = {epsilon:g}: the interval {symptom}."
    # Noise may have inflated the estimate, so advise for the low end, and name that size.
    size = float(f"{max(size - width / 2, width / 8, 1):.2g}")
    scale = 1.0
    tables = []
    for sketch in sketches:
        table = profile(sketch)
        tables.append(replace(table, load=table.load * sketch.rows / max(sketch.reports, 1)))
        if bounds := sketch.kind.measure.bounds:
            scale = bounds[1] - bounds[0]
    error = _USEFUL_MARGIN * size / scale / normal_margin(confidence)
    unit = " or ".join(
        dict.fromkeys("persons" if x.kind.measure.unit else "rows" for x in sketches)
    )
    remedies = _remedies(tables, epsilon, error, unit)
    how = "" if sketches[0].kind.protocol.method == "auto" else "method auto with "
    if not remedies:
        return [f"{text} No ε up to 20 would measure an answer of {number(size)} on these tables."]
    goal = f"To measure an answer of {number(size)} within ±{_USEFUL_MARGIN:.0%}"
    return [f"{text} {goal}, try {how}{', or '.join(remedies)}. A smaller one takes more."]
