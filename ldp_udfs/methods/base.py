"""What a method may ask of a table, and what every method supplies."""

import math
import typing
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ldp_udfs.core import estimators
from ldp_udfs.core.counting import Counter, Integers
from ldp_udfs.core.errors import TO_SUM, InputError, check_memory, naming_memory
from ldp_udfs.core.estimators import Estimate
from ldp_udfs.core.graph import check_graph
from ldp_udfs.core.keys import Fingerprints
from ldp_udfs.core.measure import Side
from ldp_udfs.core.mechanism import Encoder
from ldp_udfs.core.planner import PILOT_RATE, Forecast, Profile, best_shape, profile, standard_error
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Randomness, Slice, Stream
from ldp_udfs.core.rules import Rule
from ldp_udfs.core.sketch import DEFAULT_KEY, Kind, Sketch, check_disjoint, check_one_protocol
from ldp_udfs.core.spectrum import Exact
from ldp_udfs.core.tally import Tally
from ldp_udfs.methods.groups import Groups
from ldp_udfs.methods.selection import Selection

# Called with what is being done and the share of it that is finished. It never gets a count.
Progress = Callable[[str, float], None]
Advance = Callable[[float], None]

# Fingerprints, and a function from a position among them to the key as its user wrote it.
Chunk = tuple[Fingerprints, Callable[[int], object]]


def no_progress(step: str, done: float) -> None:
    """Show nothing."""


class Table(typing.Protocol):
    """Rows that can report. Nothing that it returns may reveal a key, but for `total`."""

    @property
    def selection(self) -> Selection: ...

    @property
    def route(self) -> str:
        """How the rows reach the mechanism, for the result."""

    @property
    def positions(self) -> str | None:
        """How it numbers the rows of files, if it does. Two ways cut different slices."""

    @property
    def divisible(self) -> bool:
        """Whether `sample` can keep a slice apart from the rest."""

    def scan(self, encoder: Encoder, stream: Stream, part: Slice | None, advance: Advance) -> Tally:
        """One report from each row in `part`, or in the whole table."""

    def sample(
        self, encoder: Encoder, stream: Stream, part: Slice, advance: Advance
    ) -> tuple[Tally, Slice]:
        """The same for a first slice at the rate of `part`, and the rest for a later `scan`.

        Of the rest, no more than the encoder's grain may be left.
        """

    def total(self, counter: Counter, stream: Stream) -> Tally:
        """For holder noise: exact sums over the rows, each key once or each person cut to L."""

    def count(self) -> int:
        """The number of rows, or of persons."""

    def signature(self) -> str:
        """Text that tells this input from others. Asked for in seeded runs alone."""


@dataclass(frozen=True)
class Role:
    """One table in one place in a query, with the ε that it spends there."""

    name: str
    table: Table
    epsilon: float
    randomness: Randomness
    progress: Progress = no_progress
    position: int = 0
    drawing: Callable[[], None] = lambda: None  # is told before any noise is drawn
    at_once: Callable[..., Iterable[Any]] = map  # the engine's `map` for scans of several tables

    def _labels(self) -> tuple[object, ...]:
        if self.randomness.private:
            return ()
        return self.position, f"{self.table.signature()} {self.table.selection}"

    def slice(self, rate: float) -> Slice:
        return Slice(self.randomness.word("salt", *self._labels()), rate)

    def kind(self, protocol: Protocol, part: Slice | None = None) -> Kind:
        rate = 1.0 if part is None else part.rate if part.inside else 1 - part.rate
        selection = self.table.selection
        names = selection.names or (DEFAULT_KEY,)  # it has none if all its partners are public
        return Kind(protocol, self.epsilon, names, selection.measure, rate)

    def stream(self, step: str, kind: Kind) -> Stream:
        self.drawing()
        return self.randomness.stream(step, kind.digest, *self._labels())

    @naming_memory()
    def total(self, step: str, counter: Counter, stream: Stream) -> Integers:
        """Exact sums, to which the caller must add noise. Finer progress would show the size."""
        self.progress(f"{self.name}: {step}", 0.0)
        sums = self.table.total(counter, stream).counts()
        self.progress(f"{self.name}: {step}", 1.0)
        return sums

    @contextmanager
    def _reporting(self, step: str, encoder: Encoder) -> Iterator[tuple[Stream, Advance]]:
        """The one way in which rows report."""
        with naming_memory():
            check_memory(TO_SUM * encoder.cells)
            stream = self.stream(step, encoder.kind)
            advance = partial(self.progress, f"{self.name}: {step}")
            advance(0.0)
            yield stream, advance
            advance(1.0)

    def report(
        self,
        step: str,
        encoder: Encoder,
        part: Slice | None = None,
        others: int = 0,
        make: Callable[..., Sketch] = Sketch,
    ) -> Sketch:
        """The sketch of the rows in `part`, with `others` more outside it."""
        with self._reporting(step, encoder) as (stream, advance):
            tally = self.table.scan(encoder, stream, part, advance)
            rows, streams = tally.reports + others, frozenset([stream.id])
            return make(encoder.kind, tally.counts(), rows, streams, self.randomness.private)

    def sample(self, step: str, encoder: Encoder, part: Slice) -> tuple[Sketch, Slice]:
        """The sketch of a first slice, and the rest. N is known only once the rest has reported."""
        with self._reporting(step, encoder) as (stream, advance):
            tally, rest = self.table.sample(encoder, stream, part, advance)
            rows, streams = round(max(tally.reports, 1) / part.rate), frozenset([stream.id])
            return Sketch(
                encoder.kind, tally.counts(), rows, streams, self.randomness.private
            ), rest


