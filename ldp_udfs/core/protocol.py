"""The public parameters that all parties share."""

import hashlib
import numbers
import struct
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from ldp_udfs.core.budget import checked_epsilon, keep_threshold
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.frequent_set import FrequentSet

METHODS = ("auto", "paper", "plus")
MAX_CELLS = 2**27
MAX_SYMBOLS = 2**16
PAPER_K, PAPER_M = 18, 1024
PLUS_SAMPLE_RATE, PLUS_THRESHOLD = 0.1, 0.001


def is_whole(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_method(method: object) -> None:
    if method not in METHODS:
        raise InputError(f"Unknown method {method!r}. Choose one of: {', '.join(METHODS)}.")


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

    `k` hash rows, `m` Hadamard columns and `g` symbols give the sketch its shape, and `seed`
    chooses the hash functions. `epsilon` is a ceiling for each table. A `plus` protocol has
    phase 1's `sample_rate`, and in phase 2 the `frequent` set.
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

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", checked_epsilon(self.epsilon))
        check_method(self.method)
        for name in ("k", "m", "g", "seed"):
            if not is_whole(value := getattr(self, name)):
                raise InputError(f"{name} must be a whole number, not {value!r}.")
            object.__setattr__(self, name, int(value))
        self._check_shape()
        if not 0 <= self.seed < 2**64:
            raise InputError("The hash seed must lie between 0 and 2^64 − 1.")
        if not isinstance(self.fold_case, bool):
            raise InputError("fold_case must be true or false.")
        if self.method == "plus":
            check_fraction(self.sample_rate, "The sample rate", PLUS_SAMPLE_RATE)
        elif self.sample_rate is not None or self.frequent is not None:
            raise InputError("A sample rate and a frequent set belong to --method plus alone.")
        keep_threshold(self.epsilon, self.g)

    def _check_shape(self) -> None:
        if self.k < 2:
            raise InputError(f"k must be at least 2, not {self.k}: the interval compares rows.")
        if self.m < 1 or self.m & (self.m - 1):
            raise InputError(f"m must be a power of two, such as 1024, not {self.m}.")
        if not 2 <= self.g <= MAX_SYMBOLS or self.g & (self.g - 1):
            raise InputError(f"g must be a power of two from 2 to 65,536, not {self.g}.")
        if self.method == "auto" and self.m != 1:
            raise InputError("Method auto has m = 1. To choose m, use --method paper.")
        if self.method != "auto" and self.g != 2:
            raise InputError(f"Method {self.method} has g = 2. For more symbols, use auto.")
        if self.method == "plus" and self.m < 2:
            raise InputError("Method plus needs m of at least 2, such as 1024.")
        check_cells(self.k * self.m * self.g, "Use a smaller k or m.")

    @property
    def phase(self) -> int:
        """1 or 2 for `plus`, else 0."""
        return 0 if self.method != "plus" else 1 if self.frequent is None else 2

    @property
    def share(self) -> float:
        """The nominal share of a table that reports in this protocol's phase."""
        rate = self.sample_rate or 1.0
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
            METHODS.index(self.method),
            self.sample_rate or 0.0,
        )
        frequent = bytes.fromhex(self.frequent.digest) if self.frequent else b""
        return hashlib.sha256(numbers + frequent).hexdigest()

    def summary(self) -> dict[str, Any]:
        """The fields as JSON values, without the frequent set itself."""
        summary = {field.name: getattr(self, field.name) for field in fields(self)}
        return summary | {
            "seed": f"{self.seed:016x}",
            "keep_threshold": keep_threshold(self.epsilon, self.g),
            "frequent": self.frequent.digest if self.frequent else None,
            "digest": self.digest,
        }
