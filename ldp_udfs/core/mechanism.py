"""The client: Algorithm 1, for any number of symbols.

A report (j, l, y) is handled as one cell number, (j·columns + l)·g + y. Every client draws a
uniform cell. With probability 1/c it overwrites y with the symbol that its encoder gives; a blank
has none. So any report has a probability between (1 − 1/c)/cells and (1 − 1/c + g/c)/cells, and
the ratio of the two is at most e^ε, whatever the input and whatever the encoder.

A hub's row does the same with its answer in place of y, over any number of answers. A coin that
ignores the input decides whether it answers, or reports to the hub's probe instead. With groups,
such a coin also picks which question it answers.
"""

import operator
import typing
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.cells import cells_of
from ldp_udfs.core.grain import ByCell, Counted, Grain
from ldp_udfs.core.hashing import CHUNK, GAMMA, SYMBOL_SHIFT, mix_rest, mix_top, parity, row_seeds
from ldp_udfs.core.keys import BLANK, Fingerprints
from ldp_udfs.core.protocol import keep_threshold
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.sketch import Cells, Kind

Symbols = NDArray[np.uint16]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Block:
    """Some clients' inputs: a fingerprint for each join key, in the byte order of their names.

    For a sum, `weights` holds each value's place between its bounds, from 0 to 1. `shares` is
    how much each row counts after its public tables, also from 0 to 1. The columns of GROUP BY
    follow the keys, until they are turned into the numbers of the rows' `groups`. Counted rows
    of one key come with its `cells`, which saves hashing it.
    """

    keys: tuple[Fingerprints, ...]
    weights: NDArray[np.float64] | None = None
    shares: NDArray[np.float64] | None = None
    groups: NDArray[np.intp] | None = None
    cells: tuple[ByCell, Cells] | None = None

    def __len__(self) -> int:
        return len(self.keys[0])

    def __getitem__(self, rows: slice | NDArray[np.bool_] | NDArray[np.intp]) -> "Block":
        weights, shares = (None if x is None else x[rows] for x in (self.weights, self.shares))
        groups = None if self.groups is None else self.groups[rows]
        cells = self.cells and (self.cells[0], self.cells[1][rows])
        return Block(tuple(key[rows] for key in self.keys), weights, shares, groups, cells)

    def cells_of(self, seed: int, width: int) -> NDArray[np.intp]:
        """Of the first key. A blank gets one too, which its caller must not use."""
        if self.cells and self.cells[0].seed == seed and self.cells[0].width >= width:
            return np.bitwise_and(self.cells[1], np.uint32(width - 1), dtype=np.intp)
        return cells_of(self.keys[0], seed, width)

    def chunks(self) -> Iterator["Block"]:
        return (self[start : start + CHUNK] for start in range(0, len(self), CHUNK))


def standing_in(counted: Counted, grain: Grain) -> Iterator[Block]:
    """One input for each counted row."""
    axis = grain.axes[0]
    for lot in counted.lots(4 * CHUNK):
        keys = grain.stand_ins(lot.places)
        block = Block(tuple(np.repeat(each, lot.counts) for each in keys))
        if isinstance(axis, ByCell) and len(keys) == 1:
            block = replace(block, cells=(axis, np.repeat(lot.places, lot.counts)))
        yield block


def _bits(power_of_two: int) -> np.uint32:
    return np.uint32(power_of_two.bit_length() - 1)


def _symbols(kind: Kind, block: Block, cells: Cells) -> Symbols:
    """What each client would report without noise: symbol XOR parity(bucket AND l).

    Only the low bits count. Arrays are reused, since the work is bound by the cache.
    """
    protocol = kind.protocol
    rows, columns, g = kind.shape
    j = (cells >> _bits(columns * g)).astype(np.intp)
    # The second group has the hash functions of the first.
    mode: Literal["raise", "wrap"] = "raise" if rows == protocol.k else "wrap"
    hashes = [row_seeds(protocol.seed, name, protocol.k).take(j, mode=mode) for name in kind.keys]
    # On a 32-bit device the indexes are too narrow to reuse.
    spare = j.view(np.uint64) if j.itemsize == 8 else np.empty(len(j), np.uint64)
    buckets = None
    for z, keys in zip(hashes, block.keys, strict=True):
        z += np.multiply(keys.view(np.uint64), GAMMA, out=spare)
        mix_top(z, spare)
        if protocol.m > 1:
            bucket = mix_rest(z, spare).astype(np.uint32)
            bucket &= np.uint32(protocol.m - 1)
            buckets = bucket if buckets is None else (buckets << _bits(protocol.m)) | bucket
    folded = reduce(operator.ixor, hashes)
    symbols = np.right_shift(folded, SYMBOL_SHIFT, out=spare).astype(np.uint16)
    if buckets is not None:
        buckets &= cells >> np.uint32(1)
        symbols ^= parity(buckets)
    return symbols


