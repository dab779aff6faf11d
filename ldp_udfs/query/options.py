"""The options that the public functions share, checked before any row is read."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

from ldp_udfs.core.epsilon import checked_epsilon
from ldp_udfs.core.errors import InputError, log
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.planner import Plan
from ldp_udfs.core.protocol import (
    PLUS_THRESHOLD,
    Protocol,
    check_fraction,
    check_method,
    check_noise,
)
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.core.rules import Match, Rule
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.methods.base import Candidates, MethodOptions
from ldp_udfs.methods.frequent import KeyRange
from ldp_udfs.methods.registry import METHODS
from ldp_udfs.methods.roles import Progress, no_progress
from ldp_udfs.storage.paths import PathLike

Key = str | Sequence[str] | Mapping[str, str | Sequence[str]]
On = str | tuple[str, str] | Sequence[str | tuple[str, str]]
ProtocolLike = Protocol | Plan | PathLike
CandidateKeys = range | Iterable[object] | PathLike
Texts = str | Sequence[str] | None
Bounds = tuple[float, float] | Mapping[str, tuple[float, float]]
GroupLists = Mapping[str, Iterable[object] | PathLike] | PathLike | Any  # or a pandas DataFrame
LEDGER_VARIABLE = "LDPJOIN_LEDGER"
ENGINES = ("auto", "spark", "local")


def warn_idle(reason: str, **given: object) -> None:
    """Say that the options that were `given` do nothing."""
    for name in (name for name, value in given.items() if value):
        flag = "no-direct" if name == "direct" else name.replace("_", "-")
        spelled = "Flags for reading (read=) have" if name == "read" else f"--{flag} ({name}=) has"
        log.warning(f"{spelled} no effect {reason}.")


def warn_of_no_file(column: str | None, read: ReadOptions | None) -> None:
    flags = read not in (None, ReadOptions())
    warn_idle("without a file of candidates", column=column is not None, read=flags)


def as_candidates(keys: CandidateKeys, column: str | None, read: ReadOptions | None) -> Candidates:
    if not isinstance(keys, str | os.PathLike):
        warn_of_no_file(column, read)
    if isinstance(keys, range):
        return KeyRange(keys)
    from ldp_udfs.query.candidates import FileCandidates, ListedCandidates

    if isinstance(keys, str | os.PathLike):
        listed = FileCandidates(os.fspath(keys), column, read or ReadOptions())
        for warning in listed.warnings:
            log.warning(warning)
        return listed
    if hasattr(keys, "columns") or not isinstance(keys, Iterable):
        raise InputError("Candidates are a range, a list or Series of keys, or a file's path.")
    return ListedCandidates(list(keys))


@dataclass(frozen=True)
class Options:
    """The keywords of a call. The public functions say what each means, and which they take."""

    # How rows report.
    epsilon: float | None = None
    protocol: ProtocolLike | None = None
    agreed: ProtocolLike | None = None
    method: str | None = None
    noise: str | None = None
    k: int | None = None
    m: int | None = None
    ignore_case: bool = False
    match: Match | None = None
    region: str | None = None
    hashed: Texts | bool = None
    sample_rate: float | None = None
    threshold: float | None = None
    candidates: CandidateKeys | None = None
    column: str | None = None
    # Which rows count, what they add, and whom ε protects.
    where: Texts = None
    public: Texts = None
    public_tables: Texts = None
    sum: str | None = None
    avg: str | None = None
    distinct: bool = False
    by: Texts = None
    groups: GroupLists | None = None
    bounds: Bounds | None = None
    user: Texts = None
    max_rows_per_user: int | None = None
    disjoint: bool = False
    # How tables are read, and where they report.
    engine: str = "auto"
    seed: int | None = None
    read: ReadOptions = field(default_factory=ReadOptions)
    row_id: Texts = None
    scratch: PathLike | None = None
    direct: bool = True
    progress: Progress = no_progress
    # Who pays. The tables of a `query` have names of their own.
    ledger: PathLike | None = None
    accounts: Mapping[str, PathLike] | None = None
    account: PathLike | None = None
    query: str | None = None
    purpose: str | None = None
    # What comes out.
    confidence: float = 0.95
    exact: bool = False
    bound: bool = False
    state: PathLike | None = None
    out: PathLike | None = None
    overwrite: bool = False

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """From a public function's `locals()`. None stands for the default, where that is None."""
        given = {x.name: arguments[x.name] for x in fields(cls) if x.name in arguments}
        optional = ("read", "progress")
        return cls(
            **{name: x for name, x in given.items() if x is not None or name not in optional}
        )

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
        if not isinstance(self.purpose, str | None):
            raise InputError('purpose= takes text, such as "Weekly sales report".')
        self._check_question()
        self.rule()
        check_fraction(self.confidence, "The confidence", 0.95)
        if self.column is not None and self.candidates is None:
            raise InputError("--column names a column of --candidates. To join, use --on.")
        if self.threshold is not None:
            check_fraction(self.threshold, "The threshold", PLUS_THRESHOLD)
        if self.method is not None:
            check_method(self.method, METHODS)
        if self.noise is not None:
            check_noise(self.noise)
        if self.epsilon is not None:
            object.__setattr__(self, "epsilon", checked_epsilon(self.epsilon))

    def _check_question(self) -> None:
        if self.max_rows_per_user is not None and not self.listed("user"):
            raise InputError(
                "--max-rows-per-user needs --user COL, the column that names a person."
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

    @property
    def kept_ledger(self) -> PathLike | None:
        return (os.environ.get(LEDGER_VARIABLE) or None) if self.ledger is None else self.ledger

    def hashed_tables(self) -> list[str]:
        """`sketch` has one table, so its option is a switch."""
        return (
            (["table"] if self.hashed else [])
            if isinstance(self.hashed, bool)
            else self.listed("hashed")
        )

    def rule(self) -> Rule:
        """That of a new protocol."""
        region = self.region if self.protocol is None else None
        sha = bool(self.hashed_tables())
        return Rule.of(self.match, fold_case=self.ignore_case, sha=sha, region=region)

    @property
    def read_lists(self) -> ReadOptions:
        """For files of groups or candidates. The other options describe the tables alone."""
        return ReadOptions(null_values=self.read.null_values)

    def for_method(self) -> MethodOptions:
        keys = self.candidates
        read = self.read_lists if isinstance(keys, str | os.PathLike) else None
        candidates = None if keys is None else as_candidates(keys, self.column, read)
        shape, fixed = (self.k, self.m, self.sample_rate), self.protocol is not None
        return MethodOptions(
            *shape, fixed, self.bound, self.threshold, candidates, confidence=self.confidence
        )
