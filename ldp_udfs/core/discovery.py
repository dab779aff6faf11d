"""Reading a sketch of prefixes: the search for its frequent texts, and the count of any text."""

import math
from dataclasses import replace

import numpy as np

from ldp_udfs.core.cells import CellCounts
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.prefixes import (
    CUT,
    ENDED,
    HASHES,
    PADDING,
    SHORTEST,
    Texts,
    max_length_of,
    prefix_cells,
    prefix_hashes,
    words_for,
)
from ldp_udfs.core.rows import Indexes
from ldp_udfs.core.sketch import Kind, Sketch

SIGNIFICANT = 5  # standard errors
_BEAM = 8000  # prefixes that are kept at each length
_SOUGHT = 1.5  # the count that the search looks for, in standard errors of one length's estimate
_SPREAD = 3.0  # a count lies at most so many standard errors above that of its lowest hash row


def _first_pads(texts: Texts) -> Indexes:
    found: Indexes = (texts >= ENDED).argmax(axis=1)
    return found


def decoded(text: Texts) -> tuple[str, bool]:
    """One text, and whether it is only the start of longer ones."""
    data = text[: _first_pads(text[None])[0]].tobytes()
    return data.decode(errors="replace"), bool(text[-1] == CUT)


class PrefixCounts:
    """`tables[j, cell]` estimates, without bias, the rows whose prefix of j's length is there."""

    def __init__(self, sketch: Sketch) -> None:
        kind, protocol = sketch.kind, sketch.kind.protocol
        self.max_length, self._seed = max_length_of(protocol.k), protocol.seed
        self._reports = sketch.reports
        one = replace(protocol, k=1, method="lookup", sample_rate=0.5, central=None)
        one_row = Kind(one, kind.epsilon, measure=kind.measure)
        self._weight = weight = kind.c * kind.measure.reach * protocol.k
        self._tables = np.empty((protocol.k, protocol.m * protocol.g), np.float32)
        self._variances = np.empty(protocol.k)
        for row, counts in enumerate(sketch.counts):
            found = CellCounts(Sketch(one_row, counts, int(counts.sum()) * protocol.k, frozenset()))
            self._tables[row], self._variances[row] = found.table, found.energy
        self._noise = weight**2 * max(sketch.reports / protocol.k, 1) / (protocol.g - 1)
        self._variances = np.maximum(self._variances, self._noise)
        self._per_row = weight * (protocol.g - 2) / (protocol.g - 1)

    @property
    def width(self) -> int:
        return int(self._tables.shape[1])

    def _at(self, texts: Texts, length: int) -> Floats:
        """The estimates of the prefixes of this length, as [hash row, text]."""
        hashes, first = prefix_hashes(texts[:, :length], length), (length - SHORTEST) * HASHES
        rows = range(first, first + HASHES)
        return np.array(
            [self._tables[j][prefix_cells(hashes, j, self._seed, self.width)] for j in rows]
        )

    def _guarded(self, estimates: Floats) -> Floats:
        """Their mean, unless a collision has lifted some hash row far above another."""
        lowest = estimates.min(axis=0)
        error = np.sqrt(self._noise + self._per_row * np.maximum(lowest, 0))
        guarded: Floats = np.minimum(estimates.mean(axis=0), lowest + _SPREAD * error)
        return guarded

    def counts(self, texts: Texts, were_found: bool) -> tuple[Floats, Floats, Floats]:
        """Each text's count, its standard error, and the count that no one collision has lifted.

        The length at which the search chose a text's end would flatter it, and is then left out.
        """
        firsts = _first_pads(texts) + 1 + were_found
        sums, lengths = np.zeros((3, len(texts))), np.zeros(len(texts))
        for length in range(SHORTEST, self.max_length + PADDING + 1):
            own = np.flatnonzero(firsts <= length)
            estimates, first = self._at(texts[own], length), (length - SHORTEST) * HASHES
            sums[0, own] += estimates.mean(axis=0)
            sums[1, own] += self._variances[first : first + HASHES].mean()
            sums[2, own] += self._guarded(estimates)
            lengths[own] += 1
        counts, variances, guarded = sums / lengths
        variances += self._per_row * np.maximum(counts, 0)
        return counts, np.sqrt(variances / lengths / HASHES), guarded

    def least(self, texts: Texts) -> Floats:
        """What three reports add to each text's count."""
        lengths = self.max_length + PADDING - _first_pads(texts) - 1
        least: Floats = 3 * self._weight / HASHES / lengths
        return least

    def _log_odds(self, texts: Texts, length: int, chances: Floats) -> Floats:
        """That each prefix is as common as is sought, from its chance before this length's rows."""
        errors = self._guarded(self._at(texts, length)) / math.sqrt(self._noise / HASHES)
        odds: Floats = np.log(chances) - np.log1p(-chances) + _SOUGHT * (errors - _SOUGHT / 2)
        return odds

    def search(self) -> Texts:
        """The texts that may be frequent, from a beam search that adds a byte at a time.

        A byte is expected as often as the likely prefixes have had it so far, which learns the
        script. A text that has ended leaves the beam, since only its padding can follow.
        """
        texts = np.zeros((ENDED, 8 * words_for(self.max_length)), np.uint8)
        texts[:, 0], chances, seen = np.arange(ENDED), np.full(ENDED, 0.1), np.ones(256)
        found = [np.full((1, texts.shape[1]), pad, np.uint8) for pad in (ENDED, CUT)]
        # A stray clock makes a sketch of a few reports, in which nothing could be significant.
        if self._reports < SIGNIFICANT**2:
            return np.concatenate(found)
        for length in range(SHORTEST, self.max_length + 2):
            prior = 0.9 * seen / seen.sum() + 0.1 / 256
            prior[ENDED], prior[CUT] = 0.1, 0.9 * (length == self.max_length + 1) + 0.01
            nexts = np.arange(ENDED if length > self.max_length else 0, 256)
            nexts = nexts[(nexts != CUT) | (length > self.max_length - 3)]
            texts = texts.repeat(len(nexts), axis=0)
            texts[:, length - 1 :] = np.tile(nexts, len(chances))[:, None]
            odds = self._log_odds(texts, length, np.outer(chances, prior[nexts]).ravel())
            best = np.argpartition(-odds, min(_BEAM, len(odds) - 1))[:_BEAM]
            texts, chances = texts[best], 1 / (1 + np.exp(-odds[best].clip(-500, 30)))
            has_ended = texts[:, length - 1] >= ENDED
            found.append(texts[has_ended])
            texts, chances = texts[~has_ended], chances[~has_ended]
            seen += np.bincount(texts[:, length - 1], chances, 256)
            if not len(texts):
                break
        return np.concatenate(found)
