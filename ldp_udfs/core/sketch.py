"""The sketch: integer counts of reports, and what they are counts of (Algorithm 2)."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.kind import Kind

_TELLING = 64  # with this many reports and cells, independent sketches do not agree by chance


@dataclass(frozen=True, eq=False, repr=False)
class Sketch:
    """`counts[j, l, y]` of the reports from a table of `rows` rows (or persons).

    Nothing is debiased until the sketch is read, so merging is exact in any order. `streams`
    holds the ids of the noise in it. `pilot` is the sketch of the other rows, which a whole run
    has at hand and no file holds.
    """

    kind: Kind
    counts: NDArray[np.int64]
    rows: int
    streams: frozenset[str]
    private: bool = True
    pilot: "Sketch | None" = None

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "counts", np.ascontiguousarray(self.counts).reshape(self.kind.shape)
        )
        if self.rows < self.reports:
            raise InputError(
                f"There are {self.reports:,} reports but only {self.rows:,} rows. Each row must "
                "report at most once."
            )

    @cached_property
    def reports(self) -> int:
        return int(self.counts.sum())

    def group(self, index: int) -> NDArray[np.int64]:
        """The counts of one group's k hash rows."""
        k = self.kind.protocol.k
        return self.counts[index * k : (index + 1) * k]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Sketch)
            and (self.kind, self.rows, self.streams) == (other.kind, other.rows, other.streams)
            and self.private == other.private
            and np.array_equal(self.counts, other.counts)
        )

    def __repr__(self) -> str:
        return f"Sketch(keys={self.kind.keys}, epsilon={self.kind.epsilon}, rows={self.rows})"


def check_alike(what: Sequence[dict[str, Any]], labels: Sequence[str], cure: str) -> None:
    """Refuse descriptions that differ, and name the first field that does."""
    for other, label in zip(what[1:], labels[1:], strict=True):
        for field, value in what[0].items():
            if other[field] != value:
                raise InputError(
                    f"{labels[0]} and {label} differ in {field}: {value} and {other[field]}. {cure}"
                )


def check_one_protocol(sketches: Sequence[Sketch], labels: Sequence[str]) -> None:
    """Unlike hash functions would estimate about zero, whatever the data."""
    protocols = [sketch.kind.protocol for sketch in sketches]
    described = [
        {"phase": protocol.phase}
        | {f"the protocol's {name}": value for name, value in protocol.summary().items()}
        for protocol in protocols
    ]
    check_alike(described, labels, "Make every sketch with the same protocol file.")


def check_disjoint(sketches: Sequence[Sketch], labels: Sequence[str], cure: str) -> None:
    owners: dict[str, int] = {}
    for index, sketch in enumerate(sketches):
        # Converting reports to another format loses their ids, but not their counts.
        telling = min(sketch.reports, sketch.counts.size) >= _TELLING
        content = [hashlib.sha256(sketch.counts.data).hexdigest()] if telling else []
        for stream in (*sketch.streams, *(f"counts {digest}" for digest in content)):
            if (owner := owners.setdefault(stream, index)) != index:
                raise InputError(
                    f"{labels[owner]} and {labels[index]} hold some of the same reports. {cure}"
                )


def merge(sketches: Sequence[Sketch], labels: Sequence[str]) -> Sketch:
    """The sketch of all the sketches' rows together."""
    check_one_protocol(sketches, labels)
    kinds = [sketch.kind.summary() for sketch in sketches]
    check_alike(kinds, labels, "Only sketches of one kind can be added.")
    check_disjoint(sketches, labels, "Leave out the one that is already in the sum.")
    counts = sketches[0].counts.copy()
    for sketch in sketches[1:]:
        counts += sketch.counts
    return Sketch(
        sketches[0].kind,
        counts,
        sum(sketch.rows for sketch in sketches),
        frozenset().union(*(sketch.streams for sketch in sketches)),
        all(sketch.private for sketch in sketches),
    )
