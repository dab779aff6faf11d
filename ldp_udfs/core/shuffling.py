"""What the sum of many locally private reports gives away, which is far less than one report.

The bound is Theorem 3.1 of Feldman, McMillan and Talwar, "Hiding among the clones"
(arXiv 2012.12803). A sum can be computed from the reports in random order, so it inherits it.
"""

import math
from typing import Any

from ldp_udfs.core.sketch import Sketch

_ASSUMES = (
    "The reader sees only this sum: no report, and no other sketch of these rows, such as a shard. "
    "Every report was randomised honestly under this ε, one for each {unit}. It hides a change in "
    "one {unit}, and not their number."
)


def reports_needed(epsilon: float, delta: float) -> float:
    """The theorem's condition."""
    return 16 * math.exp(epsilon) * (math.log(2) - math.log(delta))


def amplified(epsilon: float, reports: int, delta: float) -> float:
    """The local ε holds too, and near the condition it is the smaller."""
    odds, surprise = math.exp(epsilon), math.log(4) - math.log(delta)
    spread = 8 * math.sqrt(odds * surprise / reports) + 8 * odds / reports
    return min(math.log1p(math.tanh(epsilon / 2) * spread), epsilon)


def central(sketch: Sketch, delta: float) -> dict[str, Any]:
    """The (ε, δ) against a sketch's reader, or the reason why the theorem gives none."""
    kind = sketch.kind
    if not sketch.private:
        reason = "Its noise came from a seed, so it has no guarantee at all."
    elif kind.protocol.by_holder:
        reason = "It has holder noise and no reports. Its own ε is central already, with no δ."
    elif sketch.reports < (fewest := reports_needed(kind.epsilon, delta)):
        reason = (
            f"The bound needs {math.ceil(fewest):,} reports at this ε and δ, and the sketch has "
            f"{sketch.reports:,}. Its local ε still holds."
        )
    else:
        assumes = _ASSUMES.format(unit="person" if kind.measure.unit else "row")
        if kind.protocol.table:
            assumes += " It is for the hub's rows alone, not for those in the table that it holds."
        found = amplified(kind.epsilon, sketch.reports, delta)
        return {"epsilon": found, "delta": delta, "assumes": assumes}
    return {"epsilon": None, "delta": delta, "reason": reason}
