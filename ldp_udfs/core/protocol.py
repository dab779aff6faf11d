"""The public parameters that all parties share."""

import hashlib
import numbers
import struct
import typing
from collections.abc import Collection
from dataclasses import asdict, astuple, dataclass, fields, replace
from functools import cached_property
from typing import Any

from ldp_udfs.core.epsilon import checked_epsilon, keep_threshold
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.frequent_set import FrequentSet
from ldp_udfs.core.measure import Side, is_whole
from ldp_udfs.core.prefixes import max_length_of
from ldp_udfs.core.published import Published
from ldp_udfs.core.rules import RULES, Match, Rule
from ldp_udfs.core.shuffling import Central
from ldp_udfs.core.stages import STAGES, HolderStage, PublicLookup, Stage

# Each kind of noise, and who must be trusted under it.
TRUSTED = {
    "rows": "only the device or the engine that randomises each row",
    "holder": "each table's holder, who sees that table exactly",
}


MAX_CELLS = 2**27
PAPER_K, PAPER_M = 18, 1024
PLUS_SAMPLE_RATE, PLUS_THRESHOLD = 0.1, 0.001
PROBE_RATE = 0.05
WIDTHS = tuple(1 << bits for bits in range(8, 23))  # of a holder's sketch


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


class Spoke(typing.Protocol):
    """What a protocol knows of the holder sketches that it carries to a hub."""

    @property
    def digest(self) -> str: ...

    @property
    def side(self) -> Side: ...

    def summary(self) -> dict[str, Any]: ...


