"""What anyone may do with sketches: add them, join them, and rank them."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from ldp_udfs.api import stores
from ldp_udfs.api.saved import as_sketch, save
from ldp_udfs.api.stores import PathLike
from ldp_udfs.core import sketch as core
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import check_graph
from ldp_udfs.core.memory import naming_memory
from ldp_udfs.core.protocol import check_fraction
from ldp_udfs.core.similarity import cosine
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.methods.conclusion import SEEDED, conclude, limits_of
from ldp_udfs.methods.missing import null_tokens
from ldp_udfs.methods.result import Result

Saved = Sketch | PathLike


def _label(given: Saved, index: int) -> str:
    return os.fspath(given) if isinstance(given, str | os.PathLike) else f"sketch {index + 1}"


def loaded(given: Sequence[Saved | Sequence[Saved]]) -> tuple[list[Sketch], list[str]]:
    """Sketches and their names in messages, from sketches, paths, or lists of those."""
    flat: list[Any] = []
    for each in given:
        flat += each if isinstance(each, list | tuple) else [each]
    return [as_sketch(each) for each in flat], [_label(x, i) for i, x in enumerate(flat)]


@naming_memory()
def merge(
    *sketches: Saved | Sequence[Saved], out: PathLike | None = None, overwrite: bool = False
) -> Sketch:
    """The sum of the sketches of one table's days, regions or shards."""
    stores.check_free(out, overwrite)
    parts, labels = loaded(sketches)
    if not parts:
        raise InputError("There is nothing to merge. Name at least one sketch.")
    merged = core.merge(parts, labels)
    if out is not None:
        save(merged, out, overwrite=overwrite)
    return merged


def _join(parts: list[Sketch], labels: list[str], confidence: float, bound: bool = False) -> Result:
    core.check_one_protocol(parts, labels)
    if len(parts) == 2 and parts[0] == parts[1]:
        return conclude(parts[:1], labels, confidence, bound)
    cure = "Shared noise would inflate the estimate. Join sketches of separate reports."
    core.check_disjoint(parts, labels, cure)
    check_graph([part.kind.keys for part in parts], labels)
    return conclude(parts, labels, confidence, bound)


def estimate(
    *sketches: Saved | Sequence[Saved], confidence: float = 0.95, bound: bool = False
) -> Result:
    """The size of the join of the sketched tables. Their key names say how they are joined.

    The very same sketch given twice is a self-join. This spends no ε.
    """
    check_fraction(confidence, "The confidence", 0.95)
    parts, labels = loaded(sketches)
    if len(parts) < 2:
        raise InputError("A join needs two sketches or more. For a self-join, give one twice.")
    return _join(parts, labels, confidence, bound)


@dataclass(frozen=True)
class Match:
    """One sketch's join size with another, and their cosine, which is None if unknown."""

    sketch: str
    estimate: float
    low: float
    high: float
    unit: str
    cosine: float | None
    cosine_low: float | None
    cosine_high: float | None


@dataclass(frozen=True)
class Ranking:
    """Matches, best first. `warnings` names each sketch that was left out, and why."""

    matches: tuple[Match, ...]
    confidence: float
    private: bool
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def _candidates(against: PathLike | Sequence[Saved]) -> Sequence[Saved]:
    if not isinstance(against, str | os.PathLike):
        return against
    with stores.opened(against, "read") as (store, name):
        names = store.names(name)
    if names is None:
        raise InputError(f"{against} is not a folder. Name a folder of sketch files.")
    return [stores.inside(against, name) for name in names if name[0] not in "._"]


def rank(
    sketch: Saved,
    against: PathLike | Sequence[Saved],
    *,
    by: str = "size",
    confidence: float = 0.95,
) -> Ranking:
    """Rank a folder or list of single-key sketches by their join `size` or `cosine` with one."""
    check_fraction(confidence, "The confidence", 0.95)
    if by not in ("size", "cosine"):
        raise InputError(f"Rank by size or by cosine, not by {by!r}.")
    own, name = as_sketch(sketch), _label(sketch, -1).replace("sketch 0", "the sketch")
    if len(own.kind.keys) > 1:
        raise InputError(f"{name} has several join keys. Ranking takes single-key sketches.")
    matches, warnings, private = [], [], own.private
    for index, candidate in enumerate(_candidates(against)):
        label = _label(candidate, index)
        try:
            other = as_sketch(candidate)
            if own.kind.measure.bounds or other.kind.measure.bounds:
                raise InputError("Ranking takes sketches of counts, and one of these holds a sum.")
            result = _join([own, other], [name, label], confidence)
        except InputError as error:
            warnings.append(f"Left out {label}: {error}")
            continue
        private &= other.private
        found = cosine(own, other, confidence)
        similarity = (found.centre, found.low, found.high) if found else (None, None, None)
        matches.append(
            Match(label, result.estimate, result.low, result.high, result.unit, *similarity)
        )
        warnings += limits_of(own.kind.measure, name) + limits_of(other.kind.measure, label)
        warnings += [f"{label}: {x}" for x in null_tokens([own, other], result.estimate)]
    if not matches:
        raise InputError(f"No sketch can be joined with {name}. {''.join(warnings[:1])}".strip())
    matches.sort(key=lambda match: -match.estimate)
    if by == "cosine":
        matches.sort(key=lambda match: 1 if match.cosine is None else -match.cosine)
    return Ranking(
        tuple(matches),
        confidence,
        private,
        (*dict.fromkeys(warnings), *([] if private else [SEEDED])),
    )
