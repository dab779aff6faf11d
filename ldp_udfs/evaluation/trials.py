"""One run of one method on one data set."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ldp_udfs.api.joins import sql
from ldp_udfs.api.protocols import plan
from ldp_udfs.core.keys import BLANK, Fingerprints
from ldp_udfs.core.protocol import (
    PAPER_K,
    PAPER_M,
    PLUS_SAMPLE_RATE,
    PLUS_THRESHOLD,
    SCHEMES,
    Protocol,
)
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.core.rules import Rule
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.spectrum import Frequencies
from ldp_udfs.evaluation import competitors
from ldp_udfs.evaluation.competitors import Codes, Counted, Oracle
from ldp_udfs.evaluation.datasets import Pair
from ldp_udfs.local.frames import FrameDataset
from ldp_udfs.methods.base import Chunk, Method, Role, Wishes
from ldp_udfs.methods.selection import Selection
from ldp_udfs.methods.table import METHODS

OURS = ("auto", "folded", "paper", "plus")
ORACLES = ("k-RR", "FLH", "HCMS")
HCMS_PRODUCT, FAGMS, COMPASS = "HCMS product", "Fast-AGMS", "COMPASS"


@dataclass(frozen=True)
class Setting:
    """The parameters of a run. The defaults are the paper's."""

    epsilon: float = 4
    k: int = PAPER_K
    m: int = PAPER_M
    rate: float = PLUS_SAMPLE_RATE
    threshold: float = PLUS_THRESHOLD


@dataclass
class Outcome:
    """`cells` counts the counters kept for one table, and `bits` is the size of one report."""

    exact: float = 0
    estimate: float | None = None
    mse: float | None = None
    cells: int | None = None
    bits: int | None = None
    offline_seconds: float = 0
    online_seconds: float = 0

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        setattr(self, f"{stage}_seconds", time.perf_counter() - start)


