"""One run of one method on one data set."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ldp_udfs.api.joins import join_size, overlap, sql
from ldp_udfs.api.protocols import plan
from ldp_udfs.api.sketches import estimate, sketch
from ldp_udfs.core.errors import TooSmallError
from ldp_udfs.core.fingerprints import BLANK, Fingerprints
from ldp_udfs.core.protocol import (
    PAPER_K,
    PAPER_M,
    PLUS_SAMPLE_RATE,
    PLUS_THRESHOLD,
    Protocol,
)
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.core.rules import Rule
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.spectrum import Frequencies
from ldp_udfs.engines.local.table import LocalTable
from ldp_udfs.evaluation import competitors
from ldp_udfs.evaluation.competitors import Codes, Counted, Oracle
from ldp_udfs.evaluation.contenders import (
    ASKED_AS,
    BY_HOLDER,
    COMPASS,
    FAGMS,
    HCMS_PRODUCT,
    HOLDER_LOOKUP,
    LAPLACE,
    ORACLES,
    OURS,
    PUBLIC_TABLE,
    ROW_COUNT,
    SHAPED,
    TUNED_VOC,
    VOC,
)
from ldp_udfs.evaluation.datasets import Pair
from ldp_udfs.inputs.frames import FrameDataset
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.methods.base import Chunk, Method, MethodOptions
from ldp_udfs.methods.registry import METHODS, reader_of
from ldp_udfs.methods.result import Result
from ldp_udfs.methods.roles import Role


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
    """The estimate and its interval are as a user gets them, and so never below 0.

    `cells` counts the counters kept for one table, and `bits` is the size of one report.
    """

    exact: float = 0
    estimate: float | None = None
    low: float | None = None
    high: float | None = None
    unclipped: float | None = None
    mse: float | None = None
    cells: int | None = None
    bits: int | None = None
    offline_seconds: float = 0
    online_seconds: float = 0

    @classmethod
    def of(cls, result: Result, exact: float = 0) -> "Outcome":
        found = result.estimate, result.low, result.high, result.unclipped
        return cls(float(result.exact or exact), *found)

    def found(self, estimate: float, *ends: float) -> "Outcome":
        low, high = (max(end, 0.0) for end in ends) if ends else (None, None)
        return replace(self, estimate=max(estimate, 0.0), low=low, high=high, unclipped=estimate)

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
        self.sides, self.frames = [pair.left, pair.right], pair.frames()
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
        tables = (LocalTable.of(FrameDataset(frame, ""), selection) for frame in self.frames)
        return [
            Role("", x, selection, epsilon, randomness, position=i) for i, x in enumerate(tables)
        ]


def _sketches(method: Method, data: Domain, setting: Setting, seed: int) -> list[Sketch]:
    options = MethodOptions()
    if method.name in SHAPED:
        rate = setting.rate if method.name == "plus" else None
        options = MethodOptions(
            setting.k, setting.m, rate, threshold=setting.threshold, candidates=data
        )
    protocol = method.protocol(setting.epsilon, Randomness(seed).word(), options)
    return [x for (x,) in method.collect(data.roles(setting.epsilon, seed), protocol, options)]


def _oracle(
    method: str, codes: Codes, data: Domain, setting: Setting, generator: np.random.Generator
) -> Oracle:
    common = codes, len(data.keys), setting.epsilon, generator
    if method == "HCMS":
        return competitors.HCMS(*common, setting.k, setting.m)
    return competitors.KRR(*common) if method == "k-RR" else competitors.FLH(*common)


def _by_rows(method: Method, data: Domain, setting: Setting, seed: int) -> Outcome:
    outcome = Outcome(data.exact)
    with outcome.timing("offline"):
        sketches = _sketches(method, data, setting, seed)
    with outcome.timing("online"):
        interval = (
            reader_of(sketches).read(sketches, ["left", "right"], MethodOptions()).total.interval
        )
    kind = max((each.kind for each in sketches), key=lambda kind: kind.cells)
    # One signed counter serves both symbols of g = 2. Method plus keeps phase 1's sketch too.
    counters = kind.cells // 2 if kind.protocol.g == 2 else kind.cells
    outcome.cells = counters * 3 // 2 if kind.protocol.phase else counters
    outcome.bits = (kind.cells - 1).bit_length()
    return outcome.found(interval.centre, interval.low, interval.high)


def _by_holder(method: str, data: Domain, epsilon: float, seed: int, distinct: bool) -> Outcome:
    if method == HOLDER_LOOKUP:
        call = overlap if distinct else partial(join_size, noise="holder")
        result = call(*data.frames, "key", epsilon, seed=seed)
    else:
        protocol = replace(plan(epsilon, noise="holder").protocol, seed=Randomness(seed).word())
        result = estimate(
            [
                sketch(frame, "key", protocol, distinct=distinct, seed=2 * seed + side)
                for side, frame in enumerate(data.frames)
            ]
        )
    return Outcome.of(result, data.exact)


def _by_oracles(method: str, data: Domain, setting: Setting, seed: int) -> Outcome:
    outcome, generator = Outcome(data.exact), np.random.default_rng(seed)
    with outcome.timing("offline"):
        if method == HCMS_PRODUCT:
            shape = len(data.keys), setting.epsilon, generator, setting.k, setting.m
            left = competitors.HCMS(data.codes[0], *shape)
            right = competitors.HCMS(data.codes[1], *shape, left.seeds)
            oracles: list[Oracle] = [left, right]
        else:
            oracles = [_oracle(method, codes, data, setting, generator) for codes in data.codes]
    with outcome.timing("online"):
        if method == HCMS_PRODUCT:
            found = left.product(right)
        else:
            found = float(oracles[0].frequencies() @ oracles[1].frequencies())
    outcome.cells, outcome.bits = oracles[0].cells, oracles[0].bits
    return outcome.found(found)


def join_trial(method: str, data: Domain, setting: Setting, seed: int) -> Outcome:
    """Offline is perturbing and summing. Online is answering the query from the sums."""
    outcome, generator = Outcome(data.exact), np.random.default_rng(seed)
    epsilon, tables = setting.epsilon, [Counted((data.keys,), counts) for counts in data.counts]
    if method in OURS:
        return _by_rows(METHODS[method], data, setting, seed)
    if method in BY_HOLDER:
        return _by_holder(method, data, epsilon, seed, distinct=False)
    if method == PUBLIC_TABLE:
        result = join_size(*data.frames, "key", epsilon, public_tables="right", seed=seed)
        return Outcome.of(result, data.exact)
    if method == ROW_COUNT:
        return outcome.found(float(len(data.sides[0])))
    if method == LAPLACE:
        return outcome.found(competitors.laplace_histograms(data.counts, epsilon, generator))
    if method in (VOC, TUNED_VOC):
        tuned = competitors.best_width(data.counts, epsilon) if method == TUNED_VOC else None
        return outcome.found(competitors.vector_of_counts(tables, epsilon, generator, tuned))
    if method == FAGMS:
        with outcome.timing("offline"):
            found = competitors.compass(tables, setting.k, setting.m, generator)
        outcome.cells = setting.k * setting.m
        return outcome.found(found)
    return _by_oracles(method, data, setting, seed)


def overlap_trial(method: str, data: Domain, setting: Setting, seed: int) -> Outcome:
    """The lists have no repeats, so for all but `overlap` itself this is their join."""
    if method in BY_HOLDER:
        return _by_holder(method, data, setting.epsilon, seed, distinct=True)
    return join_trial(method, data, setting, seed)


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
        table = Frequencies(
            METHODS[method].collect(roles, protocol, MethodOptions(fixed=True))[0][0]
        )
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
        generator = np.random.default_rng(seed)
        found = competitors.compass(data.counted, setting.k, setting.m, generator)
        return Outcome(data.exact).found(found)
    options = ASKED_AS[method].copy()
    if method == "paper":
        options.update(k=setting.k, m=setting.m)
    return Outcome.of(
        sql(data.query, data.tables, setting.epsilon, disjoint=True, seed=seed, **options),
        data.exact,
    )


@dataclass(frozen=True)
class OwnJoin:
    """A user's `join_size`, but for its ε. It reads, matches and splits ε as their run will."""

    call: Callable[..., Result]

    @cached_property
    def truth(self) -> Result:
        return self.call(1, seed=0, exact=True)


