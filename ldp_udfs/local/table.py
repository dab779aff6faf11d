"""From Arrow batches to reports, in this process."""

import hashlib
import typing
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ldp_udfs.core.counting import Counter
from ldp_udfs.core.grain import Counted, Grain
from ldp_udfs.core.keys import BLANK, Fingerprints, combine
from ldp_udfs.core.mechanism import Block, Encoder, perturb, standing_in
from ldp_udfs.core.randomness import Noise, Slice, Stream
from ldp_udfs.core.tally import Tally
from ldp_udfs.local.counting import ROWS_A_LOT, Counting, sampled
from ldp_udfs.local.filters import numbers, passes
from ldp_udfs.local.rules import matched
from ldp_udfs.local.threads import each_piece
from ldp_udfs.local.units import Units
from ldp_udfs.methods.base import Advance
from ldp_udfs.methods.groups import Labels, joined
from ldp_udfs.methods.selection import Hashed, Selection

Batches = Generator[tuple[int, pa.RecordBatch], None, None]


_T = TypeVar("_T")

ROWS_A_PIECE = 1 << 18  # of a table in memory

READER_POSITIONS = "file and row"


@dataclass(frozen=True)
class Rows:
    """Fingerprinted rows. Their block holds raw values, where a sum needs them, as weights."""

    block: Block
    persons: Fingerprints | None


def _hashed(batch: pa.RecordBatch, part: Hashed) -> Fingerprints:
    return matched(batch.column(part.alias), part.rule, part.reading)


def _in_public(batch: pa.RecordBatch, selection: Selection) -> pa.RecordBatch:
    if not selection.public_filter:
        return batch
    return batch.filter(pa.array(passes(selection.public_filter, batch, selection)))


def labelled(batches: Iterable[pa.RecordBatch], selection: Selection, most: int) -> Labels:
    """What occurs in the columns of GROUP BY. It stops once there are more than `most`."""
    found: Labels = {}
    for batch in (_in_public(each, selection) for each in batches):
        keys = np.array([_hashed(batch, part) for part in selection.groups])
        firsts = np.unique(joined(list(keys)), return_index=True)[1]
        values = (batch.column(x.column).take(firsts).to_pylist() for x in selection.groups)
        for key, value in zip(keys.T[firsts].tolist(), zip(*values, strict=True), strict=True):
            found.setdefault(tuple(key), value)
        if len(found) > most:
            break
    return found


def prepare(batch: pa.RecordBatch, selection: Selection) -> Rows:
    """Fingerprint a batch. A row that the join cannot count is blank in every key."""
    batch = _in_public(batch, selection)
    keys = [combine([_hashed(batch, part) for part in key]) for key in selection.parts]
    silent = [key == BLANK for key in keys] if len(keys) > 1 else []
    if selection.private_filter:
        silent.append(~passes(selection.private_filter, batch, selection))
    values = None
    if selection.value:
        values = numbers(batch.column(selection.value), selection.value)
        silent.append(np.isnan(values))
    if silent:
        blank = np.logical_or.reduce(silent)
        keys = [np.where(blank, BLANK, key) for key in keys]
    keys += [_hashed(batch, part) for part in selection.groups]
    person = selection.person
    persons = _hashed(batch, Hashed(person, selection.person_rule)) if person else None
    return Rows(Block(tuple(keys), values), persons)


def weigh(block: Block, selection: Selection) -> Block:
    """Turn raw values into their places between the bounds."""
    if block.weights is None or selection.measure.bounds is None:
        return block
    low, high = selection.measure.bounds
    values = np.clip(np.nan_to_num(block.weights, nan=low), low, high)
    return Block(block.keys, (values - low) / (high - low))


