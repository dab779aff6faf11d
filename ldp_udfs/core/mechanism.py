"""The client: Algorithm 1, for any number of symbols.

A report (j, l, y) is handled as one cell number, (j·columns + l)·g + y. Every client draws a
uniform cell. With probability 1/c it overwrites y with the symbol that its encoder gives; a blank
has none. So any report has a probability between (1 − 1/c)/cells and (1 − 1/c + g/c)/cells, and
the ratio of the two is at most e^ε, whatever the input and whatever the encoder.

A hub's row does the same with its answer in place of y, over any number of answers. A coin that
ignores the input decides whether it answers, or reports to the hub's probe instead. With groups,
such a coin also picks which question it answers.

Rows that were counted first flip the same coins, but all those of one cell at once: the number that
fall each way is a binomial.
"""

import operator
import typing
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.binomial import binomial, spread
from ldp_udfs.core.epsilon import keep_threshold
from ldp_udfs.core.fingerprints import Fingerprints
from ldp_udfs.core.hashing import CHUNK, GAMMA, SYMBOL_SHIFT, mix_rest, mix_top, parity, row_seeds
from ldp_udfs.core.projection import CellHash, Projection
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Integers, Mask, Rows
from ldp_udfs.core.sketch import Kind
from ldp_udfs.core.tally import Cells, Histogram, Tally

Symbols = NDArray[np.uint16]

FRACTION = 26  # bits of a hub's position between two answers


def _bits(power_of_two: int) -> np.uint32:
    return np.uint32(power_of_two.bit_length() - 1)


def _symbols(kind: Kind, rows: Rows, cells: Cells) -> Symbols:
    """What each client would report without noise: symbol XOR parity(bucket AND l).

    Only the low bits count. Arrays are reused, since the work is bound by the cache.
    """
    protocol = kind.protocol
    hash_rows, columns, g = kind.shape
    j = (cells >> _bits(columns * g)).astype(np.intp)
    # The second group has the hash functions of the first.
    mode: Literal["raise", "wrap"] = "raise" if hash_rows == protocol.k else "wrap"
    hashes = [row_seeds(protocol.seed, name, protocol.k).take(j, mode=mode) for name in kind.keys]
    # On a 32-bit device the indexes are too narrow to reuse.
    spare = j.view(np.uint64) if j.itemsize == 8 else np.empty(len(j), np.uint64)
    buckets = None
    for z, keys in zip(hashes, rows.keys, strict=True):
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
    """What clients would report without noise. A method may vary it.

    It gets the cells that it `reads` in place of the keys, or with None their fingerprints.
    """

    kind: Kind
    reads: tuple[CellHash, ...] | None = field(default=None, kw_only=True)

    @property
    def size(self) -> int:
        """The number of different reports."""
        return self.kind.cells

    def in_second_group(self, cells: Cells) -> Mask:
        _, columns, g = self.kind.shape
        return cells >= self.kind.protocol.k * columns * g

    def encode(self, rows: Rows, cells: Cells, noise: Noise) -> tuple[Symbols, Mask]:
        """Each row's symbol for the j and l of its cell, and whether it has one."""
        speaks = rows.live
        if rows.values is not None:
            shown = noise.coins(self.kind.measure.places(rows.values))
            speaks = speaks & (shown | self.in_second_group(cells))
        if rows.weights is not None:
            speaks = speaks & noise.coins(rows.weights)
        return _symbols(self.kind, rows, cells), speaks


class HubQuestion(typing.Protocol):
    """Its reports are the `size` pairs of a tag and one of its `answers`."""

    @property
    def answers(self) -> int: ...

    @property
    def size(self) -> int: ...

    def ask(self, rows: Rows, noise: Noise) -> tuple[Cells | np.uint32, Cells]:
        """Each row's tag, which may follow from nothing secret, and its true answer."""


class HubEncoder(Encoder, ABC):
    """Its reports are those of each question and then its probe's, once for each value of l."""

    @property
    @abstractmethod
    def questions(self) -> list[tuple[HubQuestion, float]]:
        """Each with its share of the rows."""

    @property
    @abstractmethod
    def probe(self) -> Encoder: ...

    def positions(self, rows: Rows) -> Cells | None:
        """Each row's true answer in fixed point, if rounding that is all that its question does."""
        return None

    @property
    def size(self) -> int:
        asked = sum(question.size for question, _ in self.questions)
        return (asked + self.probe.size) * self.kind.protocol.m


def _with_symbols(
    encoder: Encoder, rows: Rows, cells: Cells, keep: Mask | bool, noise: Noise
) -> Cells:
    """The uniform `cells`, with y overwritten where a row has a symbol and keeps it."""
    symbols, speaks = encoder.encode(rows, cells, noise)
    symbols ^= cells.astype(np.uint16)
    symbols &= np.uint16(encoder.kind.shape[2] - 1)
    symbols *= speaks & keep
    reports: Cells = cells ^ symbols
    return reports


def _perturb_chunk(encoder: Encoder, rows: Rows, noise: Noise, out: Cells) -> None:
    cells = noise.below(encoder.kind.cells, len(rows))
    keep = noise.words(len(rows)) < np.uint32(encoder.kind.keep_threshold)
    out[:] = _with_symbols(encoder, rows, cells, keep, noise)


