"""All randomness: noise, hash seeds and the salts that cut a table into slices.

Reports publish `j` and `l`, which would give away the state of an ordinary generator and with
it every coin. So noise comes from OpenSSL, and only a seeded run, which is marked as not
private, uses PCG64.
"""

import hashlib
import json
import ssl
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.hashing import (
    CHUNK,
    GAMMA,
    Words,
    hash_keys,
    mix_rest,
    mix_top,
    seeded_hash,
)

_Draws = NDArray[np.uint32]


def _derive(*labels: object) -> bytes:
    return hashlib.sha256(json.dumps(labels, default=str).encode()).digest()[:16]


class Noise:
    """Random draws for one task. It cannot be pickled, so no two tasks can share its state."""

    def __init__(self, seed: bytes | None = None) -> None:
        self._seeded = None if seed is None else np.random.PCG64(int.from_bytes(seed, "big"))

    def __reduce__(self) -> tuple[object, ...]:
        raise TypeError("Noise must be made in the task that uses it")

    def words(self, count: int) -> _Draws:
        """Uniform 32-bit integers. The array may be read-only."""
        if self._seeded is None:
            return np.frombuffer(ssl.RAND_bytes(4 * count), np.uint32)
        return self._seeded.random_raw((count + 1) // 2).view(np.uint32)[:count]

    def octets(self, count: int) -> NDArray[np.uint8]:
        """Uniform bytes. The array may be read-only."""
        return self.words(-(-count // 4)).view(np.uint8)[:count]

    def token(self) -> int:
        """A number of 62 bits, as a salt or a name."""
        return int.from_bytes(self.words(2).data, "big") >> 2

    def below(self, bound: int, count: int) -> _Draws:
        """Exactly uniform integers in [0, bound): the uneven remainder is drawn again."""
        share = np.uint32(min(2**32 // bound, 2**32 - 1))
        draws = self.words(count) // share
        while count and draws.max() >= bound:
            again = np.flatnonzero(draws >= bound)
            draws[again] = self.words(len(again)) // share
        return draws

    def coins(self, chances: NDArray[np.float64]) -> NDArray[np.bool_]:
        """True with each given probability."""
        return self.words(len(chances)) < chances * 2.0**32

    def chosen(self, rate: float, count: int) -> NDArray[np.bool_]:
        """Which of so many rows are in a slice. A rate in 256ths takes only a byte for each."""
        if (cut := int(rate * 2**32)) % 2**24:
            return self.words(count) < np.uint32(cut)
        return self.octets(count) < np.uint8(cut >> 24)


@dataclass(frozen=True)
class Stream:
    """The noise of one scan. Sketches carry its id, so that shared noise can be refused."""

    id: str
    seeded: bool = False

    def noise(self, *partition: object) -> Noise:
        """Noise for one partition, independent of every other partition's."""
        return Noise(_derive(self.id, *partition) if self.seeded else None)


@dataclass(frozen=True)
class Randomness:
    """A run's source of seeds, salts and streams. Without a seed, labels are ignored."""

    seed: int | None = None

    def __post_init__(self) -> None:
        if self.seed is not None and not isinstance(self.seed, int | np.integer):
            raise InputError("The seed must be a whole number. Leave it out for a private run.")

    @property
    def private(self) -> bool:
        return self.seed is None

    def _bytes(self, *labels: object) -> bytes:
        return ssl.RAND_bytes(16) if self.seed is None else _derive(int(self.seed), *labels)

    def word(self, *labels: object) -> int:
        """A 64-bit hash seed or salt."""
        return int.from_bytes(self._bytes("word", *labels)[:8], "big")

    def stream(self, *labels: object) -> Stream:
        return Stream(self._bytes("stream", *labels).hex(), seeded=not self.private)


@cache
def _strides() -> Words:
    return np.arange(CHUNK, dtype=np.uint64) * GAMMA


@dataclass(frozen=True)
class Slice:
    """A random share of a table's rows, or all the others. It never depends on a key.

    Membership is a hash of the row's identity, so it is the same in every scan.
    """

    salt: int
    rate: float
    inside: bool = True

    @property
    def rest(self) -> "Slice":
        return replace(self, inside=not self.inside)

    @property
    def share(self) -> float:
        return self.rate if self.inside else 1 - self.rate

    @property
    def cut(self) -> int:
        """Rows whose 32-bit hash is below this are inside."""
        return int(self.rate * 2**32)

    def _select(self, hashes: Words) -> NDArray[np.bool_]:
        cut = np.uint64(self.cut << 32)
        return hashes < cut if self.inside else hashes >= cut

    def holds_run(self, origin: int, first: int, count: int) -> NDArray[np.bool_]:
        """Which of `count` rows from position `first` of one file or block are in the slice.

        A row's hash is mix(position·γ + mix(origin·γ + salt)). State files depend on that.
        """
        seed = int(hash_keys(np.array([origin], np.int64), np.uint64(self.salt))[0])
        mask, scratch = np.empty(count, bool), np.empty((2, min(count, CHUNK)), np.uint64)
        for start in range(0, count, CHUNK):
            words, spare = scratch[:, : count - start]
            offset = np.uint64((seed + (first + start) * int(GAMMA)) % 2**64)
            mix_top(np.add(_strides()[: len(words)], offset, out=words), spare)
            # The last step changes the top half only of hashes that are at least 2^63.
            hashes = words if self.cut <= 2**31 else mix_rest(words, spare)
            mask[start : start + CHUNK] = self._select(hashes)
        return mask

    def holds_ids(self, ids: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which rows or persons are in the slice, by Spark's `xxhash64(salt, id)`."""
        return self._select(seeded_hash(ids, self.salt))


def in_all(slices: Sequence[Slice], ids: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Each slice cuts what the one before it has left."""
    inside = np.ones(len(ids), bool)
    for each in slices:
        inside &= each.holds_ids(ids)
    return inside
