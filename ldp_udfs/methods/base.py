"""What a method may ask of a table, and what every method supplies."""

import math
import typing
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ldp_udfs.core import estimators
from ldp_udfs.core.conditions import Node, read_as_numbers
from ldp_udfs.core.errors import TO_SUM, InputError, check_memory, naming_memory
from ldp_udfs.core.estimators import Estimate
from ldp_udfs.core.keys import Fingerprints, Reading
from ldp_udfs.core.mechanism import Encoder
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Randomness, Slice, Stream
from ldp_udfs.core.sketch import Kind, Measure, Sketch, Tally

# Called with what is being done and the share of it that is finished. It never gets a count.
Progress = Callable[[str, float], None]
Advance = Callable[[float], None]

# Fingerprints, and a function from a position among them to the key as its user wrote it.
Chunk = tuple[Fingerprints, Callable[[int], object]]


@dataclass(frozen=True)
class Hashed:
    """A column, and how it becomes fingerprints."""

    column: str
    fold_case: bool = False
    reading: Reading | None = None

    @property
    def alias(self) -> str:
        """Its name in a batch. Filters see the column's values under the plain name."""
        return f"\x1f{self.column!r} {self.fold_case} {self.reading and vars(self.reading)}"


@dataclass(frozen=True)
class Selection:
    """Column names are the table's own spellings.

    `keys` pairs each join key's name with its columns, in the byte order of the names. `value`
    is the summed column, and `person` the one that ε protects. `row_id` identifies a row.
    A row that fails the private filter sends a blank, and one that fails the public one is dropped.
    """

    keys: tuple[tuple[str, tuple[str, ...]], ...]
    fold_case: bool = False
    measure: Measure = Measure()
    value: str | None = None
    person: str | None = None
    row_id: str | None = None
    private_filter: Node | None = None
    public_filter: Node | None = None
    # By a join key's name and a column's place in it, where the other table has another type.
    readings: tuple[tuple[tuple[str, int], Reading], ...] = ()
    padded: tuple[str, ...] = ()  # CHAR(n) columns, outside the JVM

    def __post_init__(self) -> None:
        object.__setattr__(self, "keys", tuple(sorted(self.keys, key=lambda key: key[0].encode())))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.keys)

    @property
    def filters(self) -> list[Node]:
        return list(filter(None, (self.private_filter, self.public_filter)))

    @property
    def computed(self) -> list[str]:
        """The columns whose values matter, and not only their fingerprints."""
        filtered = (column for each in self.filters for column in each.columns())
        return list(dict.fromkeys([*filter(None, [self.value]), *filtered]))

    @property
    def parts(self) -> list[list[Hashed]]:
        """The columns of each join key."""
        readings = dict(self.readings)
        return [
            [Hashed(x, self.fold_case, readings.get((name, i))) for i, x in enumerate(columns)]
            for name, columns in self.keys
        ]

    @property
    def hashed(self) -> list[Hashed]:
        """All that is fingerprinted."""
        others = (Hashed(column) for column in (self.person, self.row_id) if column)
        return list(dict.fromkeys([*(part for key in self.parts for part in key), *others]))

    @property
    def numbers(self) -> set[str]:
        """The columns that filters and the sum use only as numbers."""
        return read_as_numbers(Node("and", tuple(self.filters))) | {*filter(None, [self.value])}

    @property
    def columns(self) -> list[str]:
        """Every column to read, once."""
        return list(dict.fromkeys([*(part.column for part in self.hashed), *self.computed]))

    def spelled(self) -> str:
        """Text that tells selections apart. Seeded noise follows from it, so it stays as it is."""
        measure = self.measure
        private, public = (x and x.spelled() for x in (self.private_filter, self.public_filter))
        return (
            f"Selection(keys={self.keys!r}, fold_case={self.fold_case}, measure=Measure(name="
            f"{measure.name!r}, bounds={measure.bounds}, unit={measure.unit!r}, max_rows="
            f"{measure.max_rows}), value={self.value!r}, person={self.person!r}, row_id="
            f"{self.row_id!r}, private_filter={private}, public_filter={public})"
        )


def no_progress(step: str, done: float) -> None:
    """Show nothing."""


