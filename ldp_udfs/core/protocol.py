"""The public parameters that all parties share. Every rounding of ε goes toward more privacy."""

import hashlib
import math
import numbers
import struct
from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from decimal import Context, Decimal
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import MAX_TABLES
from ldp_udfs.core.hashing import hash_keys, row_seeds, signed_bucket
from ldp_udfs.core.keys import Fingerprints
from ldp_udfs.core.measure import is_whole
from ldp_udfs.core.published import MOST_CELLS, Published
from ldp_udfs.core.rules import RULES, Rule

if TYPE_CHECKING:
    from ldp_udfs.core.holder import HolderSketch

# Each kind of noise, and who must be trusted under it.
TRUSTED = {
    "rows": "only the device or the engine that randomises each row",
    "holder": "each table's holder, who sees that table exactly",
}

MAX_EPSILON = 20.0
WEAK_EPSILON = 10.0

MAX_CELLS = 2**27
MAX_SYMBOLS = 2**16
PAPER_K, PAPER_M = 18, 1024
PLUS_SAMPLE_RATE, PLUS_THRESHOLD = 0.1, 0.001
PROBE_RATE = 0.05


def checked_epsilon(epsilon: object) -> float:
    """`epsilon` as a float, if it is a usable privacy budget."""
    if isinstance(epsilon, bool) or not isinstance(epsilon, numbers.Real):
        raise InputError("ε must be a number above 0 and at most 20, such as --epsilon 4.")
    if not 0 < float(epsilon) <= MAX_EPSILON:
        raise InputError(f"ε must be above 0 and at most 20, not {epsilon}. Try --epsilon 4.")
    return float(epsilon)


@lru_cache(maxsize=256)
def keep_threshold(epsilon: float, g: int) -> int:
    """The chance out of 2^32 that a client keeps its symbol: ⌊2^32·(e^ε − 1)/(e^ε + g − 1)⌋.

    A float could round up and overspend ε, so this works from a lower bound on e^ε.
    """
    context = Context(prec=60)
    odds = Fraction(context.next_minus(context.exp(Decimal(epsilon))))
    threshold = math.floor(2**32 * (odds - 1) / (odds + g - 1))
    if threshold < 1:
        raise InputError(f"ε = {epsilon:g} is too small to carry any signal. Use a larger ε.")
    return threshold


def share(epsilon: float, roles: int) -> float:
    """An equal part of ε for each role. The parts never add up to more than ε."""
    epsilon = float(epsilon)
    part = epsilon / roles
    return part if Fraction(part) * roles <= Fraction(epsilon) else math.nextafter(part, 0)


def weak_epsilon_warnings(epsilon: float) -> list[str]:
    if epsilon <= WEAK_EPSILON:
        return []
    return [
        f"ε = {epsilon:g} gives little protection: a report can be {math.exp(epsilon):,.0f} times "
        "likelier under one key than under another. Values from 1 to 8 are usual."
    ]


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


@dataclass(frozen=True)
class Scheme:
    """What a protocol's `method` allows in its files. How it is run is in `methods/`.

    `code` stands for it in digests. A `hadamard` sketch is the paper's: two symbols, any m, and
    the median of its rows. Under `lookup` each key has one cell. Any other has m = 1. `serves` is
    said of a table that it cannot take.
    """

    code: int
    hadamard: bool = False
    phased: bool = False
    most_keys: float = math.inf
    sums: bool = True
    serves: str = ""
    lookup: bool = False


SCHEMES = {
    "folded": Scheme(0),
    "paper": Scheme(
        1,
        hadamard=True,
        most_keys=2,
        serves="serves chains and cycles, with at most two join keys a table",
    ),
    "plus": Scheme(
        2, hadamard=True, phased=True, most_keys=1, sums=False, serves="counts joins of two tables"
    ),
    "lookup": Scheme(3, most_keys=1, serves="joins two private tables on one key", lookup=True),
}


_HOLDER = Scheme(4)


def check_noise(noise: object) -> None:
    if not isinstance(noise, str) or noise not in TRUSTED:
        raise InputError(f"Unknown noise {noise!r}. Choose one of: {', '.join(TRUSTED)}.")


def check_method(method: object, known: Collection[str]) -> None:
    if not isinstance(method, str) or method not in known:
        raise InputError(f"Unknown method {method!r}. Choose one of: {', '.join(known)}.")


def check_cells(cells: int, cure: str) -> None:
    """Refuse a sketch that is too large, before anything is allocated."""
    if cells > MAX_CELLS:
        raise InputError(f"The sketch would have {cells:,} cells; the limit is 2^27. {cure}")


