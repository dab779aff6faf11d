"""What a method may ask of a table. `Role._scan` is the one way in which its rows are read."""

import math
import typing
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from ldp_udfs.core import units
from ldp_udfs.core.epsilon import share
from ldp_udfs.core.errors import TO_SUM, check_memory, naming_memory
from ldp_udfs.core.loads import Cut
from ldp_udfs.core.measure import Measure, joint_measure
from ldp_udfs.core.mechanism import Encoder, Randomiser
from ldp_udfs.core.projection import GroupIndex, Projection
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.public import PublicIndex, PublicTable
from ldp_udfs.core.randomness import Randomness, Slice, Stream
from ldp_udfs.core.rows import Integers
from ldp_udfs.core.scan import Bounding, Reducer, RowCount, Scan, Together
from ldp_udfs.core.sketch import DEFAULT_KEY, Kind, Sketch
from ldp_udfs.core.tally import Tally
from ldp_udfs.core.terms import Term
from ldp_udfs.inputs.selection import Selection

# Called with what is being done and the share of it that is finished. It never gets a count.
Progress = Callable[[str, float], None]
Advance = Callable[[float], None]
_T = TypeVar("_T")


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
class BoundTerm:
    """A term with the public tables that its rows look up.

    After the histogram of loads it has its `capped` measure, and what that `cut`s.
    """

    term: Term = Term()
    partners: tuple[PublicTable, ...] = ()
    capped: Measure | None = None
    cut: Cut | None = None

    @cached_property
    def measure(self) -> Measure:
        own = self.term.measure
        weight = math.prod(x.most_rows for x in self.partners) * self.term.copies + 0.0
        joint = joint_measure([own, *(x.measure for x in self.partners)])
        if self.term.chooses_bounds:
            joint = own
        values: Any = {"name": joint.name, "bounds": joint.bounds, "borrowed": joint.borrowed}
        return self.capped or replace(own, weight=weight, **values)


@dataclass(frozen=True)
class Request:
    """What one of `Role.each` asks of a scan. A `bound` takes the place of its cap."""

    role: "Role"
    reducer: Reducer
    bound: Bounding | None = None
    make: Callable[..., Sketch] = Sketch

    @property
    def kind(self) -> Kind:
        assert isinstance(self.reducer, Randomiser)
        return self.reducer.encoder.kind


