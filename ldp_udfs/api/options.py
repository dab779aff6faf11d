"""The options that the public functions share, checked before any row is read."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

from ldp_udfs.api.saved import ProtocolLike, as_protocol
from ldp_udfs.api.stores import PathLike
from ldp_udfs.core.budget import checked_epsilon
from ldp_udfs.core.errors import InputError, log
from ldp_udfs.core.kind import Measure
from ldp_udfs.core.memory import TO_JOIN, check_memory
from ldp_udfs.core.protocol import (
    PAPER_K,
    PAPER_M,
    PLUS_SAMPLE_RATE,
    PLUS_THRESHOLD,
    Protocol,
    check_fraction,
    check_method,
)
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.methods.candidates import Candidates, Integers
from ldp_udfs.methods.table import Progress, no_progress

CandidateKeys = range | Iterable[object] | PathLike
Texts = str | Sequence[str] | None
Bounds = tuple[float, float]
ENGINES = ("auto", "spark", "local")


def fresh_protocol(
    epsilon: float,
    seed: int,
    method: str | None,
    k: int | None,
    m: int | None,
    fold_case: bool,
    sample_rate: float | None,
) -> Protocol:
    """A protocol with the paper's defaults. Under `auto` its shape is still to be planned."""
    method, k = method or "auto", PAPER_K if k is None else k
    if method == "auto" and m is not None:
        # A wrong m is the more useful thing to hear of.
        Protocol(epsilon, k, m, 2, seed, "paper")
    m = m if m is not None else 1 if method == "auto" else PAPER_M
    if method == "plus" and sample_rate is None:
        sample_rate = PLUS_SAMPLE_RATE
    return Protocol(epsilon, k, m, 2, seed, method, fold_case, sample_rate)


def as_candidates(keys: CandidateKeys, column: str | None, read: ReadOptions | None) -> Candidates:
    if isinstance(keys, range):
        return Integers(keys)
    from ldp_udfs.local.candidates import FileCandidates, ListedCandidates

    if isinstance(keys, str | os.PathLike):
        listed = FileCandidates(os.fspath(keys), column, read or ReadOptions())
        for doubt in listed.doubts:
            log.warning(doubt)
        return listed
    if hasattr(keys, "columns") or not isinstance(keys, Iterable):
        raise InputError("Candidates are a range, a list or Series of keys, or a file's path.")
    return ListedCandidates(list(keys))


@dataclass(frozen=True)
class TableOptions:
    """How tables are read, and where they report."""

    engine: str = "auto"
    seed: int | None = None
    read: ReadOptions = field(default_factory=ReadOptions)
    scratch: PathLike | None = None
    direct: bool = True
    progress: Progress = no_progress

    def __post_init__(self) -> None:
        if self.engine not in ENGINES:
            raise InputError(
                f"Unknown engine {self.engine!r}. Choose one of: {', '.join(ENGINES)}."
            )
        Randomness(self.seed)
        if not isinstance(self.read, ReadOptions):
            raise InputError("read= takes a ReadOptions, such as ReadOptions(delimiter=';').")
        if not callable(self.progress):
            raise InputError("progress= takes a function of a step's name and its finished share.")

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        known = [each.name for each in fields(cls)]
        if unknown := sorted(set(given) - set(known)):
            raise InputError(f"Unknown option {unknown[0]!r}. The options are: {', '.join(known)}.")
        return cls(**given)


@dataclass(frozen=True)
class QuestionOptions(TableOptions):
    """Which rows count, what they add, and whom ε protects. Columns are COL or TABLE.COL."""

    where: Texts = None
    public: Texts = None
    sum: str | None = None
    avg: str | None = None
    bounds: Bounds | Mapping[str, Bounds] | None = None
    user: Texts = None
    max_rows_per_user: int | None = None
    row_id: Texts = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.listed("user")) != (self.max_rows_per_user is not None):
            raise InputError(
                "--user COL and --max-rows-per-user L go together. Choose L without looking at "
                "the data: rows beyond it are not counted, and the noise grows with it."
            )
        if not isinstance(self.sum, str | None) or not isinstance(self.avg, str | None):
            raise InputError("sum= and avg= take the name of one column.")
        if self.max_rows_per_user is not None:
            Measure(unit="", max_rows=self.max_rows_per_user)

    def listed(self, name: str) -> list[str]:
        """An option that takes one text or several."""
        value = getattr(self, name)
        texts = [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
        if not all(isinstance(text, str) for text in texts):
            raise InputError(f"{name}= takes text, or a list of texts.")
        return texts


@dataclass(frozen=True)
class JoinOptions(QuestionOptions):
    """What a whole estimate takes besides."""

    epsilon: float | None = None
    method: str | None = None
    k: int | None = None
    m: int | None = None
    protocol: ProtocolLike | None = None
    ignore_case: bool = False
    confidence: float = 0.95
    exact: bool = False
    bound: bool = False
    sample_rate: float | None = None
    threshold: float | None = None
    candidates: CandidateKeys | None = None
    column: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_fraction(self.confidence, "The confidence", 0.95)
        if self.column is not None and self.candidates is None:
            raise InputError("--column names a column of --candidates. To join, use --on.")
        if self.threshold is not None:
            check_fraction(self.threshold, "The threshold", PLUS_THRESHOLD)
        if self.method is not None:
            check_method(self.method)
        if self.epsilon is not None:
            object.__setattr__(self, "epsilon", checked_epsilon(self.epsilon))
        elif self.protocol is None:
            raise InputError("Say how much privacy to spend, such as --epsilon 4 (epsilon=4).")

    def template(self) -> Protocol:
        """The given protocol, or a fresh one. Under `auto` the pilot will still set its shape."""
        if self.protocol is not None:
            protocol = self._agreeing(as_protocol(self.protocol))
        else:
            assert self.epsilon is not None
            shape = self.method, self.k, self.m, self.ignore_case, self.sample_rate
            protocol = fresh_protocol(self.epsilon, Randomness(self.seed).word("protocol"), *shape)
        if protocol.phase == 2:
            raise InputError("This is phase 2's protocol. A whole run starts from phase 1's.")
        if not protocol.phase and (self.threshold is not None or self.candidates is not None):
            raise InputError("--threshold, --candidates and --range belong to --method plus.")
        groups = 2 if protocol.phase or self.sum or self.avg else 1
        check_memory(TO_JOIN * 2 * groups * protocol.k * protocol.m * protocol.g)
        return protocol

    def _agreeing(self, protocol: Protocol) -> Protocol:
        asked = {"method": self.method, "k": self.k, "m": self.m, "sample_rate": self.sample_rate}
        for name, value in (asked | {"fold_case": self.ignore_case or None}).items():
            if value is not None and value != getattr(protocol, name):
                raise InputError(
                    f"The protocol has {name} = {getattr(protocol, name)}, not {value}. Leave the "
                    "option out, or plan another protocol."
                )
        return protocol
