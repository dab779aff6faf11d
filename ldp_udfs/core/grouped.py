"""Sums by group from one randomised answer a row.

With few groups the answer is a pair (group, level). Each further group is then one more false
answer that any row may give, so many groups share their answers in blocks: a public draw picks a
column of the Hadamard matrix, and a row's value takes the sign that its group has there. One
transform parts the groups again, and the noise stops growing with their number.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core import levels
from ldp_udfs.core.epsilon import keep_threshold
from ldp_udfs.core.hashing import parity
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.levels import Moments
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Indexes
from ldp_udfs.core.spectrum import hadamard
from ldp_udfs.core.tally import Cells

_FOR_TOTAL = 1 / 16  # this many more rows get column 0, where every sign is +


def mirrored(values: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """The same values, each with either sign."""
    both, places = np.unique(np.r_[values, -values], return_inverse=True)
    return both, np.bincount(places, np.r_[shares, shares]) / 2


@dataclass(frozen=True)
class Channel:
    """How a row reports a value for one of `groups` groups, in one of `parts` public parts.

    `width` groups make a block. The last answer is level 0, which all groups and lanes share.
    """

    epsilon: float
    parts: int
    groups: int
    lanes: int
    levels: tuple[int, ...]
    width: int = 1

    @property
    def blocks(self) -> int:
        return -(-self.groups // self.width)

    @cached_property
    def worth(self) -> Floats:
        return np.array([level for level in self.levels if level], np.float64)

    @property
    def answers(self) -> int:
        return self.blocks * self.lanes * len(self.worth) + 1

    @property
    def size(self) -> int:
        return self.parts * self.width * self.answers

    @property
    def kept(self) -> float:
        return keep_threshold(self.epsilon, self.answers) / 2**32

    @property
    def false(self) -> float:
        """The chance of each answer that is not a row's own."""
        return (1 - self.kept) / self.answers

    @cached_property
    def weights(self) -> Floats:
        """What a report counts for in each column, as those are not equally likely."""
        chances = np.full(self.width, (1 - _FOR_TOTAL) / self.width)
        chances[0] += _FOR_TOTAL
        weights: Floats = 1 / (self.width * chances)
        return weights

    def ask(
        self, groups: Indexes, values: Floats, lanes: NDArray[np.bool_] | None, noise: Noise
    ) -> tuple[Cells, Cells]:
        """Each row's part and column, which it reports as they are, and its true answer."""
        count, zero = len(groups), self.levels.index(0)
        tags, within = np.divmod(groups.astype(np.uint32), np.uint32(self.groups))
        blocks, places = np.divmod(within, np.uint32(self.width))
        if self.width > 1:
            columns = noise.below(self.width, count) * (noise.words(count) >= _FOR_TOTAL * 2**32)
            values = np.where(parity(places & columns), -values, values)
            tags = tags * np.uint32(self.width) + columns
        ranks = np.arange(len(self.levels))
        level = (np.interp(values, self.levels, ranks) + noise.words(count) / 2**32).astype(np.intp)
        level = np.minimum(level, ranks[-1])
        slots = blocks.astype(np.intp) * self.lanes + (0 if lanes is None else lanes)
        answers = slots * len(self.worth) + level - (level > zero)
        return tags, np.where(level == zero, self.answers - 1, answers).astype(np.uint32)

    def _by_answer(self, counts: NDArray[np.int64]) -> tuple[Floats, Floats]:
        """The true answers as [part, column, block, lane, level], and reports by [part, column]."""
        counts = counts.reshape(self.parts, self.width, self.answers)
        reports = counts.sum(axis=2).astype(np.float64)
        true = (counts[..., :-1] - self.false * reports[..., None]) / self.kept
        return true.reshape(self.parts, self.width, self.blocks, self.lanes, -1), reports

    def _by_group(self, values: Floats) -> Floats:
        """From [part, block, lane, place in the block], or one for all places, to [lane, group]."""
        shape = (self.parts, self.blocks, self.lanes, self.width)
        ordered = np.broadcast_to(values, shape).transpose(2, 0, 1, 3)
        listed = ordered.reshape(self.lanes, self.parts, -1)[..., : self.groups]
        return listed.reshape(self.lanes, -1)

    def sums(self, counts: NDArray[np.int64], slack: Floats) -> Moments:
        """Of each group. `slack` bounds the variance of rounding, for each level but 0."""
        true, reports = self._by_answer(counts)
        columns = (true @ self.worth).transpose(0, 2, 3, 1) * self.weights
        likely = np.maximum(np.einsum("pcbak,c->pbak", true, self.weights**2), 0)
        first, second, rounding = (
            self._by_group((likely @ x)[..., None]) for x in (self.worth, self.worth**2, slack)
        )
        reports = np.repeat(reports @ self.weights**2, self.groups)
        sums = self._by_group(hadamard(columns)), first, second, rounding
        return Moments(*sums, reports, self.kept, self.false, signed=self.width > 1)

    def total(self, counts: NDArray[np.int64], slack: Floats) -> Moments:
        """Of all groups together, from the reports in column 0."""
        true, reports = self._by_answer(counts)
        pooled = true[:, 0].sum(axis=(0, 1))[:, None]
        likely, worth = np.maximum(pooled, 0), self.worth
        moments = pooled @ worth, likely @ worth, likely @ worth**2, likely @ slack
        return Moments(
            *moments, reports[:, 0].sum(keepdims=True), self.kept, self.false * self.blocks
        )

    def squares(self, counts: NDArray[np.int64]) -> Floats:
        """What each report adds to a group's sum, squared and added up, if levels are symmetric."""
        given = counts.reshape(self.parts, self.width, self.answers)[..., :-1]
        given = given.reshape(self.parts, self.width, self.blocks, self.lanes, -1)
        squares = np.einsum("pcba,c->pba", given @ self.worth**2, self.weights**2)
        return self._by_group(squares[..., None] / self.kept**2)

    def _variance(self, values: Floats, shares: Floats) -> float:
        """What one row adds to the variances of all groups together."""
        rounded = float(
            shares @ np.interp(values, self.levels, np.square(self.levels, dtype=float))
        )
        odds = math.expm1(self.epsilon)
        kept = odds / (odds + self.answers)
        false = self.blocks * self.lanes * float(self.worth @ self.worth) / (odds + self.answers)
        own = float(shares @ values**2) * (self.width == 1)
        return float(self.weights.sum()) * (rounded / kept + false / kept**2) - own

    @classmethod
    def chosen(
        cls, epsilon: float, parts: int, groups: int, lanes: int, values: Floats, shares: Floats
    ) -> "Channel":
        """The width and levels of least variance, if these shares of the rows have these values.

        The values are whole and sorted. Any choice is unbiased, so the shares may be a guess.
        """
        plain = values, shares / shares.sum()
        signed, found = mirrored(*plain), []
        for bits in range((groups - 1).bit_length() + 1):
            channel = cls(epsilon, parts, groups, lanes, (0, 1), 2**bits)
            guess = signed if bits else plain
            if not bits or channel.blocks <= 16 * math.exp(epsilon):
                points = {0, *levels.choose(guess[0], guess[1], epsilon, lanes * channel.blocks)}
                channel = replace(channel, levels=tuple(sorted(points)))
                found.append((channel._variance(*guess), bits, channel))
        return min(found)[2]