def own_trial(method: str, data: OwnJoin, setting: Setting, seed: int) -> Outcome:
    result = data.call(setting.epsilon, seed=seed, **ASKED_AS[method])
    return Outcome.of(result, data.truth.exact or 0)


def _median_figures(result: Result) -> list[tuple[float, float]]:
    """For each noisy item, the exact answer and the estimate in its row of median error."""
    rows = result.table or [
        {"x": row["estimate"], "x_exact": row["exact"]} for row in result.groups or [vars(result)]
    ]
    found = []
    for name in result.figures or ["x"]:
        pairs = [(row[f"{name}_exact"], row[name] or 0) for row in rows if row[f"{name}_exact"]]
        found += sorted(pairs, key=_relative_error)[len(pairs) // 2 :][:1]
    return found


def _relative_error(pair: tuple[float, float]) -> float:
    return abs(pair[1] / pair[0] - 1)


def query_trial(method: str, call: Callable[..., Result], setting: Setting, seed: int) -> Outcome:
    """A user's query errs as its worst item does. A run that gives no answer errs by 100%."""
    try:
        result = call(setting.epsilon, seed=seed, exact=True, **ASKED_AS[method])
    except TooSmallError:
        return Outcome(1, 0)
    exact, estimate = max(_median_figures(result), key=_relative_error, default=(1, 0))
    return Outcome(abs(exact), estimate * math.copysign(1, exact))