class Domain:
    """A pair of tables, and the keys that occur in them as public candidates.

    `codes` is for the competitors, which have no blank and so are spared the NULLs.
    """

    def __init__(self, pair: Pair) -> None:
        self.sides = [pair.left, pair.right]
        present = [keys[keys != BLANK] for keys in self.sides]
        codes, self.keys = pd.factorize(np.concatenate(present))
        self.codes: list[Codes] = np.split(codes, [len(present[0])])
        self.counts = [np.bincount(each, minlength=len(self.keys)) for each in self.codes]
        self.exact = float(self.counts[0].astype(np.float64) @ self.counts[1])

    def chunks(self, rule: Rule) -> Iterator[Chunk]:
        for keys in np.array_split(self.keys, len(self.keys) // (1 << 16) + 1):
            yield keys, keys.__getitem__

    def roles(self, epsilon: float, seed: int) -> list[Role]:
        """The product's own tables. The simulation seeds their noise."""
        selection, randomness = Selection((("key", ("key",)),)), Randomness(seed)
        frames = (pd.DataFrame({"key": keys}, copy=False) for keys in self.sides)
        tables = (FrameDataset(frame, "").table(selection) for frame in frames)
        return [
            _Unsigned("", table, epsilon, randomness, position=i) for i, table in enumerate(tables)
        ]


class _Unsigned(Role):
    def _labels(self) -> tuple[object, ...]:
        # The position tells the two tables apart, so their contents need not be hashed.
        return (self.position,)


def _sketches(method: Method, data: Domain, setting: Setting, seed: int) -> list[Sketch]:
    wishes = Wishes()
    if not method.plans_shape:
        rate = setting.rate if SCHEMES[method.name].phased else None
        wishes = Wishes(setting.k, setting.m, rate, threshold=setting.threshold, candidates=data)
    protocol = method.protocol(setting.epsilon, Randomness(seed).word(), wishes)
    return method.collect(data.roles(setting.epsilon, seed), protocol, wishes)


def _oracle(
    method: str, codes: Codes, data: Domain, setting: Setting, generator: np.random.Generator
) -> Oracle:
    common = codes, len(data.keys), setting.epsilon, generator
    if method == "HCMS":
        return competitors.HCMS(*common, setting.k, setting.m)
    return competitors.KRR(*common) if method == "k-RR" else competitors.FLH(*common)


def join_trial(method: str, data: Domain, setting: Setting, seed: int) -> Outcome:
    """Offline is perturbing and summing. Online is answering the query from the sums."""
    outcome, generator = Outcome(data.exact), np.random.default_rng(seed)
    if method in OURS:
        with outcome.timing("offline"):
            sketches = _sketches(METHODS[method], data, setting, seed)
        with outcome.timing("online"):
            outcome.estimate = (
                METHODS[method].read(sketches, Wishes(), 0.95).estimate.interval.centre
            )
        kind = max((sketch.kind for sketch in sketches), key=lambda kind: kind.cells)
        # One signed counter serves both symbols of g = 2. Method plus keeps phase 1's sketch too.
        counters = kind.cells // 2 if kind.protocol.g == 2 else kind.cells
        outcome.cells, outcome.bits = (
            counters * 3 // 2 if kind.protocol.phase else counters,
            (kind.cells - 1).bit_length(),
        )
    elif method == FAGMS:
        with outcome.timing("offline"):
            tables = [Counted((data.keys,), counts) for counts in data.counts]
            outcome.estimate = competitors.compass(tables, setting.k, setting.m, generator)
        outcome.cells = setting.k * setting.m
    elif method == HCMS_PRODUCT:
        with outcome.timing("offline"):
            shape = len(data.keys), setting.epsilon, generator, setting.k, setting.m
            left = competitors.HCMS(data.codes[0], *shape)
            right = competitors.HCMS(data.codes[1], *shape, left.seeds)
        with outcome.timing("online"):
            outcome.estimate = left.product(right)
        outcome.cells, outcome.bits = left.cells, left.bits
    else:
        with outcome.timing("offline"):
            oracles = [_oracle(method, codes, data, setting, generator) for codes in data.codes]
        with outcome.timing("online"):
            outcome.estimate = float(oracles[0].frequencies() @ oracles[1].frequencies())
        outcome.cells, outcome.bits = oracles[0].cells, oracles[0].bits
    return outcome


def frequency_trial(method: str, data: Domain, setting: Setting, seed: int) -> Outcome:
    """The mean squared error of the left table's frequencies, over the whole domain."""
    if method in ORACLES:
        found = _oracle(
            method, data.codes[0], data, setting, np.random.default_rng(seed)
        ).frequencies()
    else:
        hashes = Randomness(seed).word()
        protocol = Protocol(setting.epsilon, setting.k, setting.m, 2, hashes, "paper")
        if METHODS[method].plans_shape:
            sizes = {
                "rows": [len(data.sides[0])],
                "distinct": [int(np.count_nonzero(data.counts[0]))],
            }
            planned = plan(setting.epsilon, purpose="frequency", **sizes).protocol  # type: ignore[arg-type]
            protocol = Protocol(setting.epsilon, planned.k, 1, planned.g, hashes)
        roles = data.roles(setting.epsilon, seed)[:1]
        table = Frequencies(METHODS[method].collect(roles, protocol, Wishes(fixed=True))[0])
        found = np.concatenate([table.mean(keys) for keys, _ in data.chunks(Rule())])
    return Outcome(mse=float(np.mean((found - data.counts[0]) ** 2)))


@dataclass(frozen=True)
class Chain:
    query: str
    tables: dict[str, pd.DataFrame]

    @cached_property
    def exact(self) -> float:
        return float(sql(self.query, self.tables, 1, exact=True).exact or 0)

    @cached_property
    def counted(self) -> list[Counted]:
        found = []
        for table in self.tables.values():
            counts = table.value_counts().reset_index(name="n")
            keys: tuple[Fingerprints, ...] = tuple(counts[name].to_numpy() for name in table)
            found.append(Counted(keys, counts["n"].to_numpy()))
        return found


def chain_trial(method: str, data: Chain, setting: Setting, seed: int) -> Outcome:
    if method == COMPASS:
        estimate = competitors.compass(
            data.counted, setting.k, setting.m, np.random.default_rng(seed)
        )
    else:
        shape: dict[str, Any] = (
            {} if METHODS[method].plans_shape else {"k": setting.k, "m": setting.m}
        )
        estimate = sql(
            data.query, data.tables, setting.epsilon, method=method, seed=seed, **shape
        ).unclipped
    return Outcome(data.exact, estimate)
