"""The frequent keys of a sketch: among public candidates, or under discovery with no list."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from ldp_udfs.core.cells import CellCounts
from ldp_udfs.core.discovery import SIGNIFICANT, PrefixCounts, decoded
from ldp_udfs.core.errors import InputError, log, naming_memory
from ldp_udfs.core.fingerprints import BLANK, Fingerprints
from ldp_udfs.core.hashing import CHUNK
from ldp_udfs.core.holder import HolderSketch
from ldp_udfs.core.intervals import normal_margin
from ldp_udfs.core.prefixes import CUT, Texts, texts_of
from ldp_udfs.core.rules import Rule
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.spectrum import Frequencies, population
from ldp_udfs.keys.scalar_rules import fingerprint_under
from ldp_udfs.methods.base import Candidates, Chunk
from ldp_udfs.methods.formatting import label_words
from ldp_udfs.methods.guarantee import (
    SEEDED,
    Guarantee,
    counts_shown,
    guarantees_of,
    limits_of,
    unit_of,
)
from ldp_udfs.methods.holder.estimates import HolderCounts

_HASHES_A_SECOND = 1e8
_MINUTE, _HOUR = 60, 3600
_MOST_HOURS = 12


_MOST_ITEMS = 1_000_000
_FALSE_ALARM = 0.05
_NO_CANDIDATES = "There are no candidates. Give at least one key that is not NULL."


@dataclass(frozen=True)
class KeyRange:
    """A range of integer keys."""

    keys: range

    def __post_init__(self) -> None:
        keys = self.keys
        if not keys or not all(-(2**63) <= end < 2**63 for end in (keys[0], keys[-1])):
            raise InputError("The range must run upward within 64-bit integers, such as 1:1000.")
        if (keys[-1] - keys[0]) // keys.step >= 2**40:
            raise InputError("The range has over 2^40 keys, which would take days. Narrow it.")

    def chunks(self, rule: Rule) -> Iterator[Chunk]:
        for start in range(0, len(self.keys), CHUNK):
            part = self.keys[start : start + CHUNK]
            if rule.respells:
                yield (
                    np.array(list(map(partial(fingerprint_under, rule), part)), np.int64),
                    part.__getitem__,
                )
            else:
                yield np.arange(len(part)) * part.step + part.start, part.__getitem__


def check_effort(candidates: Candidates | None, hashes: int) -> None:
    """Say how long a long range will take at so many `hashes` a key, and refuse a hopeless one."""
    if not isinstance(candidates, KeyRange):
        return
    seconds = len(candidates.keys) * hashes / _HASHES_A_SECOND
    minutes, hours = seconds / _MINUTE, seconds / _HOUR
    time = f"{hours:,.0f} hours" if hours >= 2 else f"{minutes:.0f} min"
    text = f"Trying the {len(candidates.keys):,} keys of this range takes roughly {time}."
    cure = "Narrow it, or list the keys that can occur with --candidates FILE."
    if hours > _MOST_HOURS:
        raise InputError(f"{text} {cure}")
    if minutes > 0.5:
        log.warning(f"{text} {cure}")


@dataclass(frozen=True)
class Item:
    """A key's estimated count. `significant` is false if noise or another key may have given it.

    A key that `is_prefix` stands for all longer texts that start so. Of several sketches,
    `by_period` has the count and its standard error in each.
    """

    key: object
    count: float
    standard_error: float
    significant: bool
    is_prefix: bool = False
    by_period: tuple[tuple[float, float], ...] = ()


def key_words(item: Item) -> str:
    """For people. A key may be a stranger's text, so odd text is quoted, and escaped."""
    text = label_words(str(item.key))
    return f"{text}… (and longer)" if item.is_prefix else text


@dataclass(frozen=True)
class FrequentItems:
    """Items, most frequent first. `noise_level` allows for the number of candidates tried."""

    items: tuple[Item, ...]
    candidates: int
    rows: int | None
    noise_level: float
    epsilon: float
    unit: str
    private: bool
    warnings: tuple[str, ...]
    noise: str = "rows"
    periods: tuple[str, ...] = ()
    privacy: tuple[str, ...] = ()

    @property
    def guarantee(self) -> Guarantee:
        return Guarantee(
            self.unit, self.epsilon, self.noise, self.private, True, notes=self.privacy
        )

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def to_columns(self) -> dict[str, list[Any]]:
        """The columns of `to_pandas`, as lists."""
        figures = ["count", "standard_error", "significant", "is_prefix"]
        rows = [[x.key, None, *(getattr(x, name) for name in figures)] for x in self.items]
        if self.periods:
            rows = [
                [x.key, period, *own, x.significant, x.is_prefix]
                for x in self.items
                for period, own in zip(self.periods, x.by_period, strict=True)
            ]
        names = enumerate(["key", "period", *figures])
        return {x: [row[i] for row in rows] for i, x in names if self.periods or x != "period"}

    def to_pandas(self) -> Any:
        """A row for each key, or with several sketches for each key and period."""
        import pandas

        return pandas.DataFrame(self.to_columns())