def _respond(answers: Cells, size: int, epsilon: float, noise: Noise) -> None:
    """Randomised response over `size` answers, in place."""
    np.minimum(answers, np.uint32(size - 1), out=answers)
    replaced = np.flatnonzero(noise.words(len(answers)) >= np.uint32(keep_threshold(epsilon, size)))
    answers[replaced] = noise.below(size, len(replaced))


def _answer_chunk(hub: HubEncoder, rows: Rows, noise: Noise, out: Cells) -> None:
    protocol, (questions, shares), first = hub.kind.protocol, zip(*hub.questions, strict=True), 0
    asked = None
    if len(questions) > 1:
        asked = np.searchsorted(np.cumsum(shares[:-1]) * 2**32, noise.words(len(rows)))
    for index, question in enumerate(questions):
        own = slice(None) if asked is None else np.flatnonzero(asked == index)
        tags, answers = question.ask(rows[own], noise)
        _respond(answers, question.answers, hub.kind.epsilon, noise)
        out[own] = np.uint32(first) + tags * np.uint32(question.answers) + answers
        first += question.size
    if protocol.sample_rate:
        # The probe's report replaces the answer, which is never sent.
        probed = np.flatnonzero(noise.words(len(rows)) < np.uint32(protocol.sample_rate * 2**32))
        out[probed] = perturb(hub.probe, rows[probed], noise) + np.uint32(first)
    if protocol.m > 1:
        out += noise.below(protocol.m, len(rows)) * np.uint32(hub.size // protocol.m)


@cache
def _retain_freed_memory() -> None:
    """Stop glibc from returning each chunk's temporaries to the system, which triples the time.

    It keeps twice the largest block under 32 MB ever freed: see M_MMAP_THRESHOLD in mallopt(3).
    """
    np.empty(16 << 20, np.uint8)


def perturb(encoder: Encoder, rows: Rows, noise: Noise) -> Cells:
    """One ε-private report for each row, as a cell number."""
    _retain_freed_memory()
    cells = np.empty(rows.total, np.uint32)
    for index, chunk in enumerate(rows.expanded().chunks()):
        out = cells[index * CHUNK : (index + 1) * CHUNK]
        if isinstance(encoder, HubEncoder):
            _answer_chunk(encoder, chunk, noise, out)
        else:
            _perturb_chunk(encoder, chunk, noise, out)
    return cells


def _some(rows: Rows, counts: Integers) -> Iterator[Rows]:
    """So many of each entry's rows, in lots that may be expanded."""
    for lot in Histogram.of(counts).lots(4 * CHUNK):
        yield replace(rows[lot.places.astype(np.intp)], counts=lot.counts)


def _perturb_counts(
    encoder: Encoder, rows: Rows, counts: Integers, noise: Noise, into: Tally
) -> None:
    """Only the rows that keep their symbol are expanded and hashed."""
    kind = encoder.kind
    kept = binomial(counts, kind.keep_threshold, noise)
    replaced = int((counts - kept).sum())
    for start in range(0, replaced, CHUNK):
        into.add(noise.below(kind.cells, min(CHUNK, replaced - start)))
    for chunk in (x for lot in _some(rows, kept) for x in lot.expanded().chunks()):
        cells = noise.below(kind.cells, len(chunk))
        into.add(_with_symbols(encoder, chunk, cells, True, noise))


def _answer_counts(
    hub: HubEncoder, rows: Rows, counts: Integers, positions: Cells, noise: Noise, into: Tally
) -> None:
    """`_answer_chunk`, with a binomial for each cell's probe and rounding, and for each answer."""
    kind, size = hub.kind, hub.kind.answers
    probed = binomial(counts, int((kind.protocol.sample_rate or 0) * 2**32), noise)
    for lot in _some(rows, probed):
        into.add(perturb(hub.probe, lot, noise) + np.uint32(size))
    counts = counts - probed
    lower, fractions = np.divmod(positions.astype(np.int64), 2**FRACTION)
    up = binomial(counts, fractions << (32 - FRACTION), noise)
    answers = np.zeros(hub.size, np.int64)
    np.add.at(answers, np.minimum(lower, size - 1), counts - up)
    np.add.at(answers, np.minimum(lower + 1, size - 1), up)
    kept = binomial(answers[:size], keep_threshold(kind.epsilon, size), noise)
    answers[:size] = kept + spread(int(answers.sum() - kept.sum()), size, noise)
    into.add_counts(answers)


def perturb_keys(encoder: Encoder, keys: Sequence[Fingerprints], noise: Noise) -> Cells:
    """The same for rows that have nothing but their keys, as a device has."""
    projection = Projection(tuple(range(len(keys))), cells=encoder.reads)
    return perturb(encoder, projection(Rows.of(keys)), noise)


@dataclass(frozen=True)
class Randomiser:
    """The reducer of row noise. Nothing but the rows' reports enters its tally."""

    encoder: Encoder
    by_row = True

    @property
    def size(self) -> int:
        return self.encoder.size

    @property
    def reads(self) -> tuple[CellHash, ...] | None:
        return self.encoder.reads

    def add(self, rows: Rows, noise: Noise, into: Tally) -> None:
        encoder, counts = self.encoder, rows.counts
        _retain_freed_memory()
        if counts is None:
            into.add(perturb(encoder, rows, noise))
        elif not isinstance(encoder, HubEncoder):
            _perturb_counts(encoder, rows, counts, noise, into)
        elif (positions := encoder.positions(rows)) is not None:
            _answer_counts(encoder, rows, counts, positions, noise, into)
        else:
            for lot in _some(rows, counts):
                into.add(perturb(encoder, lot, noise))
