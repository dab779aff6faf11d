"""Estimates from sketches under holder noise. It sees released values alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np

from ldp_udfs.core import holder
from ldp_udfs.core.cells import CellCounts, transformed
from ldp_udfs.core.estimators import Estimate, average
from ldp_udfs.core.holder import HolderSketch, HubAnswer, held
from ldp_udfs.core.intervals import Floats, Interval, Numbers, normal_margin
from ldp_udfs.core.laplace import tail
from ldp_udfs.core.measure import Measure, joint_measure
from ldp_udfs.core.projection import cells_of
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.public import PublicTable
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.summing import joint_cells
from ldp_udfs.methods.base import Estimates, MethodOptions, each_public_group
from ldp_udfs.methods.holder.releases import public_hub

_Blend = Callable[[Floats], Interval]  # from what each lane is worth in each sum, to those sums
_TOPS: WeakKeyDictionary[HolderSketch, dict[float, list[Floats]]] = WeakKeyDictionary()


class HolderCounts(CellCounts):
    """A single-key sketch as a table of each cell's rows, for `frequent`."""

    def __init__(self, sketch: HolderSketch) -> None:
        self._sketch, width = sketch, sketch.width
        self.seed = holder.seed_of(sketch.kind.protocol, sketch.kind.keys[0])
        self.table = sketch.values().sum(axis=0) * width / (width - 1)
        self.weight, self.per_row = holder.step_of(sketch.kind.measure), 0
        self.noise = len(sketch.counts) * sketch.energy / width * self.weight**2
        self.energy = max(float(self.table @ self.table) / width, self.noise)

    @property
    def population(self) -> float:
        """The noisy number of rows."""
        size = self._sketch.size
        return max(float(self._sketch.counts.sum()) * self.weight if size is None else size, 1)

    def level(self, confidence: float) -> float:
        """Laplace noise passes a normal bound too often."""
        sketch = self._sketch
        draws = len(sketch.counts) * sketch.draws / sketch.width
        noise = holder.noise_of(sketch.kind).margin(confidence, draws) + 0.5
        return max(noise * self.weight, super().level(confidence))


@dataclass(frozen=True)
class _Centred:
    """Centred values at the narrowest width, in units of `unit`, so that no product overflows."""

    values: Floats
    unit: float

    @classmethod
    def of(cls, values: Floats) -> "_Centred":
        unit = float(np.abs(values).max()) or 1.0
        return cls(values / unit, unit)

    @classmethod
    def public(cls, table: PublicTable, protocol: Protocol, width: int) -> "_Centred":
        keys = zip(
            table.keys, (holder.seed_of(protocol, name) for name in table.names), strict=True
        )
        cells = joint_cells(cells_of(own, seed, width) for own, seed in keys)
        places, rows = table.amounts[0], table.rows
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


def _rare_product(tables: Sequence[_Centred], confidence: float) -> float:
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


def _product(
    sketches: Sequence[HolderSketch], public: Sequence[PublicTable], confidence: float
) -> _Blend:
    """The mean of the spectra's products, whose spread gives its error. One sketch meets itself."""
    width, protocol = min(x.width for x in sketches), sketches[0].kind.protocol
    tables = [_Centred.of(sketch.values(width)) for sketch in sketches]
    tables += [_Centred.public(table, protocol, width) for table in public]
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

    def blend(lanes: Floats) -> Interval:
        worth = lanes[:, 0]
        error = math.sqrt(max(float(worth @ covariance @ worth), 0) + excess)
        chebyshev = error / math.sqrt(1 - confidence)
        margin = max(z * error, min(rare * float(np.abs(worth).max()), chebyshev))
        return Interval.around(float(worth @ means) * unit, margin * unit)

    return blend


def _tops(spoke: HolderSketch, confidence: float) -> list[Floats]:
    """Each lane's `_largest` cells, in standard deviations. Several measures may share a spoke."""
    known = _TOPS.setdefault(spoke, {})
    if confidence not in known:
        lanes = _Centred.of(spoke.values()).values
        known[confidence] = [_largest(x[None], confidence) / (x.std() or 1) for x in lanes]
    return known[confidence]


def _spokes_tail(hub: HolderSketch, confidence: float) -> float:
    """The spokes' margin, in standard errors.

    A hub of n equal keys may meet any but the spoke's `len(top) / n` largest cells. The worst n
    counts, unless the hub is one list, whose size is known.
    """
    spokes, measure = held(hub.kind.protocol.spokes), hub.kind.measure
    flat = measure.distinct and measure.weight == 1 and len(spokes) == 1
    factors = [normal_margin(confidence) if flat else tail(confidence)]
    for top in (top for spoke in spokes for top in _tops(spoke, confidence)):
        keys = len(top) / np.arange(1, len(top) + 1)
        if flat and hub.groups is None:
            keys = np.array([max(hub.size or 0, 1)])
        met = top[np.maximum(np.rint(len(top) / keys).astype(int) - 1, 0)]
        factors.append(float((met / np.sqrt(keys)).max()))
    return max(factors)


