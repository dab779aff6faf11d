"""What a method may ask of a table. `Role._scan` is the one way in which its rows are read."""

import math
import typing
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from ldp_udfs.core import units
from ldp_udfs.core.errors import TO_SUM, check_memory, naming_memory
from ldp_udfs.core.loads import Cut
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.mechanism import Encoder, Randomiser
from ldp_udfs.core.projection import GroupIndex, Projection
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.public import PublicIndex, PublicTable
from ldp_udfs.core.randomness import Randomness, Slice, Stream
from ldp_udfs.core.rows import Integers
from ldp_udfs.core.scan import Bounding, Reducer, RowCount, Scan
from ldp_udfs.core.sketch import DEFAULT_KEY, Kind, Sketch
from ldp_udfs.core.summing import Summer
from ldp_udfs.core.tally import Tally
from ldp_udfs.inputs.selection import Selection

# Called with what is being done and the share of it that is finished. It never gets a count.
Progress = Callable[[str, float], None]
Advance = Callable[[float], None]


def no_progress(step: str, done: float) -> None:
    """Show nothing."""


class Table(typing.Protocol):
    """An input on one engine. Of its rows, nothing comes back but a reducer's tally."""

    @property
    def selection(self) -> Selection: ...

    @property
    def route(self) -> str:
        """How the rows reach the reducer, for the result."""

    @property
    def positions(self) -> str | None:
        """How it numbers the rows of files, if it does. Two ways cut different slices."""

    @property
    def divisible(self) -> bool:
        """Whether `split` can keep a slice apart from the rest."""

    def reduce(self, scan: Scan, advance: Advance | None) -> Tally:
        """Hand each row to the scan once, whatever is retried."""

    def only(self, part: Slice) -> "Table":
        """The rows, or persons, whose identity is in `part`."""

    def split(self, first: Scan, part: Slice, advance: Advance) -> tuple[Tally, "Table"]:
        """`reduce` a random share of the rows, as large as `part`, and give all the others.

        Those may be kept only as counts for each cell, so their keys cannot be read again.
        """

    def signature(self) -> str:
        """Text that tells this input from others. Asked for in seeded runs alone."""


def count_rows(table: Table) -> int:
    """The number of rows, or of persons. It is public under row noise, and for a public table."""
    scan = Scan(Projection((), cells=()), RowCount(), Stream(""))
    if table.selection.person:
        scan = replace(scan, bound=units.first_rows, by_unit=True)
    return table.reduce(scan, None).reports