@dataclass(frozen=True)
class _Kept:
    score: float
    key: object
    count: float
    table: Frequencies | CellCounts


def tables_of(sketch: Sketch, label: str) -> Sequence[Frequencies | CellCounts]:
    """The tables that hold counts: one, or in phase 2 those of the other and the frequent keys."""
    kind, lookup = sketch.kind, sketch.kind.protocol.round
    if lookup == 2 or kind.protocol.spokes:
        raise InputError(f"{label} is from round 2, which holds no keys. Give the round-1 sketch.")
    if len(kind.keys) > 1:
        raise InputError(f"{label} has several join keys. Frequencies need a single-key sketch.")
    if kind.measure.name == "sum" and (
        lookup or kind.protocol.by_holder or not kind.measure.needs_count
    ):
        raise InputError(f"{label} holds sums, and no counts. Sketch the table without --sum.")
    if isinstance(sketch, HolderSketch):
        return [HolderCounts(sketch)]
    if not sketch.reports:
        raise InputError(f"{label} holds no report, so it has no frequencies.")
    groups = [1] if kind.measure.bounds else range(kind.groups)
    return [CellCounts(sketch, group) if lookup else Frequencies(sketch, group) for group in groups]


class _Shared:
    """Which candidates have one cell between them. A round-1 sketch cannot tell those apart."""

    def __init__(self, counts: CellCounts) -> None:
        self._counts, size = counts, len(counts.table)
        self._owners, self._twice = np.full(size, BLANK), np.zeros(size, bool)

    def add(self, keys: Fingerprints) -> None:
        cells = self._counts.cells(keys)
        free = self._owners[cells] == BLANK
        self._owners[cells[free]] = keys[free]
        self._twice[cells[self._owners[cells] != keys]] = True

    def among(self, keys: list[int]) -> set[int]:
        listed = np.array(keys, np.int64)
        return set(listed[self._twice[self._counts.cells(listed)]].tolist())

    def warnings(self, tried: int, twins: int) -> list[str]:
        counts = self._counts
        strays = tried * len(counts.heavy) / len(counts.table)
        if not twins and strays < _FALSE_ALARM:
            return []
        return [
            f"Each key has one of {len(counts.table):,} cells, and shows the count of all keys in "
            f"it. {twins:,} of those listed share theirs with another candidate, and are marked. "
            f"About {strays:.2g} candidates are expected in the cell of another, frequent key. To "
            "search many candidates, sketch under plan --for frequency."
        ]


def _scored(
    table: Frequencies | CellCounts,
    keys: Fingerprints,
    cut: float,
    top: int | None,
    by_median: bool,
) -> list[tuple[int, float, float]]:
    """The position, score and count of each key that beats `cut`.

    With few hash rows, one collision with a frequent key lifts a mean, so a key must pass by its
    median as well. The count stays the mean, which is unbiased.
    """
    counts = table.mean(keys)
    places = np.flatnonzero(counts > cut)
    scores = counts[places]
    if by_median and isinstance(table, Frequencies):
        scores = np.minimum(scores, table.median(keys[places]))
    _, distinct = np.unique(keys[places], return_index=True)
    best = distinct[np.argsort(-scores[distinct], kind="stable")][:top]
    return [(int(places[i]), scores[i], counts[places[i]]) for i in best if scores[i] > cut]


def _listing(
    sketch: Sketch, label: str, items: Sequence[Item], tried: int, level: float, said: Sequence[str]
) -> FrequentItems:
    kind, side = sketch.kind, sketch.side
    warnings = (*said, *limits_of(side, label), *([] if sketch.private else [SEEDED]))
    terms = kind.epsilon, unit_of(side), sketch.private, warnings, kind.protocol.noise
    privacy = (*guarantees_of(side, label), counts_shown([side], kind.protocol.noise))
    return FrequentItems(tuple(items), tried, sketch.rows, level, *terms, privacy=privacy)


def _texts(candidates: Candidates, rules: Sequence[Rule]) -> tuple[Texts, Callable[[int], object]]:
    """Each padded text once, and how its user wrote it."""
    words, spellings = [], []
    for chunks in zip(*map(candidates.chunks, rules), strict=True):
        words.append(texts_of(tuple(keys for keys, _ in chunks)))
        spellings += [(chunks[0][1], index) for index in range(len(words[-1]))]
        if len(spellings) > 10 * _MOST_ITEMS:
            raise InputError("Discovery takes up to 10 million candidates, and needs none.")
    if not spellings:
        raise InputError(_NO_CANDIDATES)
    texts = np.concatenate(words)
    # Long texts that start alike are each listed, with the count of them all.
    firsts = np.union1d(
        np.unique(texts, return_index=True, axis=0)[1], np.flatnonzero(texts[:, -1] == CUT)
    )
    return texts[firsts], lambda row: spellings[firsts[row]][0](spellings[firsts[row]][1])


