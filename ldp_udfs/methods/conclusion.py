"""From the sketches of a join to its `Result`."""

import math
from collections.abc import Sequence
from typing import Any

from ldp_udfs.core import estimators
from ldp_udfs.core.budget import weak_epsilon_warnings
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.intervals import Interval
from ldp_udfs.core.kind import Measure
from ldp_udfs.core.memory import naming_memory
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.methods.advice import too_small
from ldp_udfs.methods.missing import null_tokens
from ldp_udfs.methods.result import Result

SEEDED = "Not private: the noise came from --seed, so anyone with the seed can remove it."
_MATERIAL = 0.01


def unit_words(measure: Measure) -> str:
    return f"each {measure.unit or 'row'}"


def _clipped(interval: Interval, name: str, measure: Measure, rows: float) -> dict[str, float]:
    """A count, sum or average, within what at most `rows` joined rows can give."""
    least, most = measure.bounds if measure.bounds and name in ("sum", "avg") else (0.0, 1.0)
    if name in ("low", "high"):
        # The two parts of method plus add up to `unclipped`.
        least, most = -math.inf, math.inf
    elif name != "avg":
        least, most = min(least, 0) * rows, max(most, 0) * rows
    ends = {"estimate": interval.centre, "low": interval.low, "high": interval.high}
    raw = {"mean_of_rows": float(interval.mean)}
    return {end: float(min(max(value, least), most)) + 0.0 for end, value in ends.items()} | raw


def limits_of(measure: Measure, label: str) -> list[str]:
    """What a table's reports leave out."""
    said = []
    if measure.unit:
        said.append(
            f"{label}: rows beyond {measure.max_rows} for one {measure.unit}, and rows with no "
            f"{measure.unit}, are not counted."
        )
    if bounds := measure.bounds:
        said.append(f"{label}: values are clamped to between {bounds[0]:g} and {bounds[1]:g}.")
    return said


def _statements(sketches: Sequence[Sketch], labels: Sequence[str], alone: bool) -> list[str]:
    pairs = zip(sketches, labels, strict=True)
    said = [each for sketch, label in pairs for each in limits_of(sketch.kind.measure, label)]
    if alone:
        said.append("Both sides are one table, so each row reported once.")
    counted = "persons" if all(sketch.kind.measure.unit for sketch in sketches) else "rows"
    return [*dict.fromkeys(said), f"The number of {counted} is public. Every run spends ε again."]


def _details(sketches: Sequence[Sketch], bound: bool) -> dict[str, Any]:
    protocol = sketches[0].kind.protocol
    details: dict[str, Any] = {}
    if protocol.frequent:
        details["threshold"] = max(protocol.frequent.thresholds)
        details["frequent_items"] = protocol.frequent.size
    if bound:
        check_bound_applies(protocol.method, [sketch.kind.measure for sketch in sketches])
        error, chance = estimators.theorem_5_bound(*sketches)
        details["bound"] = {"error": error, "probability": 1 - chance}
    return details


def check_bound_applies(method: str, measures: Sequence[Measure]) -> None:
    if method != "paper" or list(measures) != [Measure()] * 2:
        raise InputError(
            "Theorem 5 bounds a row-level COUNT of two separately reported tables under "
            "--method paper. Use that, or leave out --bound."
        )


def _blanks(found: estimators.Estimate) -> tuple[list[str], list[str]]:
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
    sketches: Sequence[Sketch],
    labels: Sequence[str],
    confidence: float,
    bound: bool = False,
    epsilon: float | None = None,
) -> Result:
    """The join of `sketches`, or the self-join of a single one. `labels` names every side.

    `epsilon` is a table's total, where it was split among roles.
    """
    alone = len(sketches) == 1
    found = (
        estimators.self_join(sketches[0], confidence)
        if alone
        else estimators.join(sketches, confidence)
    )
    sides = list(sketches) * 2 if alone else list(sketches)
    protocol, interval = sides[0].kind.protocol, found.interval
    measures = [side.kind.measure for side in sides]
    measure = next((each for each in measures if each.bounds), Measure())
    most = estimators.cross_product(sides)
    answer = _clipped(interval, measure.name, measure, most)
    parts = {name: _clipped(part, name, measure, most) for name, part in found.parts.items()}
    private = all(side.private for side in sides)
    epsilon = epsilon or max(side.kind.epsilon for side in sides)
    warnings = weak_epsilon_warnings(epsilon) + ([] if private else [SEEDED])
    notes, doubts = _blanks(found)
    warnings += doubts
    if found.blind:
        warnings.append("The data is too small: a table sent too few reports. Use more rows.")
    elif most:
        warnings += null_tokens(sketches, answer["estimate"])
        warnings += too_small(sketches, found, confidence, epsilon)
    units = dict.fromkeys(map(unit_words, measures))
    by_table = (f"{unit_words(m)} in {label}" for m, label in zip(measures, labels, strict=True))
    return Result(
        estimate=answer["estimate"],
        low=answer["low"],
        high=answer["high"],
        confidence=confidence,
        unclipped=float(interval.centre),
        mean_of_rows=float(interval.mean),
        method=protocol.method,
        epsilon=epsilon,
        private=private,
        rows=tuple(side.rows for side in sides),
        protocol=protocol,
        tables=tuple(labels),
        spent=tuple(side.kind.epsilon for side in sides),
        measure=measure.name,
        unit=", ".join(units if len(units) == 1 else by_table),
        privacy=(*notes, *_statements(sides, labels, alone)),
        warnings=tuple(warnings),
        details=parts | _details(sketches, bound),
    )