@dataclass(frozen=True)
class Encoder:
    """What clients would report without noise. A method may vary it, and an engine runs it.

    `weigh` looks each row up in the public tables first. If it has a `grain`, it reads no more
    of a row than that, so an engine may count first.
    """

    kind: Kind
    weigh: Callable[[Block], Block] | None = field(default=None, kw_only=True)
    grain: Grain | None = field(default=None, kw_only=True)

    @property
    def cells(self) -> int:
        return self.kind.cells

    def in_second_group(self, cells: Cells) -> Mask:
        _, columns, g = self.kind.shape
        return cells >= self.kind.protocol.k * columns * g

    def encode(self, block: Block, cells: Cells, noise: Noise) -> tuple[Symbols, Mask]:
        """Each input's symbol for the j and l of its cell, and whether it has one."""
        speaks = reduce(operator.iand, (keys != BLANK for keys in block.keys))
        if block.weights is not None:
            speaks &= noise.coins(block.weights) | self.in_second_group(cells)
        if block.shares is not None:
            speaks &= noise.coins(block.shares)
        return _symbols(self.kind, block, cells), speaks


class Answerer(Encoder, ABC):
    """What a hub's rows would answer without noise."""

    @abstractmethod
    def answer(self, block: Block, noise: Noise) -> Cells:
        """Each input's answer, below `kind.answers`. Every input has one."""

    @property
    @abstractmethod
    def probe(self) -> Encoder: ...


class Question(typing.Protocol):
    """Its reports are the `cells` pairs of a tag and one of its `answers`."""

    @property
    def answers(self) -> int: ...

    @property
    def cells(self) -> int: ...

    def ask(self, block: Block, noise: Noise) -> tuple[Cells, Cells]:
        """Each input's tag, which may follow from nothing secret, and its true answer."""


class Asker(Encoder, ABC):
    """A hub with groups. Its cells are those of each question, and then its probe's."""

    @property
    @abstractmethod
    def questions(self) -> list[tuple[Question, float]]:
        """Each with its share of the rows."""

    @property
    @abstractmethod
    def probe(self) -> Encoder: ...

    @property
    def cells(self) -> int:
        return sum(question.cells for question, _ in self.questions) + self.probe.cells


def _perturb_chunk(encoder: Encoder, block: Block, noise: Noise, out: Cells) -> None:
    kind = encoder.kind
    cells = noise.below(kind.cells, len(block))
    keep = noise.words(len(block)) < np.uint32(kind.keep_threshold)
    symbols, speaks = encoder.encode(block, cells, noise)
    keep &= speaks
    symbols ^= cells.astype(np.uint16)
    symbols &= np.uint16(kind.shape[2] - 1)
    symbols *= keep
    np.bitwise_xor(cells, symbols, out=out)


def _respond(answers: Cells, size: int, epsilon: float, noise: Noise, out: Cells) -> None:
    """Randomised response over `size` answers."""
    np.minimum(answers, np.uint32(size - 1), out=out)
    replaced = np.flatnonzero(noise.words(len(out)) >= np.uint32(keep_threshold(epsilon, size)))
    out[replaced] = noise.below(size, len(replaced))


def _divert(encoder: Answerer | Asker, first: int, block: Block, noise: Noise, out: Cells) -> None:
    """Some rows report to the probe in place of what is in `out`. Its cells start at `first`."""
    if rate := encoder.kind.protocol.sample_rate:
        probed = np.flatnonzero(noise.words(len(block)) < np.uint32(rate * 2**32))
        out[probed] = perturb(encoder.probe, block[probed], noise) + np.uint32(first)


def _answer_chunk(encoder: Answerer, block: Block, noise: Noise, out: Cells) -> None:
    kind = encoder.kind
    size, (_, tags, width) = kind.answers, kind.shape
    _respond(encoder.answer(block, noise), size, kind.epsilon, noise, out)
    _divert(encoder, size, block, noise, out)
    if tags > 1:
        out += noise.below(tags, len(block)) * np.uint32(width)


def _ask_chunk(encoder: Asker, block: Block, noise: Noise, out: Cells) -> None:
    questions, shares = zip(*encoder.questions, strict=True)
    asked, first = np.searchsorted(np.cumsum(shares[:-1]) * 2**32, noise.words(len(block))), 0
    for index, question in enumerate(questions):
        rows = np.flatnonzero(asked == index)
        tags, answers = question.ask(block[rows], noise)
        _respond(answers, question.answers, encoder.kind.epsilon, noise, answers)
        out[rows] = np.uint32(first) + tags * np.uint32(question.answers) + answers
        first += question.cells
    _divert(encoder, first, block, noise, out)


@cache
def _retain_freed_memory() -> None:
    """Stop glibc from returning each chunk's temporaries to the system, which triples the time.

    It keeps twice the largest block under 32 MB ever freed: see M_MMAP_THRESHOLD in mallopt(3).
    """
    np.empty(16 << 20, np.uint8)


def perturb(encoder: Encoder, block: Block, noise: Noise) -> Cells:
    """One ε-private report for each input, as a cell number."""
    _retain_freed_memory()
    cells = np.empty(len(block), np.uint32)
    for index, chunk in enumerate(block.chunks()):
        inputs, out = encoder.weigh(chunk) if encoder.weigh else chunk, cells[index * CHUNK :]
        if isinstance(encoder, Answerer):
            _answer_chunk(encoder, inputs, noise, out[:CHUNK])
        elif isinstance(encoder, Asker):
            _ask_chunk(encoder, inputs, noise, out[:CHUNK])
        else:
            _perturb_chunk(encoder, inputs, noise, out[:CHUNK])
    return cells