class Candidates(typing.Protocol):
    """Public keys that might be frequent."""

    def chunks(self, rule: Rule) -> Iterator[Chunk]:
        """The candidates, a bounded number at a time, without NULLs."""


@dataclass(frozen=True)
class Wishes:
    """What the user asked of a method. With `fixed`, they gave the protocol.

    `exact` holds the public tables that no private one can look up. If the `groups` are
    theirs, `exact_in` gives their rows in one, by its fingerprints.
    """

    k: int | None = None
    m: int | None = None
    sample_rate: float | None = None
    fixed: bool = False
    bound: bool = False
    threshold: float | None = None
    candidates: Candidates | None = None
    exact: tuple[Exact, ...] = ()
    groups: Groups | None = None
    exact_in: Callable[[dict[int, int]], tuple[Exact, ...]] | None = None


@dataclass(frozen=True)
class Outlook:
    """How another run on these tables would fare. `how` names that run, if it is not this one."""

    tables: list[Profile]
    forecast: Forecast
    how: str = ""


@dataclass(frozen=True)
class Finding:
    """What a method read from its sketches. `sides` are the private tables."""

    estimate: Estimate
    protocol: Protocol
    sides: Sequence[Side]
    outlook: Callable[[], Outlook]
    alone: bool = False


def exact_profile(table: Exact, epsilon: float) -> Profile:
    rows = table.weights[-1]
    return Profile(float(rows.sum()), max(float(rows @ rows), 1), epsilon, len(table.names), 0)


def _outlook(sketches: Sequence[Sketch], wishes: Wishes, how: str) -> Outlook:
    tables = [exact_profile(table, sketches[0].kind.epsilon) for table in wishes.exact]
    for sketch in sketches:
        table = profile(sketch)
        if sketch.kind.measure.needs_count:
            table = replace(table, moment=max(table.moment, estimators.second_moment(sketch, 1)))
        tables.append(replace(table, load=table.load / (1 - PILOT_RATE)))
    if len(tables) > 1:
        return Outlook(tables, standard_error, how)
    # One sketch meets its own noise, which doubles the variance.
    return Outlook(tables * 2, lambda twice: math.sqrt(2) * standard_error(twice), how)