def blocks(
    batches: Batches, origin: int, selection: Selection, part: Slice | None
) -> Iterator[Block]:
    """The inputs of the rows in `part`. `origin` numbers the file that the batches come from."""
    for first, batch in batches:
        if part is None:
            yield weigh(prepare(batch, selection).block, selection)
            continue
        if selection.row_id:
            mask = part.holds_ids(_hashed(batch, Hashed(selection.row_id)))
        else:
            mask = part.holds_run(origin, first, batch.num_rows)
        # A small slice is cheaper to cut before hashing, and a large one after.
        if part.inside or selection.public_filter:
            yield weigh(prepare(batch.take(np.flatnonzero(mask)), selection).block, selection)
        else:
            yield weigh(prepare(batch, selection).block[mask], selection)


def concatenate(parts: list[Block], selection: Selection) -> Block:
    keys = tuple(
        np.concatenate([np.empty(0, np.int64), *(part.keys[index] for part in parts)])
        for index in range(selection.width)
    )
    weights = [part.weights for part in parts if part.weights is not None]
    return Block(keys, np.concatenate([np.empty(0), *weights]) if selection.value else None)


@dataclass(frozen=True)
class Persons:
    """Rows that have a key, grouped by person: `sizes[i]` of them start at `starts[i]`."""

    ids: Fingerprints
    starts: NDArray[np.int64]
    sizes: NDArray[np.int64]
    rows: Block

    @classmethod
    def of(cls, rows: Rows) -> "Persons":
        assert rows.persons is not None
        known = np.flatnonzero(rows.persons != BLANK)
        ids, owners = np.unique(rows.persons[known], return_inverse=True)
        # A person with no row to count still reports, and sends a blank.
        live = rows.block.keys[0][known] != BLANK
        sizes = np.bincount(owners[live], minlength=len(ids))
        order = known[live][np.argsort(owners[live], kind="stable")]
        return cls(ids, np.cumsum(sizes) - sizes, sizes, rows.block[order])

    def draw(self, slots: int, part: Slice | None, noise: Noise) -> Block:
        """One of each person's slots. They hold a random choice of the rows, and then blanks."""
        chosen = part.holds_ids(self.ids) if part else slice(None)
        starts, sizes = self.starts[chosen], self.sizes[chosen]
        filled = noise.below(slots, len(sizes)) < sizes
        picks = starts + (noise.words(len(sizes)) / 2**32 * sizes).astype(np.int64)
        picked = self.rows[picks[filled]]
        keys = tuple(np.full(len(sizes), BLANK) for _ in picked.keys)
        for key, values in zip(keys, picked.keys, strict=True):
            key[filled] = values
        if picked.weights is None:
            return Block(keys)
        weights = np.zeros(len(sizes))
        weights[filled] = picked.weights
        return Block(keys, weights)


class Reader(typing.Protocol):
    """A table in pieces that can be read at the same time."""

    @property
    def sizes(self) -> list[int]:
        """The relative size of each piece."""

    def read(self, piece: int, selection: Selection) -> tuple[int, Batches]:
        """The number of the piece's file, and its batches with their positions in that file."""

    def signature(self) -> str | None:
        """Text that tells this input from others, if that is possible without reading it."""