def _fields_of(rule: Rule) -> dict[str, Any]:
    same = {name: getattr(rule, name) for name in ("fold_case", "match", "region", "unicode")}
    return same | {"hashed": rule.sha}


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
        method: How a report is made: "folded", "lookup", "paper", "plus" or "discovery". "auto"
            chooses the first, except under holder noise, where one protocol serves every method.
        fold_case: Whether keys match whatever their case.
        sample_rate: Under "plus", the share of the rows that report in phase 1. Under "lookup",
            the share of a hub's rows that report for the interval alone.
        frequent: In phase 2 of "plus", the frequent keys.
        table: In round 2 of "lookup", the table that the spoke published.
        match: How keys are cleaned: a rule, or a dict from the names of columns or keys to rules.
        hashed: Whether a party may give its keys as SHA-256 digests.
        noise: "rows", where each row is randomised, or "holder", where each table's holder adds
            noise to its exact counts. Then k, m and g are 1, and each sketch has its own width.
        spokes: Under holder noise, the sketches that a hub is to look up.
        region: The country of phones that name none.
        unicode: False for the rules of format versions 1 and 2, which fold A to Z alone.
        width: In a protocol for reach, the cells of every sketch.
        central: The guarantee against a sketch's reader, and the fewest reports that give it.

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
    match: Match = "exact"
    hashed: bool = False
    noise: str = "rows"
    spokes: tuple[Spoke, ...] = ()
    region: str | None = None
    unicode: bool = True
    width: int | None = None
    central: Central | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", checked_epsilon(self.epsilon))
        check_noise(self.noise)
        if not self.by_holder and self.method == "auto":
            object.__setattr__(self, "method", "folded")
        check_method(self.method, ["auto"] if self.by_holder else STAGES)
        for name in ("k", "m", "g", "seed"):
            if not is_whole(value := getattr(self, name)):
                raise InputError(f"{name} must be a whole number, not {value!r}.")
            object.__setattr__(self, name, int(value))
        stage = self.stage
        if (self.frequent and not stage.phase) or (self.table and not stage.round):
            raise InputError("A frequent set belongs to --method plus, and a table to lookup.")
        if self.spokes and not self.by_holder:
            raise InputError("Spokes belong to holder noise. Make the protocol with refine.")
        stage.check_shape(self.k, self.m, self.g)
        check_cells(self.k * self.m * self.g, "Use a smaller k or m.")
        if not 0 <= self.seed < 2**64:
            raise InputError("The hash seed must lie between 0 and 2^64 − 1.")
        for name, value in _fields_of(self.rule).items():
            object.__setattr__(self, name, value)
        if self.width is not None and not (self.by_holder and self.width in WIDTHS):
            raise InputError("A width belongs to holder noise. Make it with plan --for reach.")
        if self.max_length and (self.hashed or self.match not in ("exact", "text")):
            raise InputError(
                "Discovery reads text as it is, or with --match text. Use one of those."
            )
        if self.central and (self.by_holder or self.phase):
            raise InputError("A central ε is planned under row noise, with any method but plus.")
        if stage.has_sample_rate:
            check_fraction(self.sample_rate, "The sample rate", PLUS_SAMPLE_RATE)
        elif self.sample_rate is not None:
            raise InputError("A sample rate belongs to --method plus or lookup.")
        keep_threshold(self.epsilon, self.g)

    @cached_property
    def stage(self) -> Stage:
        if self.by_holder:
            return HolderStage()
        if self.table and self.table.spoke is None:
            return PublicLookup()
        return STAGES[self.method][-1 if self.is_second_round else 0]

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

    @cached_property
    def rule(self) -> Rule:
        others = {name: getattr(self, name) for name in ("fold_case", "unicode", "region")}
        return Rule.of(self.match, sha=self.hashed, **others)

    def added_fields(self) -> dict[str, Any]:
        """Those of format version 3, if it needs any."""
        central = self.central and asdict(self.central)
        own = {"width": self.width, "max_length": self.max_length, "central": central}
        return self.rule.stored() | {name: value for name, value in own.items() if value}

    @property
    def max_length(self) -> int | None:
        """Under discovery, the bytes of the longest text that is told from all others."""
        return max_length_of(self.k) if self.method == "discovery" else None

    def under(self, rule: Rule) -> "Protocol":
        """The same protocol, with keys matched by `rule`."""
        return replace(self, **_fields_of(rule))

    @property
    def phase(self) -> int:
        """1 or 2 for `plus`, else 0."""
        return self.stage.phase

    @property
    def round(self) -> int:
        """1 or 2 for `lookup`, else 0."""
        return self.stage.round

    @property
    def is_second_round(self) -> bool:
        return bool(self.frequent or self.table or self.spokes)

    def terms(self) -> dict[str, Any]:
        """What the parties agreed on. A second round keeps it from the first."""
        names = ["noise", "epsilon", "method", "match", "fold_case", "hashed", "sample_rate"]
        names += ["unicode", "region", "width", "central"]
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
            self.stage.code,
            self.sample_rate or 0.0,
        )
        if not self.rule.is_default:
            numbers += struct.pack(">B?", RULES.index(self.rule.name), self.hashed)
        if self.rule.stored():
            texts = [self.region or "", *(text for pair in self.rule.columns for text in pair)]
            numbers += hashlib.sha256("\0".join(texts).encode("utf-8", "surrogatepass")).digest()
        numbers += struct.pack(">I", self.width) if self.width else b""
        numbers += struct.pack(">ddQ", *astuple(self.central)) if self.central else b""
        numbers += b"".join(bytes.fromhex(spoke.digest) for spoke in self.spokes)
        second = self.frequent or self.table
        return hashlib.sha256(numbers + bytes.fromhex(second.digest if second else "")).hexdigest()

    def summary(self) -> dict[str, Any]:
        """The fields as JSON values, without the frequent set or the table's entries."""
        added = self.added_fields()
        if self.rule.columns:
            added["match"] = list(map(list, self.rule.columns))
        if self.by_holder:
            kept = ("noise", "epsilon", "fold_case", "match", "hashed")
            spokes = [spoke.summary() for spoke in self.spokes]
            rest = {"seed": f"{self.seed:016x}", "spokes": spokes, "digest": self.digest}
            return {name: getattr(self, name) for name in kept} | added | rest
        # A protocol of version 1 is described by just the fields that it has.
        others = ["table", "spokes", "noise", "region", "unicode", "width", "central"]
        others += ["match", "hashed"] if self.rule.is_default else []
        names = (x.name for x in fields(self) if x.name not in others)
        summary = {name: getattr(self, name) for name in names} | added
        if self.round:
            summary |= {"round": self.round, "table": self.table and self.table.summary()}
        return summary | {
            "seed": f"{self.seed:016x}",
            "keep_threshold": keep_threshold(self.epsilon, self.g),
            "frequent": self.frequent.digest if self.frequent else None,
            "digest": self.digest,
        }