@dataclass(frozen=True)
class Role:
    """One private table in one place in a query, with the ε that it spends there.

    Where it has several terms, its plain properties are those of the first.

    Attributes:
        whole: What is read of the table, with the keys that lead to public ones.
        terms, uses: Its different terms, and for each of the query's measures the one in it.
        lists: The public tables whose membership its rows test.
        signature: In a seeded run, text that tells its input from others.
        groups: The list of groups, if its rows have them.
        before_noise: Is called before any noise is drawn.
        at_once: The engine's `map` for scans of several tables.
        share, elsewhere: The nominal share of the table that is left, and how many rows are not.
        pilot: The sketch of those other rows, if this run made it.
        looks_up: Whether the other tables have published already.
    """

    name: str
    table: Table
    whole: Selection
    epsilon: float
    randomness: Randomness
    terms: tuple[BoundTerm, ...] = (BoundTerm(),)
    uses: tuple[int, ...] = (0,)
    lists: Sequence[PublicTable] = ()
    position: int = 0
    signature: str = ""
    groups: GroupIndex | None = None
    progress: Progress = no_progress
    before_noise: Callable[[], None] = lambda: None
    at_once: Callable[..., Iterable[Any]] = map
    share: float = 1.0
    elsewhere: int = 0
    pilot: Sketch | None = None
    looks_up: bool = False

    @cached_property
    def each(self) -> list["Role"]:
        """A role for each term. A holder splits ε among them, and a unit reports to one."""
        epsilon = share(self.epsilon, len(self.terms)) if self.whole.holder else self.epsilon
        return [
            replace(
                self,
                epsilon=epsilon,
                terms=(term,),
                uses=(0,),
                signature=f"{self.signature} {number}",
                pilot=None if number else self.pilot,
            )
            for number, term in enumerate(self.terms)
        ]

    def by_measure(self, by_term: Sequence[_T]) -> list[_T]:
        return [by_term[number] for number in self.uses]

    @property
    def bound(self) -> BoundTerm:
        return self.terms[0]

    @cached_property
    def selection(self) -> Selection:
        """After the public tables. It has only the keys that lead to private ones."""
        used = {name for table in (*self.bound.partners, *self.lists) for name in table.names}
        term = replace(self.bound.term, measure=self.bound.measure)
        return replace(self.whole.without(used), terms=(term,))

    @property
    def must_be_hub(self) -> bool:
        tests = set(self.whole.tested) & set(self.selection.names)
        return bool(self.looks_up or self.groups or tests)

    def kind(self, protocol: Protocol) -> Kind:
        names = self.selection.names or (DEFAULT_KEY,)  # it has none if all its partners are public
        return Kind(protocol, self.epsilon, names, self.bound.measure, self.share)

    def _labels(self) -> tuple[object, ...]:
        """For a seed, which gives other noise wherever other values are read."""
        whole = self.whole
        return self.position, self.signature, whole.keys, whole.columns, repr(whole.filters)

    def slice(self, rate: float) -> Slice:
        return Slice(self.randomness.word("salt", self.share, *self._labels()), rate)

    def only(self, part: Slice, elsewhere: int = 0) -> "Role":
        return replace(self, table=self.table.only(part), share=part.share, elsewhere=elsewhere)

    def stream(self, step: str, kind: Kind) -> Stream:
        self.before_noise()
        return self.randomness.stream(step, kind.digest, *self._labels())

    @property
    def cap(self) -> units.Cap:
        term = self.bound.term
        return units.Cap(
            self.bound.measure, self.whole.holder, not term.chooses_bounds, term.copies
        )

    def _bounding(self) -> Bounding | None:
        term, whole = self.bound.term, self.whole
        if term.counted is None:
            return (self.cap.scaled if whole.holder else self.cap.drawn) if term.is_capped else None
        # An engine removes the repeats of rows that hold nothing but their key.
        is_plain = term.measure.distinct and not (whole.values or whole.groups or whole.optional)
        return None if is_plain else self.cap.chosen

    def _scan(self, request: Request, stream: Stream) -> Scan:
        names, term = self.whole.names, self.bound.term

        def index(table: PublicTable) -> PublicIndex:
            found = map(names.index, table.names)
            columns = tuple(found) if table.class_column is None else (table.class_column,)
            return replace(table.index, columns=columns)

        projection = Projection(
            tuple(map(names.index, self.selection.names)),
            tuple(map(index, self.bound.partners)),
            self.groups,
            term,
            tuple(map(names.index, self.whole.tested)),
            {names.index(table.names[0]): index(table) for table in self.lists},
            request.reducer.reads,
        )
        bound, by_unit = (
            request.bound or self._bounding(),
            term.measure.unit or term.measure.distinct,
        )
        regroups = term.regroups and not request.bound
        return Scan(projection, request.reducer, stream, bound, bool(by_unit), regroups)

    @naming_memory()
    def totals(self, step: str, requests: Sequence[Request], stream: Stream) -> list[Integers]:
        """Exact sums, to which the caller must add noise. Finer progress would show the size."""
        self.progress(f"{self.name}: {step}", 0.0)
        scans, sums = [x.role._scan(x, stream) for x in requests], dict[int, Integers]()
        shared = [index for index, scan in enumerate(scans) if not scan.regroups]
        for batch in filter(None, [shared, *([i] for i in range(len(scans)) if i not in shared)]):
            tally = self.table.reduce(_together([scans[i] for i in batch]), None)
            sums |= dict(zip(batch, _sections(tally, [requests[i] for i in batch]), strict=True))
        self.progress(f"{self.name}: {step}", 1.0)
        return [sums[index] for index in range(len(scans))]

    def _randomising(self, step: str, requests: Sequence[Request]) -> tuple[Scan, Advance]:
        check_memory(TO_SUM * sum(x.reducer.size for x in requests))
        stream = self.stream(step, requests[0].kind)
        scan = _together([x.role._scan(x, stream) for x in requests])
        self.progress(f"{self.name}: {step}", 0.0)
        return scan, partial(self.progress, f"{self.name}: {step}")

    @naming_memory()
    def report(self, step: str, requests: Sequence[Request]) -> list[Sketch]:
        """A sketch for each request. Each unit sends one report, to one of them."""
        scan, advance = self._randomising(step, requests)
        tally = self.table.reduce(scan, advance)
        advance(1.0)
        facts = tally.reports + self.elsewhere, frozenset([scan.stream.id]), self.randomness.private
        return [
            x.make(x.kind, counts, *facts, x.role.pilot, cut=x.role.bound.cut)
            for x, counts in zip(requests, _sections(tally, requests), strict=True)
        ]

    @naming_memory()
    def sample(
        self, step: str, requests: Sequence[Request], rate: float
    ) -> tuple[list[Sketch], "Role"]:
        """The same from a first slice, and the role of the other rows, which have not reported.

        The table's size is only guessed until they have.
        """
        scan, advance = self._randomising(step, requests)
        # A countable scan leaves only counts behind, and each row must yet draw its measure.
        scan = Together.scan([scan]) if len(self.uses) > 1 and scan.countable else scan
        tally, rest = self.table.split(scan, self.slice(rate), advance)
        advance(1.0)
        rows = round(max(tally.reports, 1) / rate / self.share)
        facts = rows, frozenset([scan.stream.id]), self.randomness.private
        sketches = [
            Sketch(replace(x.kind, sample_rate=rate), counts, *facts)
            for x, counts in zip(requests, _sections(tally, requests), strict=True)
        ]
        left, elsewhere = self.share * (1 - rate), self.elsewhere + tally.reports
        return sketches, replace(self, table=rest, share=left, elsewhere=elsewhere)

    def split(self, step: str, encoder: Encoder, rate: float) -> tuple[Sketch, "Role"]:
        """A pilot, of the first term."""
        (pilot,), rest = self.sample(step, [Request(self, Randomiser(encoder))], rate)
        return pilot, replace(rest, pilot=pilot)


def _together(scans: Sequence[Scan]) -> Scan:
    return scans[0] if len(scans) == 1 else Together.scan(scans)


def _sections(tally: Tally, requests: Sequence[Request]) -> list[Integers]:
    return np.split(tally.counts(), np.cumsum([x.reducer.size for x in requests[:-1]], dtype=int))


def hub_among(roles: Sequence[Role]) -> int | None:
    """The one that has no choice but to look the others up."""
    return next((index for index, role in enumerate(roles) if role.must_be_hub), None)