def _discovered(
    sketch: Sketch, label: str, candidates: Candidates | None, cut: float, top: int | None
) -> FrequentItems:
    prefixes = PrefixCounts(sketch)
    if candidates:
        texts, spell = _texts(candidates, sketch.kind.protocol.rule.words(prefixes.max_length))
        margin = normal_margin(1 - 2 * _FALSE_ALARM / len(texts))
    else:
        texts, margin = prefixes.search(), SIGNIFICANT
    counts, errors, guarded = prefixes.counts(texts, were_found=not candidates)
    # Few reports are far from normal, so a count must rest on several.
    levels = margin * errors + prefixes.least(texts)
    passes, items = guarded > levels, []
    listed = np.flatnonzero((counts > cut) & (passes | bool(candidates)))
    for row in listed[np.argsort(-counts[listed], kind="stable")][:top].tolist():
        key, is_prefix = decoded(texts[row])
        own = spell(row) if candidates else key
        items.append(
            Item(own, float(counts[row]), float(errors[row]), bool(passes[row]), is_prefix)
        )
    said = []
    if candidates and any(item.is_prefix for item in items):
        said.append(
            f"A candidate of over {prefixes.max_length} bytes shows the count of all texts that "
            "start with the same bytes, even if nobody has that very text."
        )
    tried = len(texts) if candidates else 0
    return _listing(sketch, label, items, tried, float(levels.min()), said)


@naming_memory()
def find(
    sketch: Sketch,
    label: str,
    candidates: Candidates | None,
    threshold: float | None,
    top: int | None,
) -> FrequentItems:
    """Those above `threshold`, a share if below 1 and else a count, and of them the `top`."""
    if sketch.kind.protocol.max_length:
        scale = population(sketch) if threshold and threshold < 1 else 1
        cut = -np.inf if threshold is None else threshold * scale
        return _discovered(sketch, label, candidates, cut, top)
    if candidates is None:
        raise InputError(
            "Name the public keys to look for: --candidates FILE or --range A:B. To find keys with "
            "no list, collect under plan --for discovery."
        )
    protocol, tables = sketch.kind.protocol, tables_of(sketch, label)
    shared = _Shared(tables[0]) if isinstance(tables[0], CellCounts) else None
    tested = protocol.frequent is not None and protocol.frequent.size is None
    check_effort(candidates, protocol.k * (2 if tested else 1))
    whole = tables[0].population if isinstance(tables[0], HolderCounts) else population(sketch)
    cut = -np.inf if threshold is None else threshold * (whole if threshold < 1 else 1)
    kept: dict[int, _Kept] = {}
    tried = 0
    for keys, spell in candidates.chunks(*protocol.rule.of_key(sketch.kind.keys[0])):
        tried += len(keys)
        if shared:
            shared.add(keys)
        groups = protocol.frequent.holds(keys) if protocol.frequent else np.zeros(len(keys), bool)
        for group, table in enumerate(tables):
            rows = np.flatnonzero(groups == bool(group))
            for place, score, count in _scored(table, keys[rows], cut, top, protocol.m > 1):
                row = int(rows[place])
                kept.setdefault(int(keys[row]), _Kept(score, spell(row), float(count), table))
        if top and len(kept) >= top:
            kept = dict(sorted(kept.items(), key=lambda pair: -pair[1].score)[:top])
            cut = max(cut, min(each.score for each in kept.values()))
        if len(kept) > _MOST_ITEMS:
            raise InputError("Over a million candidates pass. Raise --threshold, or lower --top.")
    if not tried:
        raise InputError(_NO_CANDIDATES)
    sure = 1 - 2 * _FALSE_ALARM / tried
    levels = {
        x: x.level(sure)
        if isinstance(x, CellCounts)
        else normal_margin(sure) * float(x.standard_error(np.zeros(1))[0])
        for x in tables
    }
    twins = (
        shared.among([key for key, x in kept.items() if x.score > levels[x.table]])
        if shared
        else set()
    )
    items = [
        Item(
            each.key,
            each.count,
            float(each.table.standard_error(np.array([each.count]))[0]),
            bool(each.score > levels[each.table]) and key not in twins,
        )
        for key, each in sorted(kept.items(), key=lambda pair: -pair[1].count)
    ]
    sharing = shared.warnings(tried, len(twins)) if shared else []
    return _listing(sketch, label, items, tried, max(levels.values()), sharing)
