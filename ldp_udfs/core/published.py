"""What the spoke of a lookup publishes. Its hubs trust none of it."""

import hashlib
import struct
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.measure import Side, is_whole

MOST_CELLS, MOST_LEVELS, TOP = 2**20, 64, 2**15 - 1
_MOST_SCALE = 1e130  # so that no product with a bound and a row count overflows


@dataclass(frozen=True)
class Scale:
    """How to read one table of entries. It has no part in any report.

    An entry counts in units of `step`. `error` is at least its standard error, and `jump` is how
    far one of the spoke's rows can move it.
    """

    step: float
    error: float
    jump: float


@dataclass(frozen=True, repr=False)
class Published:
    """A 16-bit entry for each cell, and the levels to which a hub's rows round what they find.

    An average has two tables: its sums, and its counts. `source` is the digest of the spoke's
    sketch, `reports` the fewest that a table rests on, and `key` the join key's name. No file holds
    a table with no spoke.
    """

    seed: int
    entries: bytes
    levels: tuple[int, ...]
    scales: tuple[Scale, ...]
    spoke: Side | None = None
    reports: int = 1
    source: str = "0" * 64
    key: str = "key"

    def __post_init__(self) -> None:
        if flaw := self._flaw():
            raise InputError(f"The published table is malformed: {flaw}. Ask for a new one.")

    def _flaw(self) -> str | None:
        levels, averages = self.levels, self.spoke and self.spoke.measure.name == "avg"
        if len(self.scales) != (2 if averages else 1):
            return "it must have one scale, or two for an average"
        if not all(0 <= x <= _MOST_SCALE for scale in self.scales for x in astuple(scale)):
            return "a scale is negative, too large or not a number"
        cells, rest = divmod(len(self.entries), 2 * len(self.scales))
        if rest or not 1 <= cells <= MOST_CELLS or cells & (cells - 1):
            return "its cells must number a power of two, up to 2^20"
        if not 2 <= len(levels) <= MOST_LEVELS or not all(map(is_whole, levels)):
            return f"its levels must be 2 to {MOST_LEVELS} whole numbers"
        if list(levels) != sorted(set(levels)) or not -TOP - 1 <= levels[0] < levels[-1] <= TOP:
            return "its levels must rise, and fit 16 bits"
        if levels[0] > self.tables.min(initial=0) or levels[-1] < self.tables.max(initial=0):
            return "its levels must span 0 and every entry"
        if not 0 <= self.seed < 2**64 or len(bytes.fromhex(self.source)) != 32:
            return "its seed or its source has the wrong length"
        if not self.key.isprintable() or (self.spoke and self.reports > self.spoke.rows):
            return "its key needs a name, and its spoke a row for each report"
        return None

    def __repr__(self) -> str:
        return f"Published({self.digest[:16]})"

    @property
    def tables(self) -> NDArray[np.int16]:
        """[table, cell]"""
        return np.frombuffer(self.entries, "<i2").reshape(len(self.scales), -1)

    @property
    def cells(self) -> int:
        return int(self.tables.shape[1])

    @cached_property
    def digest(self) -> str:
        scales = [x for scale in self.scales for x in astuple(scale)]
        parts = [
            struct.pack(">QIII", self.seed, self.cells, len(self.scales), len(self.levels)),
            struct.pack(f">{len(self.levels)}h{len(scales)}d", *self.levels, *scales),
            self.entries,
            bytes.fromhex(self.source),
        ]
        if spoke := self.spoke:
            counts = spoke.rows, self.reports, spoke.epsilon, spoke.private
            unit = (spoke.measure.unit or "").encode(errors="surrogatepass")
            parts += [struct.pack(">QQd?", *counts), spoke.measure.packed(), unit]
        return hashlib.sha256(b"".join([*parts, b"\0", self.key.encode()])).hexdigest()

    def summary(self) -> dict[str, Any]:
        """All but the entries, as JSON values."""
        spoke = self.spoke and {
            "source": self.source,
            "rows": self.spoke.rows,
            "reports": self.reports,
            "epsilon": self.spoke.epsilon,
            "private": self.spoke.private,
            **self.spoke.measure.summary(),
        }
        return {
            "digest": self.digest,
            "key": self.key,
            "seed": f"{self.seed:016x}",
            "cells": self.cells,
            "levels": list(self.levels),
            "scales": [vars(scale).copy() for scale in self.scales],
            "spoke": spoke,
        }
