"""From a method's estimates to the result. All of its statements and warnings are chosen here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ldp_udfs.core.epsilon import weak_epsilon_warnings
from ldp_udfs.core.estimators import Estimate, cross_product
from ldp_udfs.core.intervals import Interval
from ldp_udfs.core.measure import Measure, Side
from ldp_udfs.methods.advice import TOO_SMALL, too_small
from ldp_udfs.methods.base import Estimates, MethodOptions
from ldp_udfs.methods.breakdown import group_rows
from ldp_udfs.methods.guarantee import (
    SEEDED,
    counts_shown,
    guarantees_of,
    limits_of,
    unit_of,
    unit_words,
    units_of,
)
from ldp_udfs.methods.lists import with_sizes
from ldp_udfs.methods.result import Result, clipped
from ldp_udfs.methods.widening import cap_facts, widened

_MATERIAL = 0.01


@dataclass(frozen=True)
class Terms:
    """What a result says beside its estimates.

    Attributes:
        tables: The name of every table in the join.
        epsilon: The most that one unit spent in all.
        units: Whom ε protects in each private table, where that is not its measure's unit.
        statements: How ε was divided.
        public_rows: The rows of each public table, by its position.
        public_keys: The distinct keys of each public list, by its name.
        public_lookups: Which private table looked up which public one.
        empty: The public tables of which no row is left.
        could_be_public: From each table's rows, to the private ones that may be no secret.
        spent: The ε of each private table, where its measure has only a part of that.
        advises: Whether the measure is the answer, so that its noise calls for advice.
        spends: Whether this run read private tables, and not only their sketches.
    """

    tables: Sequence[str]
    epsilon: float
    units: Sequence[Measure] = ()
    statements: Sequence[str] = ()
    public_rows: Mapping[int, int] = field(default_factory=dict)
    public_keys: Mapping[str, int] = field(default_factory=dict)
    public_lookups: Sequence[dict[str, Any]] = ()
    empty: Sequence[str] = ()
    could_be_public: Callable[[Sequence[int]], list[str]] = lambda rows: []
    spent: Sequence[float] = ()
    advises: bool = True
    spends: bool = False

    @property
    def private(self) -> list[str]:
        return [name for index, name in enumerate(self.tables) if index not in self.public_rows]


def _statements(found: Estimates, labels: Sequence[str], spends: bool) -> list[str]:
    pairs, holder = zip(found.sides, labels, strict=True), found.protocol.by_holder
    said = list(
        dict.fromkeys(
            x
            for side, label in pairs
            for x in (*guarantees_of(side, label), *limits_of(side, label))
        )
    )
    if any(side.cut for side in found.sides):
        said.append(
            "The interval allows for what was cut, as far as that can be seen privately. No "
            "private method can see a few very large contributors, so it may miss what they add."
        )
    if found.alone:
        once = "it was published" if holder else "each row reported"
        said.append(f"Both sides are one table, so {once} once.")
    if found.merged:
        said.append("A row, person or key that is in two merged shards counts and spends twice.")
    again = "Every run spends ε again." if spends else "Reading a sketch again spends nothing."
    return [*said, f"{counts_shown(found.sides, found.protocol.noise)} {again}"]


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


def _swamping(found: Estimates, result: Result, terms: Terms, most_rows: float) -> list[str]:
    """Warnings that noise has swamped the answer or some of its groups."""
    said, by_rows = [], not found.protocol.by_holder
    if found.total.blind:
        said.append(f"{TOO_SMALL}: a table sent too few reports. Use more rows.")
    elif most_rows and not result.groups:
        small = too_small(found, terms.private, most_rows, result.confidence, terms.epsilon)
        said += [small] if small else []
    if swamped := sum(group["swamped"] for group in result.groups):
        subject = "the interval of the joined rows" if found.measure.averaged else "the interval"
        holder = (
            ", and so would --noise holder, which trusts each table's holder" if by_rows else ""
        )
        said.append(
            f"{TOO_SMALL} for ε = {terms.epsilon:g} in {swamped:,} of {len(result.groups):,} "
            f"groups, which are marked: {subject} is wider than the estimate. Such a group may be "
            f"empty. Fewer groups or a larger ε would help{holder}. Each try spends ε again."
        )
    if said and by_rows and (names := terms.could_be_public([x or 0 for x in result.rows])):
        flags = " ".join(f"--public-table {name}" for name in names)
        said.append(
            "A small table that is no secret, such as a list of items or dates, adds no noise once "
            f"it is declared public. It then has no protection: {flags} (public_tables=)."
        )
    return said


def _widened_ends(
    shown: Mapping[str, float], capped: Interval, wide: Interval, measure: Measure
) -> dict[str, float]:
    """The uncapped answer may lie beyond the bounds, though a count is never negative."""
    low = shown["low"] - float(capped.low - wide.low)
    high = shown["high"] + float(wide.high - capped.high)
    return {"low": low if measure.bounds else max(low, 0.0), "high": high}


def conclude(method: str, found: Estimates, options: MethodOptions, terms: Terms) -> Result:
    if terms.empty:
        groups = found.groups and found.groups.map(np.zeros_like)
        found = replace(found, total=found.total.map(lambda _: 0.0), groups=groups)
    # Noise alone decides what is swamped, so the warnings go by the capped answer.
    wide = found if terms.empty else widened(found)
    total, measure, labels = wide.total, found.measure, terms.private
    most_rows = 1e300  # holder noise hides how many there are
    if not found.protocol.by_holder:
        most_rows = cross_product([*found.sides, *(table.side for table in found.public)])
    caps = list(filter(None, map(cap_facts, found.sides, labels)))
    capped = clipped(found.total.interval, measure.name, measure, most_rows)
    answer = capped | _widened_ends(capped, found.total.interval, total.interval, measure)
    details: dict[str, Any] = {x: clipped(y, x, measure, most_rows) for x, y in total.parts.items()}
    details |= {**found.details, **({"caps": caps, "capped": capped} if caps else {})}
    if terms.public_lookups:
        details["lookups"] = [*details.get("lookups", []), *terms.public_lookups]
    spent = zip(found.sides, terms.spent or [x.epsilon for x in found.sides], strict=True)
    private, public = (replace(side, epsilon=x) for side, x in spent), terms.public_rows
    sides = [
        Side(public[index], 0.0, Measure(), True) if index in public else next(private)
        for index in range(len(terms.tables))
    ]
    notes, warnings = _blanks(total)
    result = Result(
        estimate=answer["estimate"],
        low=answer["low"],
        high=answer["high"],
        mean_of_rows=answer["mean_of_rows"],
        confidence=options.confidence,
        unclipped=float(total.interval.centre),
        method=method,
        epsilon=terms.epsilon,
        private=all(side.private for side in sides),
        rows=tuple(side.rows for side in sides),
        protocol=found.protocol,
        tables=tuple(terms.tables),
        spent=tuple(side.epsilon for side in sides),
        measure=measure.name,
        unit=units_of([*map(unit_words, terms.units)] or [*map(unit_of, found.sides)], labels),
        privacy=(*terms.statements, *notes, *_statements(found, labels, terms.spends)),
        warnings=(),
        details=details,
        noise=found.protocol.noise,
        by=options.groups.titles if options.groups else (),
        groups=group_rows(found, wide, options.groups) if options.groups else (),
    )
    warnings[:0] = weak_epsilon_warnings(terms.epsilon) + ([] if result.private else [SEEDED])
    if found.bound_fails:
        warnings.append(
            "Theorem 5's bound does not hold here: it understates the noise, which matters below "
            "about k·m·c²/4 rows a table. Go by the interval."
        )
    warnings += found.warnings
    empty = [f"The join is empty: no row is left of the public {name}." for name in terms.empty]
    if terms.advises:
        warnings += empty or _swamping(found, result, terms, most_rows)
    exact = {name: Interval.around(size, 0) for name, size in terms.public_keys.items()}
    return with_sizes(replace(result, warnings=tuple(warnings)), {**found.sizes, **exact})
