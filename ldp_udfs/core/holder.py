"""Holder noise: what a table's holder publishes, in place of a report from each row.

The holder counts its cells exactly, and adds noise once to each. This is central differential
privacy: ε holds against everyone but the holder.
"""

import hashlib
import json
import math
import typing
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import MAX_TABLES
from ldp_udfs.core.hashing import CHUNK, hash_bytes
from ldp_udfs.core.intervals import Floats, Interval
from ldp_udfs.core.laplace import Laplace
from ldp_udfs.core.measure import Measure, joint_measure
from ldp_udfs.core.protocol import WIDTHS, Protocol
from ldp_udfs.core.sketch import Kind, Sketch

LEAST_WIDTH, MOST_WIDTH = min(WIDTHS), max(WIDTHS)
RELEASE = Fraction(1, 20)  # the share of ε for each figure beside the counts
DOUBT = 2  # scales of its noise that are added to a released norm, so that it is seldom too low
_MOST_RELEASES = 4  # times RELEASE, for a hub's norms
SPOKE_WIDENING = 8  # a lookup meets only the noise of the cells that its keys have

_FINE_GRID = 2**16
_MOST_SCALE = 2**44  # noisy counts then fit 64 bits, folded and merged
_LIMB = 20


def seed_of(protocol: Protocol, key: str) -> int:
    """Join keys with different names get unrelated cells."""
    return hash_bytes(key.encode(), protocol.seed)


def lanes_of(measure: Measure) -> int:
    """An average shares each row between two lanes, by its value's place between the bounds."""
    return 2 if measure.name == "avg" else 1


def grid_of(measure: Measure) -> int:
    """The steps that the heaviest row adds."""
    return int(min(measure.weight, _FINE_GRID)) if measure.name == "count" else _FINE_GRID


def extreme_of(measure: Measure) -> float:
    """The most that one row adds to a join, for each row that it meets."""
    return measure.weight * abs(measure.extreme)


def step_of(measure: Measure) -> float:
    return extreme_of(measure) / grid_of(measure)


def epsilon_of(kind: Kind) -> Fraction:
    """What the histogram of loads has left."""
    return Fraction(kind.epsilon) * Fraction(10 - kind.measure.tenths, 10)


def share_for_norms(flatness: float) -> Fraction:
    """The share of a hub's ε for its norms that gives about the narrowest interval.

    Their noise widens it in proportion to the spokes' typical entry, and the answer's own noise in
    proportion to the largest. `flatness` is the ratio of those, which the published tables show.
    """
    best: float = (2 * flatness) ** (2 / 3)
    return RELEASE * min(max(round(best / RELEASE), 1), _MOST_RELEASES)


def noise_of(kind: Kind, share: Fraction = 1 - RELEASE) -> Laplace:
    """For the counts, or with `RELEASE` for their size."""
    reach = kind.measure.max_rows * grid_of(kind.measure)
    if reach > _MOST_SCALE * RELEASE * epsilon_of(kind):
        raise InputError(
            "The noise would be too large to store. Use a larger ε, or fewer --max-rows-per-user."
        )
    return Laplace.hiding(reach, share * epsilon_of(kind))


def size_noise(kind: Kind) -> Laplace:
    """For the number of distinct keys."""
    return Laplace.hiding(1, RELEASE * epsilon_of(kind))


def width_for(norm: float, variance: float, widening: int = 1) -> int:
    """The power of two at which a cell's noise and its collisions are about equal."""
    best = min(widening * max(norm, 1) ** 2 / variance, MOST_WIDTH)
    return int(2 ** round(math.log2(max(best, LEAST_WIDTH))))


def folded(counts: NDArray[Any], width: int) -> NDArray[Any]:
    """Each lane at a narrower width. A cell is the low bits of a hash, so keys keep together."""
    if width == counts.shape[1]:
        return counts
    narrow: NDArray[Any] = counts.reshape(len(counts), -1, width).sum(axis=1)
    return narrow


