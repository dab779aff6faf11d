"""What a table adds to each joined row, and whom its ε protects."""

import math
import numbers
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.loads import Cut
from ldp_udfs.core.shuffling import Central

MEASURES = ("count", "sum", "avg")
MOST_BOUND = 1e100  # variances hold its square, which must fit a float


def is_whole(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


@dataclass(frozen=True)
class Measure:
    """With a `unit`, a person counts for at most `max_rows` rows of the greatest weight and value.

    With `distinct`, each key counts once, and is the unit. Public tables multiply a row by at most
    `weight`, and the summed column is `borrowed` if it is theirs. No file holds those two.
    A holder spends so many `tenths` of ε on the histogram of loads.
    """

    name: str = "count"
    bounds: tuple[float, float] | None = None
    unit: str | None = None
    max_rows: int = 1
    weight: float = 1.0
    borrowed: bool = False
    distinct: bool = False
    tenths: int = 0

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
            if max(-low, high) > MOST_BOUND or high - low < 1 / MOST_BOUND:
                raise InputError(
                    f"Bounds must lie within ±1e100 and be at least 1e-100 apart, not {low:g}:"
                    f"{high:g}. The noise grows with them, so give the range that the values have."
                )
            object.__setattr__(self, "bounds", (low + 0.0, high + 0.0))
        if not is_whole(self.max_rows) or not 1 <= self.max_rows < 2**31:
            raise InputError("--max-rows-per-user must be a whole number of at least 1.")
        object.__setattr__(self, "max_rows", int(self.max_rows))
        if self.unit is None and not self.distinct and self.max_rows != 1:
            raise InputError(
                "--max-rows-per-user needs --user COL, the column that names a person."
            )

    @property
    def needs_count(self) -> bool:
        """Whether half of the rows must report a count beside the sum."""
        return self.name == "avg" or (self.bounds is not None and self.bounds[0] != 0)

    @property
    def reach(self) -> float:
        """The most rows that one report stands for."""
        return self.max_rows * self.weight

    @property
    def load(self) -> float:
        """How many times the noise of a plain count each report carries, in a folded sketch."""
        return (2 if self.needs_count else 1) * self.reach**2

    @property
    def lanes(self) -> int:
        """The totals that a lookup keeps apart: two for an average, or a sum with both signs."""
        low, high = self.bounds or (0, 1)
        return 2 if self.name == "avg" or low < 0 < high else 1

    @property
    def extreme(self) -> float:
        """Of a sum, the bound that is farther from 0. Otherwise 1."""
        return max(self.bounds, key=abs) if self.bounds and self.name == "sum" else 1.0

    @property
    def cap(self) -> float:
        """The greatest load of one unit."""
        return self.reach * abs(self.extreme)

    @property
    def is_signed(self) -> bool:
        """Whether it is a sum that may be negative."""
        return self.name == "sum" and self.bounds is not None and self.bounds[0] < 0

    @property
    def averaged(self) -> tuple[float, float] | None:
        """The bounds of an average."""
        return self.bounds if self.name == "avg" else None

    def clamped(self, values: Floats) -> Floats:
        """Within the bounds. NULL becomes the lower one, though its row sends a blank anyway."""
        assert self.bounds is not None
        return np.fmin(np.fmax(values, self.bounds[0]), self.bounds[1])

    def places(self, values: Floats) -> Floats:
        """Where each value lies between the bounds, from 0 to 1."""
        assert self.bounds is not None
        low, high = self.bounds
        return (self.clamped(values) - low) / (high - low)

    def shares(self, values: Floats | None) -> Floats | None:
        """Of a sum, each value as a share of `extreme`, from −1 to 1."""
        return None if values is None or self.name != "sum" else self.clamped(values) / self.extreme

    def packed(self) -> bytes:
        """Its part in a digest."""
        slots = self.max_rows if self.unit is not None else 0
        ends = self.bounds or (0.0, 0.0)
        flags = b"\1" if self.distinct else b""
        flags += bytes([2, self.tenths]) if self.tenths else b""
        return struct.pack(">BddI", MEASURES.index(self.name), *ends, slots) + flags

    def summary(self) -> dict[str, Any]:
        return {
            "measure": self.name,
            "bounds": list(self.bounds) if self.bounds else None,
            "unit": self.unit,
            "max_rows_per_user": self.max_rows,
        }


@dataclass(frozen=True)
class Side:
    """What a result says of one private table."""

    rows: int
    epsilon: float
    measure: Measure
    private: bool
    cut: Cut | None = None
    periods: tuple[str, ...] = ()
    central: Central | None = None


def joint_measure(measures: Iterable[Measure]) -> Measure:
    """That of a join: a count, one table's average, or the sum of its tables' values' product."""
    summed = [measure for measure in measures if measure.bounds]
    if len(summed) < 2:
        return summed[0] if summed else Measure()
    if any(measure.averaged for measure in summed):
        raise InputError(
            "An average meets only counts. For the sum of a product, sketch both with --sum."
        )
    ends = [math.prod(corner) for corner in product(*(x.bounds or () for x in summed))]
    bounds = max(min(ends), -MOST_BOUND), min(max(ends), MOST_BOUND)
    return Measure("sum", bounds, borrowed=all(measure.borrowed for measure in summed))
