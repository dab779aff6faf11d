"""From sketches under holder noise to a result. It sees released values alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from ldp_udfs.core import grouped, holder
from ldp_udfs.core.cells import CellCounts, Indexes, transformed
from ldp_udfs.core.counting import cells_by
from ldp_udfs.core.errors import InputError, naming_memory
from ldp_udfs.core.estimators import Estimate, average
from ldp_udfs.core.holder import Answer, HolderSketch
from ldp_udfs.core.intervals import Bands, Floats, Interval, normal_margin
from ldp_udfs.core.keys import Fingerprints
from ldp_udfs.core.laplace import tail
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.protocol import Protocol, weak_epsilon_warnings
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.spectrum import Exact
from ldp_udfs.methods.base import Method, Wishes
from ldp_udfs.methods.breakdown import with_groups
from ldp_udfs.methods.holder import held, public_hub
from ldp_udfs.methods.result import (
    NEAR_ZERO,
    SEEDED,
    TOO_SMALL,
    Result,
    clipped,
    limits_of,
    units_of,
)

_Blend = Callable[[Floats], Interval]  # from what each lane is worth, to their sum


def _around(centre: float, margin: float) -> Interval:
    return Interval(centre, centre - margin, centre + margin, centre)


class HolderCounts(CellCounts):
    """A single-key sketch as a table of each cell's rows, for `frequent`."""

    def __init__(self, sketch: HolderSketch) -> None:
        self._sketch, width = sketch, sketch.width
        self.seed = holder.seed_of(sketch.kind.protocol, sketch.kind.keys[0])
        self.table = sketch.values().sum(axis=0) * width / (width - 1)
        self.weight, self.grain = holder.step_of(sketch.kind.measure), 0
        self.noise = len(sketch.counts) * sketch.energy / width * self.weight**2
        self.energy = max(float(self.table @ self.table) / width, self.noise)

    @property
    def population(self) -> float:
        """The noisy number of rows."""
        size = self._sketch.size
        return max(float(self._sketch.counts.sum()) * self.weight if size is None else size, 1)

    def cells(self, keys: Fingerprints) -> Indexes:
        return cells_by([keys], [self.seed], len(self.table))

    def level(self, confidence: float) -> float:
        """Laplace noise passes a normal bound too often."""
        sketch = self._sketch
        draws = len(sketch.counts) * sketch.draws / sketch.width
        noise = holder.noise_of(sketch.kind).margin(confidence, draws) + 0.5
        return max(noise * self.weight, super().level(confidence))


@dataclass(frozen=True)
class _Table:
    """Centred values at the narrowest width, in units of `unit`, so that no product overflows."""

    values: Floats
    unit: float

    @classmethod
    def of(cls, values: Floats) -> "_Table":
        unit = float(np.abs(values).max()) or 1.0
        return cls(values / unit, unit)

    @classmethod
    def public(cls, table: Exact, protocol: Protocol, width: int) -> "_Table":
        seeds = [holder.seed_of(protocol, name) for name in table.names]
        cells, (places, rows) = cells_by(table.keys, seeds, width), (table.weights * 2)[:2]
        low, high = table.measure.bounds or (0, 1)
        summed = [low * rows + (high - low) * places]
        lanes = [places, rows - places] if table.measure.name == "avg" else summed
        values = np.array([np.bincount(cells, lane, width) for lane in lanes], np.float64)
        return cls.of(values - values.mean(axis=1, keepdims=True))

    @property
    def spectra(self) -> Floats:
        return transformed(self.values, self.values.shape[1]).reshape(self.values.shape)[:, 1:]


def _largest(values: Floats, confidence: float) -> Floats:
    """The sizes of the largest cells, descending: as many as a key may meet while it is covered.

    Collisions with these cells, and noise that is nearly always 0, are rare and large. A margin of
    so many standard errors would miss them too often.
    """
    sizes = np.abs(values).sum(axis=0)
    count = math.ceil((1 - confidence) * len(sizes))
    return -np.sort(np.partition(-sizes, count - 1)[:count])