def _limbs(values: NDArray[np.int64]) -> list[NDArray[np.int64]]:
    count = -(-int(max(values.max(initial=1), -values.min(initial=0))).bit_length() // _LIMB)
    low = [values >> (_LIMB * index) & (2**_LIMB - 1) for index in range(count - 1)]
    return [*low, values >> (_LIMB * (count - 1))]


def exact_dot(left: NDArray[np.int64], right: NDArray[np.int64]) -> int:
    """In short limbs no partial sum can overflow, and a chunk's limbs stay in the cache."""
    total = 0
    for start in range(0, len(left), CHUNK):
        lefts, rights = (enumerate(_limbs(x[start : start + CHUNK])) for x in (left, right))
        total += sum(int(a @ b) << (_LIMB * (i + j)) for (i, a), (j, b) in product(lefts, rights))
    return total


def centred_norm(*vectors: NDArray[np.int64]) -> int:
    """The L2 norm of all their values, each less its own vector's mean, rounded down exactly."""
    filled = ((x.compress(x != 0), len(x)) for x in vectors)
    squares = (exact_dot(x, x) - Fraction(int(x.sum()) ** 2, size) for x, size in filled)
    return math.isqrt(math.floor(sum(squares)))


@dataclass(frozen=True)
class HubAnswer:
    """What a hub publishes. Each lane has a noisy total, and the standard error that the spokes
    put in it. `scale` is that of the noise in one shard's total."""

    totals: tuple[float, ...]
    errors: tuple[float, ...]
    scale: float

    def __add__(self, other: "HubAnswer") -> "HubAnswer":
        # Shards look up the same tables, so their errors do not cancel.
        totals, errors = np.add((self.totals, self.errors), (other.totals, other.errors)).tolist()
        return HubAnswer(tuple(totals), tuple(errors), max(self.scale, other.scale))


@dataclass(frozen=True, eq=False, repr=False)
class HolderSketch(Sketch):
    """A table's noisy `counts[lane, cell]`, or in a lookup's hub just its `answer`.

    It holds no row count, so `rows` and `reports` are None. It is the sum of `shards` sketches,
    with `draws` noise values in each lane. `size` is the noisy number of distinct keys. With
    GROUP BY, `groups` holds each lane's figures for each group in turn. The spokes of a public
    hub have the `columns` of its keys that theirs equal. A hub names the keys whose membership
    it `tested`. No file holds those three.
    """

    rows: None  # type: ignore[assignment]
    shards: int = 1
    draws: int = 0
    size: int | None = None
    answer: HubAnswer | None = None
    groups: HubAnswer | None = None
    columns: tuple[tuple[str, int], ...] = ()
    tested: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        kind, answer, width = self.kind, self.answer, self.counts.shape[-1]
        measures = [kind.measure, *(x.side.measure for x in kind.protocol.spokes)]
        lanes = max(map(lanes_of, measures))
        if answer is None:
            sound = LEAST_WIDTH <= width <= MOST_WIDTH and not width & (width - 1)
            sound &= self.shards * width <= self.draws <= self.shards * MOST_WIDTH
            sound &= not kind.protocol.spokes
        else:
            figures = (*answer.totals, *answer.errors, answer.scale)
            sound = not width and len(answer.totals) == len(answer.errors) == lanes
            sound &= all(abs(x) < 1e300 for x in figures) and min(figures[lanes:]) >= 0
        sized = (self.size is not None) == kind.measure.distinct
        sound &= (self.cut is not None) == bool(kind.measure.tenths)
        if not (sound and sized and self.shards > 0 and self.counts.shape == (lanes, width)):
            raise InputError("The sketch is malformed. Ask its holder for a new one.")

    @property
    def reports(self) -> None:  # type: ignore[override]
        return None

    @property
    def width(self) -> int:
        return int(self.counts.shape[1])

    @property
    def energy(self) -> float:
        """The variance of the sum of a lane's noise, in steps."""
        return self.draws * noise_of(self.kind).variance

    def values(self, width: int | None = None) -> Floats:
        """The counts of each lane, less their mean, in rows or in the summed column's units."""
        counts: Floats = folded(self.counts.astype(np.float64), width or self.width)
        counts -= counts.mean(axis=1, keepdims=True)
        counts *= step_of(self.kind.measure)
        return counts

    def distinct_keys(self, confidence: float) -> Interval | None:
        if self.size is None:
            return None
        margin = size_noise(self.kind).margin(confidence, self.shards)
        return Interval(self.size, self.size - margin, self.size + margin, self.size)

    def figures(self) -> dict[str, Any]:
        """All that it holds beside its counts, as JSON values."""
        answer = self.answer and json.loads(json.dumps(asdict(self.answer)))
        sizes: dict[str, Any] = {"cells": self.width, "shards": self.shards, "draws": self.draws}
        sizes |= {"cut": asdict(self.cut)} if self.cut else {}
        return sizes | {"noisy_distinct_keys": self.size, "answer": answer}

    def summary(self) -> dict[str, Any]:
        return self.kind.summary() | self.figures() | {"digest": self.digest}

    @cached_property
    def digest(self) -> str:
        facts = [self.kind.digest, self.figures(), self.private, sorted(self.streams)]
        head = json.dumps(facts, sort_keys=True).encode()
        return hashlib.sha256(head + self.counts.astype("<i8", copy=False).tobytes()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HolderSketch) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Sketch(keys={self.kind.keys}, epsilon={self.kind.epsilon}, noise='holder')"

    def _plus(self, others: Sequence[Sketch]) -> "HolderSketch":
        parts = [self, *(x for x in others if isinstance(x, HolderSketch))]
        width, answer = min(x.width for x in parts), self.answer
        for other in parts[1:]:
            answer = answer and other.answer and answer + other.answer
        return replace(
            self,
            counts=np.sum([folded(x.counts, width) if width else x.counts for x in parts], axis=0),
            streams=frozenset().union(*(x.streams for x in parts)),
            private=all(x.private for x in parts),
            shards=sum(x.shards for x in parts),
            draws=sum(x.draws for x in parts),
            size=None if self.size is None else sum(x.size or 0 for x in parts),
            answer=answer,
            cut=sum((x.cut for x in parts[1:] if x.cut), self.cut) if self.cut else None,
        )


def held(sketches: Iterable[object]) -> list[HolderSketch]:
    """Sketches, or a protocol's spokes, that are known to have holder noise."""
    return typing.cast(list[HolderSketch], list(sketches))


def check_spokes(protocol: Protocol) -> None:
    """Refuse spokes that a hub elsewhere cannot look up."""
    kinds = [spoke.kind for spoke in held(protocol.spokes)]
    names = [name for kind in kinds for name in kind.keys]
    if len(set(names)) < len(names):
        raise InputError(
            "Two spokes have a key of one name, and so the same cells, which would inflate the "
            "estimate. Sketch each with a name of its own: --key NAME=COL. To add shards of "
            "one table, use merge."
        )
    if len(kinds) >= MAX_TABLES:
        raise InputError(f"A hub takes up to {MAX_TABLES - 1} spokes.")
    joint_measure(kind.measure for kind in kinds)