class Table(typing.Protocol):
    """Rows that can report. Nothing that it returns may reveal a key."""

    @property
    def selection(self) -> Selection: ...

    @property
    def route(self) -> str:
        """How the rows reach the mechanism, for the result."""

    @property
    def positions(self) -> str | None:
        """How it numbers the rows of files, if it does. Two ways cut different slices."""

    def scan(self, encoder: Encoder, stream: Stream, part: Slice | None, advance: Advance) -> Tally:
        """One report from each row in `part`, or in the whole table."""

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

    def _labels(self) -> tuple[object, ...]:
        if self.randomness.private:
            return ()
        return self.position, f"{self.table.signature()} {self.table.selection.spelled()}"

    def slice(self, rate: float) -> Slice:
        return Slice(self.randomness.word("salt", *self._labels()), rate)

    def kind(self, protocol: Protocol, part: Slice | None = None) -> Kind:
        rate = 1.0 if part is None else part.rate if part.inside else 1 - part.rate
        selection = self.table.selection
        return Kind(protocol, self.epsilon, selection.names, selection.measure, rate)

    @naming_memory()
    def report(
        self, step: str, encoder: Encoder, part: Slice | None = None, others: int = 0
    ) -> Sketch:
        """The one way in which rows report: those of `part`, with `others` more outside it."""
        kind = encoder.kind
        check_memory(TO_SUM * kind.cells)
        stream = self.randomness.stream(step, kind.digest, *self._labels())
        label = f"{self.name}: {step}"
        self.progress(label, 0.0)
        tally = self.table.scan(encoder, stream, part, lambda done: self.progress(label, done))
        self.progress(label, 1.0)
        rows, streams = tally.reports + others, frozenset([stream.id])
        return Sketch(kind, tally.counts(), rows, streams, self.randomness.private)

    def sample(self, step: str, encoder: Encoder, part: Slice) -> Sketch:
        """The sketch of a first slice, for planning. N is known only once the rest is counted."""
        sketch = self.report(step, encoder, part)
        return replace(sketch, rows=round(max(sketch.reports, 1) / part.rate))


class Candidates(typing.Protocol):
    """Public keys that might be frequent."""

    def chunks(self, fold_case: bool) -> Iterator[Chunk]:
        """The candidates, a bounded number at a time, without NULLs."""


@dataclass(frozen=True)
class Wishes:
    """What the user asked of a method. With `fixed`, they gave the protocol."""

    k: int | None = None
    m: int | None = None
    sample_rate: float | None = None
    fixed: bool = False
    bound: bool = False
    threshold: float | None = None
    candidates: Candidates | None = None


class Method(ABC):
    """An encoder, rounds and an estimator. By default: one round, and the sketches' product."""

    name: str
    most_tables: float = math.inf
    plans_shape = False  # whether k and g follow from the tables' sizes

    @abstractmethod
    def protocol(self, epsilon: float, seed: int, fold_case: bool, wishes: Wishes) -> Protocol:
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

    def encoder(self, kind: Kind) -> Encoder:
        return Encoder(kind)

    def rounds(self, wishes: Wishes) -> int:
        """Into how many slices `collect` cuts a table."""
        return 1

    def collect(self, roles: Sequence[Role], protocol: Protocol, wishes: Wishes) -> list[Sketch]:
        """Run the rounds. Each row of each role reports in exactly one."""
        return [role.report("reports", self.encoder(role.kind(protocol))) for role in roles]

    def refine(self, sketches: Sequence[Sketch], wishes: Wishes, seed: int) -> Protocol:
        """The second round's protocol, from the first round's sketches."""
        raise InputError(f"Method {self.name} has no second round. Start with plan --method plus.")

    def estimate(self, sketches: Sequence[Sketch], confidence: float) -> Estimate:
        """The answer with its interval. One sketch is a self-join."""
        if len(sketches) == 1:
            return estimators.self_join(sketches[0], confidence)
        return estimators.join(sketches, confidence)

    def details(self, sketches: Sequence[Sketch], wishes: Wishes) -> dict[str, Any]:
        """What only this method has to say, as JSON values."""
        return {}

    def cautions(self, sketches: Sequence[Sketch], wishes: Wishes) -> list[str]:
        """Warnings that only this method has."""
        return []