def _rare_product(tables: Sequence[_Table], confidence: float) -> float:
    """The most that one collision adds, of those that are too likely to leave out.

    One of a table's i largest cells meets one of another's j largest with the chance ij/width.
    """
    tops = [_largest(table.values, confidence) for table in tables]
    partners = len(tops[0]) // np.arange(1, len(tops[0]) + 1) - 1
    margins = [0.0]
    for one, other in combinations(tops * 2 if len(tops) == 1 else tops, 2):
        rest = math.prod(top[0] for top in tops if top is not one and top is not other)
        margins.append(rest * float((one * other[partners]).max()))
    return max(margins) * (2 if len(tops) == 1 else 1)


def _product(sketches: Sequence[HolderSketch], exact: Sequence[Exact], confidence: float) -> _Blend:
    """The mean of the spectra's products, whose spread gives its error. One sketch meets itself."""
    width, protocol = min(x.width for x in sketches), sketches[0].kind.protocol
    tables = [_Table.of(sketch.values(width)) for sketch in sketches]
    tables += [_Table.public(table, protocol, width) for table in exact]
    products = math.prod((x.spectra for x in tables[1:]), start=tables[0].spectra)
    unit, own, excess = math.prod(table.unit for table in tables), 0.0, 0.0
    if len(tables) == 1:
        products, unit = products**2, unit**2
        variance = holder.noise_of(sketches[0].kind).variance
        step = holder.step_of(sketches[0].kind.measure) / tables[0].unit
        own = sketches[0].energy * step**2
        excess = own * (1 + 3 * variance) * step**2  # the noise's fourth cumulant
    means, covariance = products.mean(axis=1) - own, np.atleast_2d(np.cov(products)) / (width - 1)
    rare, z = _rare_product(tables, confidence), normal_margin(confidence)

    def blend(worth: Floats) -> Interval:
        error = math.sqrt(max(float(worth @ covariance @ worth), 0) + excess)
        chebyshev = error / math.sqrt(1 - confidence)
        margin = max(z * error, min(rare * float(np.abs(worth).max()), chebyshev))
        return _around(float(worth @ means) * unit, margin * unit)

    return blend


def _spokes_tail(hub: HolderSketch, confidence: float) -> float:
    """The spokes' margin, in standard errors.

    A hub of n equal keys may meet any but the spoke's `len(top) / n` largest cells. The worst n
    counts, unless the hub is one list, whose size is known.
    """
    spokes, measure = hub.kind.protocol.spokes, hub.kind.measure
    flat = measure.distinct and measure.weight == 1 and len(spokes) == 1
    factors = [normal_margin(confidence) if flat else tail(confidence)]
    for lane in (lane for spoke in spokes for lane in _Table.of(spoke.values()).values):
        top = _largest(lane[None], confidence)
        keys = len(top) / np.arange(1, len(top) + 1)
        if flat and hub.groups is None:
            keys = np.array([max(hub.size or 0, 1)])
        met = top[np.maximum(np.rint(len(top) / keys).astype(int) - 1, 0)]
        factors.append(float((met / np.sqrt(keys)).max() / (lane.std() or 1)))
    return max(factors)


def _answered(hub: HolderSketch, answer: Answer, confidence: float) -> Callable[[Floats], Bands]:
    """From what each lane is worth in each of the answer's sums, to those sums."""
    spokes, lanes = hub.kind.protocol.spokes, len(hub.counts)
    totals, errors = np.reshape((answer.totals, answer.errors), (2, lanes, -1))
    factor, linked = _spokes_tail(hub, confidence), None
    if len(spokes) == 1 and len(spokes[0].counts) == 2:
        # Both lanes' errors then come from known tables, and partly cancel in an average.
        linked = np.nan_to_num(np.corrcoef(_Table.of(spokes[0].values()).values))
    # Where two keys that both tables hold collide, each finds the other: one error, twice.
    twice = normal_margin(confidence) * math.sqrt(sum(1 / spoke.width for spoke in spokes))
    noise = tail(confidence) * answer.scale * math.sqrt(2 * hub.shards)

    def blend(worth: Floats) -> Bands:
        total, parts = (worth * totals).sum(axis=0), worth * errors
        size = np.abs(parts).sum(axis=0)
        if linked is not None:
            parts /= np.where(size, size, 1)
            size *= np.sqrt(np.maximum((parts * (linked @ parts)).sum(axis=0), 0))
        own = noise * np.hypot.reduce(np.abs(worth), axis=0)
        return grouped.around(total, np.hypot(np.hypot(factor * size, twice * total), own))

    return blend


