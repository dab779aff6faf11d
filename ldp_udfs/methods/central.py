"""What a sketch's reader learns: its central ε, and whether a planned one lets it be released."""

from typing import Any

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.shuffling import amplified
from ldp_udfs.core.sketch import Sketch

_ASSUMES = (
    "The reader sees only this sum: no report, and no other sketch of these rows, such as a shard. "
    "Every report was randomised honestly under this ε, one for each {unit}. It hides a change in "
    "one {unit}, and not their number."
)


def central(sketch: Sketch, delta: float) -> dict[str, Any]:
    """The (ε, δ) against a sketch's reader, or the reason why there is none."""
    kind = sketch.kind
    if not sketch.private:
        reason = "Its noise came from a seed, so it has no guarantee at all."
    elif kind.protocol.by_holder:
        reason = "It has holder noise and no reports. Its own ε is central already, with no δ."
    else:
        unit = "person" if kind.measure.unit else "device and period" if sketch.periods else "row"
        assumes = _ASSUMES.format(unit=unit)
        if kind.protocol.table:
            assumes += " It is for the hub's rows alone, not for those in the table that it holds."
        found = amplified(kind.epsilon, sketch.reports, delta)
        return {"epsilon": found, "delta": delta, "assumes": assumes}
    return {"epsilon": None, "delta": delta, "reason": reason}


def shortfall(sketch: Sketch) -> str | None:
    """Why its protocol's central ε would not hold for it."""
    planned = sketch.kind.protocol.central
    if planned is None:
        return None
    if not planned.allows(sketch.kind.epsilon, planned.reports):
        raise InputError("The protocol's central ε does not follow from its ε. Plan a new one.")
    if sketch.reports >= planned.reports:
        return None
    return (
        f"it has {sketch.reports:,} reports, and a central ε of {planned.epsilon:g} needs "
        f"{planned.reports:,}"
    )


def check_release(sketch: Sketch) -> None:
    if reason := shortfall(sketch):
        raise InputError(f"No sketch is released: {reason}. Wait for more, or plan for fewer.")
