"""The little that a method may ask of a table. Both engines implement it."""

import typing
from collections.abc import Callable
from dataclasses import dataclass, replace

from ldp_udfs.core.kind import Kind, Measure
from ldp_udfs.core.memory import TO_SUM, check_memory, naming_memory
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Randomness, Slice, Stream
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.tally import Tally

# Called with what is being done and the share of it that is finished. It never gets a count.
Progress = Callable[[str, float], None]
Advance = Callable[[float], None]


def no_progress(step: str, done: float) -> None:
    """Show nothing."""


class Table(typing.Protocol):
    """Rows that can report. Nothing that it returns may reveal a key."""

    @property
    def keys(self) -> tuple[str, ...]:
        """The names of its join keys."""

    @property
    def measure(self) -> Measure: ...

    @property
    def route(self) -> str:
        """How the rows reach the mechanism, for the result."""

    @property
    def positions(self) -> str | None:
        """How it numbers the rows of files, if it does. Two ways cut different slices."""

    def scan(self, kind: Kind, stream: Stream, part: Slice | None, advance: Advance) -> Tally:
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
        return () if self.randomness.private else (self.position, self.table.signature())

    def slice(self, rate: float) -> Slice:
        return Slice(self.randomness.word("salt", *self._labels()), rate)

    def kind(self, protocol: Protocol, sample_rate: float = 1.0) -> Kind:
        return Kind(protocol, self.epsilon, self.table.keys, self.table.measure, sample_rate)

    @naming_memory()
    def sketch(
        self,
        step: str,
        protocol: Protocol,
        part: Slice | None = None,
        others: int = 0,
        census: bool = False,
    ) -> Sketch:
        """The sketch of `part`, in a table that has `others` more rows outside it."""
        rate = 1.0 if part is None else part.rate if part.inside else 1 - part.rate
        kind = replace(self.kind(protocol, rate), census=census)
        check_memory(TO_SUM * kind.cells)
        stream = self.randomness.stream(step, kind.digest, *self._labels())
        label = f"{self.name}: {step}"
        self.progress(label, 0.0)
        tally = self.table.scan(kind, stream, part, lambda done: self.progress(label, done))
        self.progress(label, 1.0)
        rows, streams = tally.reports + others, frozenset([stream.id])
        return Sketch(kind, tally.counts(), rows, streams, self.randomness.private)

    def sample(self, step: str, protocol: Protocol, part: Slice, census: bool = False) -> Sketch:
        """The sketch of a first slice, for planning. N is known only once the rest is counted."""
        sketch = self.sketch(step, protocol, part, census=census)
        return replace(sketch, rows=round(max(sketch.reports, 1) / part.rate))
