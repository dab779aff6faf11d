"""The frequent keys among public candidates, which never come from a private column."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ldp_udfs.core.errors import InputError, log, naming_memory
from ldp_udfs.core.hashing import CHUNK
from ldp_udfs.core.intervals import normal_margin
from ldp_udfs.core.keys import Fingerprints
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.spectrum import Frequencies, counting_groups, population
from ldp_udfs.methods.base import Candidates, Chunk
from ldp_udfs.methods.result import SEEDED, limits_of, unit_words

_HASHES_A_SECOND = 1e8
_MINUTE, _HOUR = 60, 3600
_MOST_HOURS = 12


_MOST_ITEMS = 1_000_000
_FALSE_ALARM = 0.05


@dataclass(frozen=True)
class Integers:
    """A range of integer keys."""

    keys: range

    def __post_init__(self) -> None:
        keys = self.keys
        if not keys or not all(-(2**63) <= end < 2**63 for end in (keys[0], keys[-1])):
            raise InputError("The range must run upward within 64-bit integers, such as 1:1000.")
        if (keys[-1] - keys[0]) // keys.step >= 2**40:
            raise InputError("The range has over 2^40 keys, which would take days. Narrow it.")

    def chunks(self, fold_case: bool) -> Iterator[Chunk]:
        for start in range(0, len(self.keys), CHUNK):
            part = self.keys[start : start + CHUNK]
            yield np.arange(len(part)) * part.step + part.start, part.__getitem__


def check_effort(candidates: Candidates | None, hashes: int) -> None:
    """Say how long a long range will take at so many `hashes` a key, and refuse a hopeless one."""
    if not isinstance(candidates, Integers):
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
    """A key's estimated count. `significant` is false if noise alone could have given it."""

    key: object
    count: float
    standard_error: float
    significant: bool


@dataclass(frozen=True)
class FrequentItems:
    """Items, most frequent first. `noise_level` allows for the number of candidates tried."""

    items: tuple[Item, ...]
    candidates: int
    rows: int
    noise_level: float
    epsilon: float
    unit: str
    private: bool
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class _Kept:
    score: float
    key: object
    count: float
    table: Frequencies


def _scored(
    table: Frequencies, keys: Fingerprints, cut: float, top: int | None, by_median: bool
) -> list[tuple[int, float, float]]:
    """The position, score and count of each key that beats `cut`.

    With few hash rows, one collision with a frequent key lifts a mean, so a key must pass by its
    median as well. The count stays the mean, which is unbiased.
    """
    counts = table.mean(keys)
    places = np.flatnonzero(counts > cut)
    scores = counts[places]
    if by_median:
        scores = np.minimum(scores, table.median(keys[places]))
    _, distinct = np.unique(keys[places], return_index=True)
    best = distinct[np.argsort(-scores[distinct], kind="stable")][:top]
    return [(int(places[i]), scores[i], counts[places[i]]) for i in best if scores[i] > cut]


@naming_memory()
def find(
    sketch: Sketch, label: str, candidates: Candidates, threshold: float | None, top: int | None
) -> FrequentItems:
    """Those above `threshold`, a share if below 1 and else a count, and of them the `top`."""
    protocol, tables = sketch.kind.protocol, counting_groups(sketch, label)
    tested = protocol.frequent is not None and protocol.frequent.size is None
    check_effort(candidates, protocol.k * (2 if tested else 1))
    cut = -np.inf if threshold is None else threshold * (population(sketch) if threshold < 1 else 1)
    kept: dict[int, _Kept] = {}
    tried = 0
    for keys, spell in candidates.chunks(protocol.fold_case):
        tried += len(keys)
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
        raise InputError("There are no candidates. Give at least one key that is not NULL.")
    z = normal_margin(1 - 2 * _FALSE_ALARM / tried)
    levels = {table: z * float(table.standard_error(np.zeros(1))[0]) for table in tables}
    items = [
        Item(
            each.key,
            each.count,
            float(each.table.standard_error(np.array([each.count]))[0]),
            bool(each.score > levels[each.table]),
        )
        for each in sorted(kept.values(), key=lambda each: -each.count)
    ]
    kind, level = sketch.kind, max(levels.values())
    warnings = (*limits_of(kind.measure, label), *([] if sketch.private else [SEEDED]))
    privacy = kind.epsilon, unit_words(kind.measure), sketch.private
    return FrequentItems(tuple(items), tried, sketch.rows, level, *privacy, warnings)