@dataclass(frozen=True)
class LocalTable:
    """A pandas frame or local files, with the columns that report."""

    reader: Reader
    selection: Selection
    route: str = "in process"
    positions: str | None = READER_POSITIONS
    divisible: bool = True

    def _read(self, piece: int, use: Callable[[int, Batches], Iterable[_T]]) -> Iterator[_T]:
        origin, batches = self.reader.read(piece, self.selection)
        with closing(batches):
            yield from use(origin, batches)

    def _blocks(self, piece: int, part: Slice | None) -> Iterator[Block]:
        return self._read(piece, lambda origin, x: blocks(x, origin, self.selection, part))

    def rows_of(self, piece: int) -> Iterator[Rows]:
        return self._read(piece, lambda _, x: (prepare(batch, self.selection) for _, batch in x))

    def scan(self, encoder: Encoder, stream: Stream, part: Slice | None, advance: Advance) -> Tally:
        tally = Tally(encoder.cells)
        if self.selection.person:
            noise = stream.noise()
            drawn = self._persons.draw(self.selection.measure.max_rows, part, noise)
            tally.add(perturb(encoder, weigh(drawn, self.selection), noise))
            return tally

        grain, lots = part.kept if part and part.kept else (None, [])

        def report(piece: int) -> Iterator[None]:
            noise = stream.noise(piece)
            for block in standing_in(lots[piece], grain) if grain else self._blocks(piece, part):
                tally.add(perturb(encoder, block, noise))
                yield

        each_piece([1] * len(lots) if grain else self.reader.sizes, report, advance)
        return tally

    def _counted(self, grain: Grain, advance: Advance | None = None) -> Counted:
        counting = Counting(grain)

        def count(piece: int) -> Iterator[None]:
            for block in self._blocks(piece, None):
                counting.add(block)
                yield

        each_piece(self.reader.sizes, count, advance)
        return counting.counted()

    def sample(
        self, encoder: Encoder, stream: Stream, part: Slice, advance: Advance
    ) -> tuple[Tally, Slice]:
        """Rows that cannot be counted are read again, which takes no memory."""
        grain = self.selection.counted_by(encoder.grain)
        if grain is None or self.selection.person:
            return self.scan(encoder, stream, part, advance), part.rest
        tally, lots = (
            Tally(encoder.cells),
            list(self._counted(grain, advance).lots(ROWS_A_LOT)),
        )
        rest = each_piece(
            [1] * len(lots),
            lambda i: [sampled(lots[i], encoder, part.rate, stream.noise(i), tally)],
        )
        return tally, replace(part.rest, kept=(grain, rest))

    def total(self, counter: Counter, stream: Stream) -> Tally:
        tally, selection = Tally(counter.size), self.selection
        grouped = selection.person or selection.measure.distinct
        if not (grouped or counter.by_row) and (grain := selection.counted_by(counter.grain)):
            counter.add_counted(tally, self._counted(grain), stream.noise())
            return tally
        with Units(selection) as units:

            def read(piece: int) -> Iterator[None]:
                noise = stream.noise(piece)
                for rows in self.rows_of(piece):
                    if grouped:
                        units.add(rows.block, rows.persons)
                    else:
                        counter.add(tally, weigh(rows.block, selection), noise)
                    yield

            each_piece(self.reader.sizes, read)
            for block in units.blocks(noise := stream.noise()) if grouped else ():
                counter.add(tally, weigh(block, selection), noise)
        return tally

    @cached_property
    def _persons(self) -> Persons:
        return Persons.of(self.rows())

    def count(self) -> int:
        if self.selection.person:
            return len(self._persons.ids)
        return sum(each_piece(self.reader.sizes, lambda piece: map(len, self._blocks(piece, None))))

    def labels(self, most: int) -> Labels:
        pieces = range(len(self.reader.sizes))
        batches = (batch for x in pieces for _, batch in self._read(x, lambda _, own: own))
        return labelled(batches, self.selection, most)

    def repeats(self) -> bool:
        """Whether two rows have one key."""
        keys = np.sort(self.rows().block.keys[0])
        return bool(np.any(keys[1:] == keys[:-1]))

    def rows(self) -> Rows:
        """All the fingerprinted rows at once."""
        parts = each_piece(self.reader.sizes, self.rows_of)
        persons = [rows.persons for rows in parts if rows.persons is not None]
        return Rows(
            concatenate([rows.block for rows in parts], self.selection),
            np.concatenate([np.empty(0, np.int64), *persons]) if self.selection.person else None,
        )

    @cached_property
    def _content(self) -> str:
        digest = hashlib.sha1(usedforsecurity=False)
        for piece in range(len(self.reader.sizes)):
            for block in self._blocks(piece, None):
                for keys in block.keys:
                    digest.update(np.ascontiguousarray(keys).data)
        return digest.hexdigest()

    def signature(self) -> str:
        return self.reader.signature() or self._content