def _lookup(hub: HolderSketch, confidence: float) -> _Blend:
    assert hub.answer is not None
    blend = _answered(hub, hub.answer, confidence)
    return lambda worth: blend(worth[:, None]).sole()


def _by_group(hub: HolderSketch | None, measure: Measure, confidence: float) -> Bands | None:
    if hub is None or hub.groups is None:
        return None
    blend = _answered(hub, hub.groups, confidence)
    if measure.bounds and measure.name == "avg":
        return grouped.averages(
            lambda a, b: blend(np.array(np.broadcast_arrays(a + b, b))), measure.bounds
        )
    return blend(np.ones((1, 1)))


def _estimate(
    sketches: Sequence[HolderSketch], exact: Sequence[Exact], confidence: float
) -> tuple[Estimate, Measure]:
    hub = next((sketch for sketch in sketches if sketch.answer), None)
    measures = [x.kind.measure for x in sketches] + [x.measure for x in exact if not hub]
    summed = [x for x in measures * (2 if len(measures) == 1 and not hub else 1) if x.bounds]
    if len(summed) > 1:
        raise InputError("Only one sketch may hold a sum. Make the others without --sum or --avg.")
    measure = summed[0] if summed else Measure()
    blend = _lookup(hub, confidence) if hub else _product(sketches, exact, confidence)
    if measure.bounds and measure.name == "avg":
        found = average(lambda a, b: blend(np.array([a + b, b], float)), measure.bounds)
    else:
        found = Estimate(blend(np.ones(1)))
    return replace(found, groups=_by_group(hub, measure, confidence)), measure


def _estimate_with(sketches: list[HolderSketch], exact: Sequence[Exact], level: float) -> Estimate:
    """The same sketches, joined to other rows of the public tables that stand among them."""
    if sketches[-1].answer:
        *spokes, hub = sketches
        sketches = [*spokes, public_hub(exact[0], spokes, hub.kind.protocol, dict(hub.columns))]
    return _estimate(sketches, exact, level)[0]


def cosine(left: Sketch, right: Sketch, confidence: float) -> Interval | None:
    """Between the least and the most that the three intervals allow."""
    sides = held([left, right])
    if any(side.answer for side in sides):
        return None
    first, second = (_estimate([side], (), confidence)[0].interval for side in sides)
    if min(first.low, second.low) <= 0:
        return None
    if left == right:
        return Interval(1, 1, 1, 1)
    joined = _estimate(sides, (), confidence)[0].interval
    centre, low, high = (
        min(max(getattr(joined, x) / math.sqrt(getattr(first, y) * getattr(second, y)), 0.0), 1.0)
        for x, y in (("centre", "centre"), ("low", "high"), ("high", "low"))
    )
    return Interval(centre, low, high, centre)


def _too_small(found: Estimate, measure: Measure, epsilon: float) -> list[str]:
    interval = found.parts.get("count", found.interval)
    signed = measure.name == "sum" and measure.bounds is not None and measure.bounds[0] < 0
    size = abs(interval.centre) if signed else interval.centre
    if interval.high - interval.low <= size:
        return []
    subject = "the interval of the joined rows" if "count" in found.parts else "the interval"
    return [
        f"{TOO_SMALL} for ε = {epsilon:g}: {subject} is wider than the estimate. {NEAR_ZERO} A "
        "larger ε narrows the interval, and each try spends ε again."
    ]


def _count(interval: Interval, most: float = 1e300) -> dict[str, float]:
    return clipped(interval, "count", Measure(), most)


def with_sizes(result: Result, sizes: dict[str, Interval]) -> Result:
    """Add some lists' numbers of distinct keys."""
    listed: list[dict[str, Any]] = [{"table": name, **_count(size)} for name, size in sizes.items()]
    listed += result.details.get("sizes", [])
    listed.sort(key=lambda each: result.tables.index(each["table"]))
    return replace(result, details=result.details | ({"sizes": listed} if listed else {}))


