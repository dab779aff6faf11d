"""What a sketch is. Sketches of unlike kinds give wrong numbers when they meet."""

import hashlib
import math
import struct
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ldp_udfs.core.budget import checked_epsilon, keep_threshold
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.protocol import Protocol, check_cells, is_whole

DEFAULT_KEY = "key"
_MOST_BOUND = 1e100  # variances hold its square, which must fit a float
CENSUS_SHARE = 0.25  # reports that say whether they are blank, for each that holds a key
MEASURES = ("count", "sum", "avg")


@dataclass(frozen=True)
class Measure:
    """What a table adds to each joined row, and whom its ε protects.

    With a `unit`, one report stands for up to `max_rows` rows of one person.
    """

    name: str = "count"
    bounds: tuple[float, float] | None = None
    unit: str | None = None
    max_rows: int = 1

    def __post_init__(self) -> None:
        if self.name not in MEASURES:
            raise InputError(f"Unknown measure {self.name!r}. A newer ldp-udfs may know it.")
        if (self.name == "count") != (self.bounds is None):
            raise InputError("SUM and AVG need public bounds, and only they: --bounds COL=LO:HI.")
        if self.bounds is not None:
            try:
                low, high = map(float, self.bounds)
            except OverflowError:
                low, high = -math.inf, math.inf
            if not (low < high and math.isfinite(high - low)):
                raise InputError(f"Bounds must be finite, with LO below HI, not {low:g}:{high:g}.")
            if max(-low, high) > _MOST_BOUND or high - low < 1 / _MOST_BOUND:
                raise InputError(
                    f"Bounds must lie within ±1e100 and be at least 1e-100 apart, not {low:g}:"
                    f"{high:g}. The noise grows with them, so give the range that the values have."
                )
            object.__setattr__(self, "bounds", (low + 0.0, high + 0.0))
        if not is_whole(self.max_rows) or not 1 <= self.max_rows < 2**31:
            raise InputError("--max-rows-per-user must be a whole number of at least 1.")
        object.__setattr__(self, "max_rows", int(self.max_rows))
        if self.unit is None and self.max_rows != 1:
            raise InputError(
                "--max-rows-per-user needs --user COL, the column that names a person."
            )

    @property
    def needs_count(self) -> bool:
        """Whether half of the rows must report a count beside the sum."""
        return self.name == "avg" or (self.bounds is not None and self.bounds[0] != 0)

    @property
    def load(self) -> int:
        """How many times the noise of a plain count each report carries."""
        return (2 if self.needs_count else 1) * self.max_rows**2


@dataclass(frozen=True)
class Kind:
    """A protocol, and how one table reports under it.

    `epsilon` is what the table really spends, at most the protocol's. `keys` are the join keys'
    names in byte order. `sample_rate` is the nominal share of the table that reports. With
    `census`, which only a pilot has, some of the rows report just whether they are blank.
    """

    protocol: Protocol
    epsilon: float
    keys: tuple[str, ...] = (DEFAULT_KEY,)
    measure: Measure = Measure()
    sample_rate: float = 1.0
    census: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", checked_epsilon(self.epsilon))
        protocol = self.protocol
        if self.epsilon > protocol.epsilon:
            raise InputError(
                f"ε = {self.epsilon:g} is above the protocol's ceiling of {protocol.epsilon:g}. "
                "Use a smaller ε, or plan a new protocol."
            )
        named = all(isinstance(name, str) and name.isprintable() and name for name in self.keys)
        if not self.keys or not named or len(set(self.keys)) < len(self.keys):
            raise InputError("Each join key needs a name of its own: --key NAME=COL.")
        object.__setattr__(self, "keys", tuple(sorted(self.keys, key=str.encode)))
        if not 0 < self.sample_rate <= 1:
            raise InputError("A sketch's sample rate must be above 0 and at most 1.")
        if protocol.method == "plus" and (len(self.keys) > 1 or self.measure.name != "count"):
            raise InputError("Method plus counts joins of two tables. Use --method auto.")
        if protocol.frequent and self.keys != (protocol.frequent.key,):
            raise InputError(f"Phase 1 named its key {protocol.frequent.key!r}. Use that name.")
        if protocol.method == "paper" and len(self.keys) > 2:
            raise InputError(
                "Method paper serves chains and cycles, with at most two join keys a table. "
                "Use --method auto."
            )
        check_cells(self.cells, "Use a smaller k or m, or --method auto.")
        keep_threshold(self.epsilon, protocol.g)

    @property
    def groups(self) -> int:
        """2 where a coin decides what each client reports: mode L or H, or sum or count."""
        return 2 if self.protocol.phase == 2 or self.measure.needs_count else 1

    @property
    def shape(self) -> tuple[int, int, int]:
        """The ranges of j, l and y. A second group, or a census, takes the rows from k on."""
        protocol = self.protocol
        extra = int(protocol.k * CENSUS_SHARE) if self.census else 0
        return self.groups * protocol.k + extra, protocol.m ** len(self.keys), protocol.g

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def keep_threshold(self) -> int:
        return keep_threshold(self.epsilon, self.protocol.g)

    @property
    def c(self) -> float:
        """The paper's c_ε, from the threshold that clients really used."""
        return 2**32 / self.keep_threshold

    @cached_property
    def digest(self) -> str:
        """A name for all that gives a report its meaning: SHA-256, in hex."""
        measure = self.measure
        numbers = struct.pack(
            ">IBddI",
            self.keep_threshold,
            MEASURES.index(measure.name),
            *(measure.bounds or (0.0, 0.0)),
            measure.max_rows if measure.unit is not None else 0,
        )
        names = "\0".join(self.keys).encode()
        return hashlib.sha256(bytes.fromhex(self.protocol.digest) + numbers + names).hexdigest()

    def summary(self) -> dict[str, Any]:
        """All but the protocol, as JSON values."""
        protocol, measure = self.protocol, self.measure
        return {
            "keys": list(self.keys),
            "epsilon": self.epsilon,
            "keep_threshold": self.keep_threshold,
            "measure": measure.name,
            "bounds": list(measure.bounds) if measure.bounds else None,
            "unit": measure.unit,
            "max_rows_per_user": measure.max_rows,
            "phase": protocol.phase,
            "mode": "L+H" if protocol.phase == 2 else None,
            "frequent_digest": protocol.frequent.digest if protocol.frequent else None,
            "sample_rate": self.sample_rate,
        }
