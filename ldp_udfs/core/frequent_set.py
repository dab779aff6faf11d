"""What phase 1 of method `plus` publishes."""

import hashlib
import struct
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import Fingerprints
from ldp_udfs.core.hashing import hash_keys, row_seeds, signed_bucket


@dataclass(frozen=True, repr=False)
class FrequentSet:
    """The frequent set FI of LDPJoinSketch+, which phase 2 publishes to every client.

    It is either a list of public candidates, or a test that a client can put its own key to.
    The test is each table's phase-1 sketch, cut at its threshold: `votes[table, j, bucket]` is
    1 where M is above the threshold, 2 where −M is, and else 0. A key is frequent when more
    than half of the rows of either table vote for it, that is, when its median estimate passes.
    """

    parent: str  # the digest of phase 1's protocol
    key: str
    seed: int
    k: int
    m: int
    thresholds: tuple[float, ...]  # as shares of each table, after raising to the noise floor
    votes: bytes = b""
    items: bytes = b""  # sorted big-endian int64 fingerprints; used when there are no votes

    def __post_init__(self) -> None:
        size = len(self.thresholds) * self.k * self.m
        if (
            len(self.items) % 8
            or self.m & (self.m - 1)
            or len(self.parent) != 64
            or not (0 <= self.seed < 2**64 and 0 < self.k < 2**27 and 0 < self.m < 2**27)
            or (self.votes and (len(self.votes) != size or self.items))
            or np.any(self._sorted_items[1:] <= self._sorted_items[:-1])
        ):
            raise InputError("The frequent set is malformed. Make it again with ldpjoin refine.")

    def __repr__(self) -> str:
        return f"FrequentSet({self.digest[:16]})"

    @cached_property
    def digest(self) -> str:
        shape = struct.pack(">QIII", self.seed, self.k, self.m, len(self.thresholds))
        levels = struct.pack(f">{len(self.thresholds)}d", *self.thresholds)
        sizes = struct.pack(">QQ", len(self.votes), len(self.items))
        head = bytes.fromhex(self.parent) + shape + levels + sizes
        return hashlib.sha256(head + self.votes + self.items + self.key.encode()).hexdigest()

    @property
    def size(self) -> int | None:
        """The number of items, or None where clients test their own keys."""
        return None if self.votes else len(self.items) // 8

    @cached_property
    def _sorted_items(self) -> Fingerprints:
        return np.frombuffer(self.items, ">i8").astype(np.int64)

    @cached_property
    def _ballots(self) -> NDArray[np.uint8]:
        """[j, 2·bucket + symbol, table]: 1 where the row votes for a key that hashes there."""
        votes = np.frombuffer(self.votes, np.uint8).reshape(-1, self.k, self.m).transpose(1, 2, 0)
        ballots = np.stack([votes == 1, votes == 2], axis=2)
        return np.ascontiguousarray(ballots.reshape(self.k, 2 * self.m, -1), np.uint8)

    def holds(self, keys: Fingerprints) -> NDArray[np.bool_]:
        """Which keys are frequent."""
        if not self.votes:
            items = self._sorted_items
            if not len(items):
                return np.zeros(len(keys), bool)
            found: NDArray[np.bool_] = items.take(np.searchsorted(items, keys), mode="clip") == keys
            return found
        # Frequent keys repeat, and the test costs k hashes a key.
        distinct, places = np.unique(keys, return_inverse=True)
        tallies = np.zeros((len(distinct), len(self.thresholds)), np.int32)
        for ballots, seed in zip(
            self._ballots, row_seeds(self.seed, self.key, self.k), strict=True
        ):
            tallies += ballots.take(signed_bucket(hash_keys(distinct, seed), self.m, 2), axis=0)
        elected: NDArray[np.bool_] = (tallies.max(axis=1, initial=0) > self.k // 2)[places]
        return elected