def with_union(result: Result) -> Result:
    """If the whole join is of two lists, what follows from their sizes. Public tables count.

    With groups the keys in none are left out of the overlap, and so nothing follows.
    """
    listed = result.details.get("sizes", [])
    if result.groups or not len(listed) == len(result.tables) == 2:
        return result
    both = result.unclipped
    margin = max(result.high - both, both - result.low)
    raw = [(x["mean_of_rows"], x["high"] - x["mean_of_rows"]) for x in listed]
    union = _count(_around(raw[0][0] + raw[1][0] - both, math.hypot(margin, raw[0][1], raw[1][1])))
    for end in ("estimate", "low"):
        union[end] = max(union[end], *(x[end] for x in listed))
    union["high"], rates = max(union["high"], union["estimate"]), []
    for each, (size, doubt) in zip(listed, raw, strict=True):
        rate, spread = both / max(size, 1), math.inf
        if size > doubt:
            spread = math.hypot(margin, rate * doubt) / (size - doubt)
        rates.append({"table": each["table"], **_count(_around(rate, spread), 1)})
    # No more keys can be in both lists than in the smaller.
    estimate, low = (min(getattr(result, x), *(y[x] for y in listed)) for x in ("estimate", "low"))
    high = max(min(result.high, *(size + 3 * doubt for size, doubt in raw)), estimate)
    details = result.details | {"union": union, "match_rates": rates}
    return replace(result, estimate=estimate, low=low, high=high, details=details)


@naming_memory()
def conclude(
    method: Method,
    sketches: Sequence[Sketch],
    labels: Sequence[str],
    confidence: float,
    wishes: Wishes,
    epsilon: float,
) -> Result:
    """The join of `sketches`. `labels` names every private side. A public hub comes after those."""
    every = held(sketches)
    found, measure = _estimate(every, wishes.exact, confidence)
    alone = len(every) < len(labels)
    sides = list(zip(every * (1 + alone), labels, strict=False))
    private = all(sketch.private for sketch in every)
    warnings = weak_epsilon_warnings(epsilon) + ([] if private else [SEEDED])
    said = [text for sketch, label in sides for text in limits_of(sketch.kind.measure, label)]
    said += ["Both sides are one table, so it was published once."] * alone
    if any(sketch.shards > 1 for sketch in every):
        said.append("A row, person or key that is in two merged shards counts and spends twice.")
    details: dict[str, Any] = {x: clipped(y, x, measure, 1e300) for x, y in found.parts.items()}
    if hub := next((label for sketch, label in sides if sketch.answer), None):
        spokes = ((label, x.width) for x, label in sides if not x.answer)
        lookups = [{"hub": hub, "spoke": x, "public": False, "cells": y} for x, y in spokes]
        details |= {"lookups": lookups} if lookups else {}
    answer = clipped(found.interval, measure.name, measure, 1e300)
    result = Result(
        estimate=answer["estimate"],
        low=answer["low"],
        high=answer["high"],
        confidence=confidence,
        unclipped=found.interval.centre,
        mean_of_rows=found.interval.mean,
        method=method.name,
        epsilon=epsilon,
        private=private,
        rows=(None,) * len(sides),
        protocol=replace(every[0].kind.protocol, spokes=()),
        tables=tuple(labels),
        spent=tuple(sketch.kind.epsilon for sketch, _ in sides),
        measure=measure.name,
        unit=units_of([sketch.kind.measure for sketch, _ in sides], labels),
        privacy=(*dict.fromkeys(said), "Row counts are hidden too. Every run spends ε again."),
        warnings=(*warnings, *(() if wishes.groups else _too_small(found, measure, epsilon))),
        details=details,
        noise="holder",
    )
    again = partial(_estimate_with, every, level=confidence)
    result = with_groups(result, found, wishes, again, measure)
    sizes = ((label, sketch.distinct_keys(confidence)) for sketch, label in sides)
    return with_sizes(result, {label: size for label, size in sizes if size})
