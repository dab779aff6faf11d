"""The options that the public functions share, checked before any row is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from ldp_udfs.api.saved import as_protocol
from ldp_udfs.api.stores import PathLike
from ldp_udfs.core.budget import checked_epsilon
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.protocol import (
    PAPER_K,
    PAPER_M,
    Protocol,
    check_fraction,
    check_method,
)
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.methods.table import Progress, no_progress

ENGINES = ("auto", "spark", "local")


def fresh_protocol(
    epsilon: float, seed: int, method: str | None, k: int | None, m: int | None, fold_case: bool
) -> Protocol:
    """A protocol with the paper's defaults. Under `auto` its shape is still to be planned."""
    method, k = method or "auto", PAPER_K if k is None else k
    if method == "auto" and m is not None:
        # A wrong m is the more useful thing to hear of.
        Protocol(epsilon, k, m, 2, seed, "paper")
    m = m if m is not None else 1 if method == "auto" else PAPER_M
    return Protocol(epsilon, k, m, 2, seed, method, fold_case)


@dataclass(frozen=True)
class TableOptions:
    """How tables are read, and where they report."""

    engine: str = "auto"
    seed: int | None = None
    read: ReadOptions = field(default_factory=ReadOptions)
    row_id: str | None = None
    scratch: PathLike | None = None
    direct: bool = True
    progress: Progress = no_progress

    def __post_init__(self) -> None:
        if self.engine not in ENGINES:
            raise InputError(
                f"Unknown engine {self.engine!r}. Choose one of: {', '.join(ENGINES)}."
            )
        Randomness(self.seed)

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        known = [each.name for each in fields(cls)]
        if unknown := sorted(set(given) - set(known)):
            raise InputError(f"Unknown option {unknown[0]!r}. The options are: {', '.join(known)}.")
        return cls(**given)


@dataclass(frozen=True)
class JoinOptions(TableOptions):
    """What a whole estimate takes besides."""

    epsilon: float | None = None
    method: str | None = None
    k: int | None = None
    m: int | None = None
    protocol: Protocol | PathLike | None = None
    ignore_case: bool = False
    confidence: float = 0.95
    exact: bool = False
    bound: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_fraction(self.confidence, "The confidence", 0.95)
        if self.method is not None:
            check_method(self.method)
        if self.epsilon is not None:
            checked_epsilon(self.epsilon)
        elif self.protocol is None:
            raise InputError("Say how much privacy to spend, such as --epsilon 4 (epsilon=4).")

    def template(self) -> Protocol:
        """The given protocol, or a fresh one. Under `auto` the pilot will still set its shape."""
        if self.protocol is not None:
            return self._agreeing(as_protocol(self.protocol))
        assert self.epsilon is not None
        seed = Randomness(self.seed).word("protocol")
        return fresh_protocol(self.epsilon, seed, self.method, self.k, self.m, self.ignore_case)

    def _agreeing(self, protocol: Protocol) -> Protocol:
        asked = {"method": self.method, "k": self.k, "m": self.m}
        for name, value in (asked | {"fold_case": self.ignore_case or None}).items():
            if value is not None and value != getattr(protocol, name):
                raise InputError(
                    f"The protocol has {name} = {getattr(protocol, name)}, not {value}. Leave the "
                    "option out, or plan another protocol."
                )
        return protocol
