"""How many of a table's rows are not blank, which a self-join must know."""

import math

from ldp_udfs.core.intervals import Interval, normal_margin
from ldp_udfs.core.sketch import Sketch

_LEAST_REPORTS = 8  # times c². With fewer, the interval would be about as wide as the table


def live_rows(sketch: Sketch, confidence: float) -> Interval | None:
    """The rows that are not blank, by Wilson's interval. None if the pilot did not tell."""
    pilot = sketch.pilot
    if pilot is None or not pilot.kind.census:
        return None
    kind, answers = pilot.kind, pilot.group(1)
    reports = int(answers.sum())
    if reports < _LEAST_REPORTS * kind.c**2:
        return None
    marked, weight = int(answers[..., 1].sum()) / reports, normal_margin(confidence) ** 2 / reports
    middle = (marked + weight / 2) / (1 + weight)
    margin = math.sqrt(weight * marked * (1 - marked) + weight**2 / 4) / (1 + weight)
    centre, low, high = (
        sketch.rows * (1 - kind.c * share + (kind.c - 1) / kind.protocol.g)
        for share in (marked, middle + margin, middle - margin)
    )
    return Interval(centre, low, high, centre)