def check_fraction(value: object, name: str, example: float) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as {example}, not {value!r}.")


@dataclass(frozen=True)
class Protocol:
    """What clients and server agree on. It is public, and holds nothing about any row.

    Get one from `plan`, `refine` or `load`. Sketches can be joined only if they share theirs.

    Attributes:
        epsilon: The most that a table may spend.
        k: The number of hash rows.
        m: The number of Hadamard columns, a power of two.
        g: The number of symbols that a report chooses from, a power of two.
        seed: Chooses the hash functions. It is no secret, and has no part in the noise.
        method: How a report is made: "folded", "lookup", "paper" or "plus". "auto" chooses the
            first, except under holder noise, where one protocol serves every method.
        fold_case: Whether keys match whatever the case of A to Z.
        sample_rate: Under "plus", the share of the rows that report in phase 1. Under "lookup",
            the share of a hub's rows that report for the interval alone.
        frequent: In phase 2 of "plus", the frequent keys.
        table: In round 2 of "lookup", the table that the spoke published.
        match: How keys are cleaned: "exact", "text", "email", "phone", "number" or "timestamp".
        hashed: Whether a party may give its keys as SHA-256 digests.
        noise: "rows", where each row is randomised, or "holder", where each table's holder adds
            noise to its exact counts. Then k, m and g are 1, and each sketch has its own width.
        spokes: Under holder noise, the sketches that a hub is to look up.

    Example:
        >>> protocol = ldp_udfs.Protocol(epsilon=4, k=18, m=1024, g=2, seed=7, method="paper")
        >>> ldp_udfs.save(protocol, "protocol.json")
        >>> ldp_udfs.load("protocol.json").digest == protocol.digest
        True
    """

    epsilon: float
    k: int
    m: int
    g: int
    seed: int
    method: str = "auto"
    fold_case: bool = False
    sample_rate: float | None = None
    frequent: FrequentSet | None = None
    table: Published | None = None
    match: str = "exact"
    hashed: bool = False
    noise: str = "rows"
    spokes: tuple["HolderSketch", ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", checked_epsilon(self.epsilon))
        if not self.by_holder:
            object.__setattr__(self, "method", "folded" if self.method == "auto" else self.method)
            check_method(self.method, SCHEMES)
        for name in ("k", "m", "g", "seed"):
            if not is_whole(value := getattr(self, name)):
                raise InputError(f"{name} must be a whole number, not {value!r}.")
            object.__setattr__(self, name, int(value))
        check_noise(self.noise)
        self._check_shape()
        if not 0 <= self.seed < 2**64:
            raise InputError("The hash seed must lie between 0 and 2^64 − 1.")
        Rule(self.fold_case, self.match, self.hashed)
        scheme = self.scheme
        if scheme.phased or (scheme.lookup and not (self.table and self.table.spoke is None)):
            check_fraction(self.sample_rate, "The sample rate", PLUS_SAMPLE_RATE)
        elif self.sample_rate is not None:
            raise InputError("A sample rate belongs to --method plus or lookup.")
        if (self.frequent and not scheme.phased) or (self.table and not scheme.lookup):
            raise InputError("A frequent set belongs to --method plus, and a table to lookup.")
        keep_threshold(self.epsilon, self.g)

    def _check_shape(self) -> None:
        if self.by_holder or self.spokes:
            if (self.k, self.m, self.g, self.method, self.noise) != (1, 1, 1, "auto", "holder"):
                raise InputError(
                    "Under holder noise k, m and g are 1. Make the protocol with plan."
                )
            return
        if self.k < 2 and self.round != 1:
            raise InputError(f"k must be at least 2, not {self.k}: the interval compares rows.")
        if self.m < 1 or self.m & (self.m - 1):
            raise InputError(f"m must be a power of two, such as 1024, not {self.m}.")
        if not 2 <= self.g <= MAX_SYMBOLS or self.g & (self.g - 1):
            raise InputError(f"g must be a power of two from 2 to 65,536, not {self.g}.")
        if self.round == 1 and (self.k != 1 or not self.g <= self.m <= MOST_CELLS // self.g):
            raise InputError(
                f"Round 1 of lookup has k = 1, and with g = {self.g} an m from {self.g} to "
                f"{MOST_CELLS // self.g}. Leave out -k and -m."
            )
        if self.round == 2 and (self.k * self.g > MAX_SYMBOLS or self.m > 256):
            raise InputError("Round 2 of lookup has k·g up to 2^16, and m up to 256.")
        if not self.scheme.hadamard and not self.round and self.m != 1:
            raise InputError(f"Method {self.method} has m = 1. To choose m, use --method paper.")
        if self.scheme.hadamard and self.g != 2:
            raise InputError(f"Method {self.method} has g = 2. For more symbols, use folded.")
        if self.scheme.phased and self.m < 2:
            raise InputError(f"Method {self.method} needs m of at least 2, such as 1024.")
        check_cells(self.k * self.m * self.g, "Use a smaller k or m.")

    @property
    def scheme(self) -> Scheme:
        return _HOLDER if self.by_holder else SCHEMES[self.method]

    @property
    def by_holder(self) -> bool:
        return self.noise == "holder"

    def for_reports(self) -> "Protocol":
        """Itself, if single rows can report under it."""
        if self.by_holder:
            raise InputError(
                "This protocol has holder noise, which is added to a whole table's counts, so "
                "there is no report for a row or a device. Use sketch, or plan with --noise rows."
            )
        return self

    def checked_spokes(self) -> "Protocol":
        """Itself, if a hub elsewhere can look its spokes up."""
        kinds = [spoke.kind for spoke in self.spokes]
        names = [name for kind in kinds for name in kind.keys]
        if len(set(names)) < len(names):
            raise InputError(
                "Two spokes have a key of one name, and so the same cells, which would inflate the "
                "estimate. Sketch each with a name of its own: --key NAME=COL. To add shards of "
                "one table, use merge."
            )
        if len(kinds) >= MAX_TABLES or sum(bool(kind.measure.bounds) for kind in kinds) > 1:
            raise InputError(f"A hub takes up to {MAX_TABLES - 1} spokes, and one sum among them.")
        return self

    @property
    def rule(self) -> Rule:
        return Rule(self.fold_case, self.match, self.hashed)

    def under(self, rule: Rule) -> "Protocol":
        """The same protocol, with keys matched by `rule`."""
        return replace(self, fold_case=rule.fold_case, match=rule.name, hashed=rule.sha)

    @property
    def phase(self) -> int:
        """1 or 2 for `plus`, else 0."""
        return 0 if not self.scheme.phased else 1 if self.frequent is None else 2

    @property
    def round(self) -> int:
        """1 or 2 for `lookup`, else 0."""
        return 0 if not self.scheme.lookup else 1 if self.table is None else 2

    @property
    def is_second_round(self) -> bool:
        return bool(self.frequent or self.table or self.spokes)

    def terms(self) -> dict[str, Any]:
        """What the parties agreed on. A second round keeps it from the first."""
        names = ("noise", "epsilon", "method", "match", "fold_case", "hashed", "sample_rate")
        seed = (self.frequent or self.table or self).seed
        return {name: getattr(self, name) for name in names} | {"seed": f"{seed:016x}"}

    @property
    def share(self) -> float:
        """The nominal share of a table that reports in this protocol's phase."""
        rate = self.sample_rate if self.phase and self.sample_rate else 1.0
        return 1 - rate if self.phase == 2 else rate

    @cached_property
    def digest(self) -> str:
        """A name for this protocol: SHA-256 of its fields, in hex."""
        numbers = struct.pack(
            ">dIIIQ?Bd",
            self.epsilon,
            self.k,
            self.m,
            self.g,
            self.seed,
            self.fold_case,
            self.scheme.code,
            self.sample_rate or 0.0,
        )
        if not self.rule.is_default:
            numbers += struct.pack(">B?", RULES.index(self.match), self.hashed)
        numbers += b"".join(bytes.fromhex(spoke.digest) for spoke in self.spokes)
        second = self.frequent or self.table
        return hashlib.sha256(numbers + bytes.fromhex(second.digest if second else "")).hexdigest()

    def summary(self) -> dict[str, Any]:
        """The fields as JSON values, without the frequent set or the table's entries."""
        if self.by_holder:
            kept = ("noise", "epsilon", "fold_case", "match", "hashed")
            spokes = [x.kind.summary() | x.figures() | {"digest": x.digest} for x in self.spokes]
            rest = {"seed": f"{self.seed:016x}", "spokes": spokes, "digest": self.digest}
            return {name: getattr(self, name) for name in kept} | rest
        # A protocol of version 1 is described by just the fields that it has.
        others = ("table", "spokes", "noise", *("match", "hashed") * self.rule.is_default)
        names = (x.name for x in fields(self) if x.name not in others)
        summary = {name: getattr(self, name) for name in names}
        if self.round:
            summary |= {"round": self.round, "table": self.table and self.table.summary()}
        return summary | {
            "seed": f"{self.seed:016x}",
            "keep_threshold": keep_threshold(self.epsilon, self.g),
            "frequent": self.frequent.digest if self.frequent else None,
            "digest": self.digest,
        }