def _answered(hub: HolderSketch, answer: HubAnswer, confidence: float) -> _Blend:
    """From what each lane is worth in each of the answer's sums, to those sums."""
    spokes, lanes = held(hub.kind.protocol.spokes), len(hub.counts)
    totals, errors = np.reshape((answer.totals, answer.errors), (2, lanes, -1))
    factor, linked = _spokes_tail(hub, confidence), None
    if len(spokes) == 1 and len(spokes[0].counts) == 2:
        # Both lanes' errors then come from known tables, and partly cancel in an average.
        linked = np.nan_to_num(np.corrcoef(_Centred.of(spokes[0].values()).values))
    # Where two keys that both tables hold collide, each finds the other: one error, twice.
    twice = normal_margin(confidence) * math.sqrt(sum(1 / spoke.width for spoke in spokes))
    # A list whose persons were capped lacks some keys. The hub's rows of those are in the wrong
    # case, and by Cauchy–Schwarz they weigh no more than this many errors, if keys are alike.
    lacking = sum(
        x.cut.above / math.sqrt(max(x.cut.kept, 1)) / (float(x.values().std()) or 1)
        for x in spokes
        if x.cut and x.kind.keys[0] in hub.tested
    )
    noise = tail(confidence) * answer.scale * math.sqrt(2 * hub.shards)

    def blend(worth: Floats) -> Interval:
        total, parts = (worth * totals).sum(axis=0), worth * errors
        size = np.abs(parts).sum(axis=0)
        if linked is not None:
            parts /= np.where(size, size, 1)
            size *= np.sqrt(np.maximum((parts * (linked @ parts)).sum(axis=0), 0))
        own = noise * np.hypot.reduce(np.abs(worth), axis=0)
        margin = np.hypot(np.hypot(factor * size, twice * total), own)
        return Interval.around(total, margin + lacking * size)

    return blend


def _estimate(blend: _Blend, measure: Measure) -> Estimate:
    if not measure.averaged:
        return Estimate(blend(np.ones((1, 1))))

    def combined(a: Numbers, b: Numbers) -> Interval:
        return blend(np.array(np.broadcast_arrays(a + b, b), np.float64).reshape(2, -1))

    return average(combined, measure.averaged)


def _total(
    sketches: Sequence[HolderSketch], confidence: float, public: Sequence[PublicTable] = ()
) -> Estimate:
    measures = [sketch.kind.measure for sketch in sketches]
    for hub in sketches:
        if hub.answer:
            return _estimate(_answered(hub, hub.answer, confidence), joint_measure(measures)).sole()
    measures += [table.measure for table in public]
    measure = joint_measure(measures * 2 if len(measures) == 1 else measures)
    return _estimate(_product(sketches, public, confidence), measure).sole()


def read_holders(
    sketches: Sequence[HolderSketch], labels: Sequence[str], options: MethodOptions
) -> Estimates:
    """`labels` names every private side."""
    confidence, alone = options.confidence, len(sketches) < len(labels)

    def join(tables: Sequence[PublicTable]) -> Estimate:
        if not (columns := dict(sketches[0].columns)):
            return _total(sketches, confidence, tables)
        hub = public_hub(tables[0], sketches, sketches[0].kind.protocol, columns)
        return _total([*sketches, hub], confidence)

    named = list(zip([*sketches] * 2 if alone else sketches, labels, strict=False))
    sizes = {label: sketch.distinct_keys(confidence) for sketch, label in named}
    lookups = [
        {"hub": hub, "spoke": label, "public": False, "cells": sketch.width}
        for answered, hub in named
        for sketch, label in named
        if answered.answer and not sketch.answer
    ]
    found = Estimates(
        join(options.public),
        replace(sketches[0].kind.protocol, spokes=()),
        [sketch.side for sketch, _ in named],
        alone=alone,
        public=options.public,
        details={"lookups": lookups} if lookups else {},
        sizes={label: size for label, size in sizes.items() if size},
        merged=any(sketch.shards > 1 for sketch in sketches),
    )
    for hub in sketches:
        if hub.groups:
            blend = _answered(hub, hub.groups, confidence)
            return replace(found, groups=_estimate(blend, found.measure))
    return replace(found, groups=each_public_group(options, found.measure, join))


def cosine(left: Sketch, right: Sketch, confidence: float) -> Interval | None:
    """Between the least and the most that the three intervals allow."""
    sides = held([left, right])
    if any(side.answer for side in sides):
        return None
    first, second = (_total([side], confidence).interval for side in sides)
    if min(first.low, second.low) <= 0:
        return None
    if left == right:
        return Interval(1, 1, 1, 1)
    joined = _total(sides, confidence).interval
    centre, low, high = (
        min(max(getattr(joined, x) / math.sqrt(getattr(first, y) * getattr(second, y)), 0.0), 1.0)
        for x, y in (("centre", "centre"), ("low", "high"), ("high", "low"))
    )
    return Interval(centre, low, high, centre)