class Method(ABC):
    """An encoder, rounds and an estimator. By default: one round, and the sketches' product."""

    name: str
    most_tables: float = math.inf
    plans_shape = False  # whether k and g follow from the tables' sizes
    joins_itself = True  # whether one sketch can serve both sides of a self-join
    takes_exact = False  # whether a public table may stand among its sketches

    @abstractmethod
    def protocol(self, epsilon: float, seed: int, wishes: Wishes) -> Protocol:
        """A new protocol for the first round."""

    def check(self, kinds: Sequence[Kind], wishes: Wishes) -> None:
        """Refuse, before any row reports, what this method cannot do with these tables."""
        if wishes.threshold is not None or wishes.candidates is not None:
            raise InputError("--threshold, --candidates and --range belong to --method plus.")
        if wishes.bound:
            raise InputError(
                "Theorem 5 bounds a row-level COUNT of two separately reported tables under "
                "--method paper. Use that, or leave out --bound."
            )

    def check_hub(self, tables: Sequence[Selection], hub: int, name: str, wishes: Wishes) -> None:
        """Refuse GROUP BY unless the table at `hub` can look up all the other private ones."""
        if not self.looks_up(wishes):
            raise InputError(
                f"GROUP BY on {name} needs a lookup. Leave out --method and -k, and give no "
                "protocol, or one from plan --method lookup."
            )
        if len(tables) > 2:
            raise InputError(
                "Under row noise GROUP BY takes up to two private tables. Declare the others "
                "public with --public-table, or use --noise holder."
            )

    def encoder(self, kind: Kind) -> Encoder:
        return Encoder(kind)

    def looks_up(self, wishes: Wishes) -> bool:
        """Whether a lookup is tried where the join allows one."""
        return False

    def rounds(self, wishes: Wishes) -> int:
        """Into how many slices `collect` cuts a table."""
        return 1

    def contribute(
        self, role: Role, step: str, protocol: Protocol, part: Slice | None, others: int
    ) -> Sketch:
        """One table's one round, under an agreed protocol."""
        return role.report(step, self.encoder(role.kind(protocol, part)), part, others)

    def collect(self, roles: Sequence[Role], protocol: Protocol, wishes: Wishes) -> list[Sketch]:
        """Run the rounds. Each row of each role reports in exactly one."""
        return [role.report("reports", self.encoder(role.kind(protocol))) for role in roles]

    def refine(
        self, sketches: Sequence[Sketch], labels: Sequence[str], wishes: Wishes, seed: int
    ) -> Protocol:
        """The second round's protocol, from the first round's sketches."""
        raise InputError(
            f"{labels[0]} is not from phase 1. Start with plan --method plus or lookup."
        )

    def joined(
        self, sketches: Sequence[Sketch], labels: Sequence[str]
    ) -> tuple[Sequence[Sketch], Sequence[str]]:
        """Refuse sketches that are no join. Gives those to read, and a name for every side."""
        if len(sketches) < 2:
            raise InputError("A join needs two sketches or more. For a self-join, give one twice.")
        check_one_protocol(sketches, labels)
        if len(sketches) == 2 and sketches[0] == sketches[1]:
            return sketches[:1], labels
        cure = "Shared noise would inflate the estimate. Join sketches of separate reports."
        check_disjoint(sketches, labels, cure)
        check_graph([sketch.kind.keys for sketch in sketches], labels)
        return sketches, labels

    def read(self, sketches: Sequence[Sketch], wishes: Wishes, confidence: float) -> Finding:
        """The answer with its interval. One table alone is a self-join."""
        protocol, sides = sketches[0].kind.protocol, [sketch.side for sketch in sketches]
        alone = len(sketches) == 1 and not wishes.exact
        how = "method auto " if protocol.scheme.hadamard else ""
        if not how and sketches[0].pilot is None:
            how = "a protocol planned anew with --like "
        outlook = partial(_outlook, sketches, wishes, how)
        if alone:
            found = estimators.self_join(sketches[0], confidence)
        else:
            found = estimators.join(sketches, confidence, wishes.exact)
        return Finding(found, protocol, sides * 2 if alone else sides, outlook, alone)

    def profile(self, sketch: Sketch) -> Profile:
        """What a sketch tells the planner of its table."""
        return profile(sketch)

    def planned(
        self, protocol: Protocol, tables: Sequence[Profile], wishes: Wishes, confidence: float
    ) -> tuple[Protocol, int | None, float]:
        """The protocol for these tables, which of them reports first, and the standard error.

        That is the error whose normal margin at `confidence` is the interval's.
        """
        if self.plans_shape:
            k, g = best_shape(tables, wishes.k)
            protocol = replace(protocol, k=k, g=g)
        return protocol, None, standard_error(tables, protocol)

    def details(
        self, sketches: Sequence[Sketch], labels: Sequence[str], wishes: Wishes
    ) -> dict[str, Any]:
        """What only this method has to say, as JSON values."""
        return {}

    def cautions(self, sketches: Sequence[Sketch], wishes: Wishes) -> list[str]:
        """Warnings that only this method has."""
        return []