@dataclass(frozen=True)
class Role:
    """One private table in one place in a query, with the ε that it spends there.

    Attributes:
        signature: In a seeded run, text that tells its input from others.
        partners: The public tables that its rows look up.
        groups, own_by: The list of groups if its rows have them, and its columns' positions there.
        before_noise: Is called before any noise is drawn.
        at_once: The engine's `map` for scans of several tables.
        share, elsewhere: The nominal share of the table that is left, and how many rows are not.
        pilot: The sketch of those other rows, if this run made it.
        capped, cut: After the histogram of loads, the measure with its cap, and what that cuts.
    """

    name: str
    table: Table
    epsilon: float
    randomness: Randomness
    position: int = 0
    signature: str = ""
    partners: Sequence[PublicTable] = ()
    groups: GroupIndex | None = None
    own_by: tuple[int, ...] = ()
    progress: Progress = no_progress
    before_noise: Callable[[], None] = lambda: None
    at_once: Callable[..., Iterable[Any]] = map
    share: float = 1.0
    elsewhere: int = 0
    pilot: Sketch | None = None
    capped: Measure | None = None
    cut: Cut | None = None

    @cached_property
    def selection(self) -> Selection:
        """After the public partners. It has only the keys that lead to private tables."""
        whole = self.table.selection
        measure = replace(whole.measure, weight=math.prod(x.most_rows for x in self.partners) + 0.0)
        for theirs in (x.measure for x in self.partners if x.measure.bounds):
            measure = replace(measure, name=theirs.name, bounds=theirs.bounds, borrowed=True)
        used = {name for partner in self.partners for name in partner.names}
        return replace(whole.without(used), measure=self.capped or measure)

    def kind(self, protocol: Protocol) -> Kind:
        names = self.selection.names or (DEFAULT_KEY,)  # it has none if all its partners are public
        return Kind(protocol, self.epsilon, names, self.selection.measure, self.share)

    def _labels(self) -> tuple[object, ...]:
        """A seed's noise is the same with and without a Spark session, whose zone may differ."""
        return self.position, f"{self.signature} {replace(self.selection, zone='UTC')}"

    def slice(self, rate: float) -> Slice:
        return Slice(self.randomness.word("salt", self.share, *self._labels()), rate)

    def only(self, part: Slice, elsewhere: int = 0) -> "Role":
        return replace(self, table=self.table.only(part), share=part.share, elsewhere=elsewhere)

    def stream(self, step: str, kind: Kind) -> Stream:
        self.before_noise()
        return self.randomness.stream(step, kind.digest, *self._labels())

    def _scan(self, reducer: Reducer, stream: Stream, bound: Bounding | None) -> Scan:
        whole, measure = self.table.selection, self.selection.measure
        kept = tuple(map(whole.names.index, self.selection.names))
        tables = tuple(PublicIndex.of(partner, whole.names) for partner in self.partners)
        summed = whole.value is not None
        projection = Projection(kept, tables, self.groups, self.own_by, summed, reducer.reads)
        if bound is None and whole.is_capped:
            bound = self.cap.scaled if isinstance(reducer, Summer) else self.cap.drawn
        return Scan(projection, reducer, stream, bound, bool(measure.unit) or measure.distinct)

    @property
    def cap(self) -> units.Cap:
        own = self.selection
        return units.Cap(own.measure, own.holder, clamps=not own.chooses_bounds)

    @naming_memory()
    def total(
        self, step: str, summer: Summer, stream: Stream, bound: Bounding | None = None
    ) -> Integers:
        """Exact sums, to which the caller must add noise. Finer progress would show the size."""
        self.progress(f"{self.name}: {step}", 0.0)
        sums = self.table.reduce(self._scan(summer, stream, bound), None).counts()
        self.progress(f"{self.name}: {step}", 1.0)
        return sums

    def _randomising(
        self, step: str, encoder: Encoder, bound: Bounding | None = None
    ) -> tuple[Scan, Advance]:
        check_memory(TO_SUM * encoder.size)
        scan = self._scan(Randomiser(encoder), self.stream(step, encoder.kind), bound)
        self.progress(f"{self.name}: {step}", 0.0)
        return scan, partial(self.progress, f"{self.name}: {step}")

    @naming_memory()
    def report(self, step: str, encoder: Encoder, make: Callable[..., Sketch] = Sketch) -> Sketch:
        """The sketch of one report from each of its rows."""
        scan, advance = self._randomising(step, encoder)
        tally = self.table.reduce(scan, advance)
        advance(1.0)
        rows, streams = tally.reports + self.elsewhere, frozenset([scan.stream.id])
        return make(
            encoder.kind,
            tally.counts(),
            rows,
            streams,
            self.randomness.private,
            self.pilot,
            cut=self.cut,
        )

    @naming_memory()
    def split(
        self, step: str, encoder: Encoder, rate: float, bound: Bounding | None = None
    ) -> tuple[Sketch, "Role"]:
        """The sketch of a first slice, and the role of the other rows, which have not reported.

        The table's size is only guessed until they have.
        """
        scan, advance = self._randomising(step, encoder, bound)
        tally, rest = self.table.split(scan, self.slice(rate), advance)
        advance(1.0)
        rows, streams = (
            round(max(tally.reports, 1) / rate / self.share),
            frozenset([scan.stream.id]),
        )
        kind = replace(encoder.kind, sample_rate=rate)
        first = Sketch(kind, tally.counts(), rows, streams, self.randomness.private)
        share, elsewhere = self.share * (1 - rate), self.elsewhere + tally.reports
        return first, replace(self, table=rest, share=share, elsewhere=elsewhere, pilot=first)


def grouped_role(roles: Sequence[Role]) -> int | None:
    return next((index for index, role in enumerate(roles) if role.groups), None)
