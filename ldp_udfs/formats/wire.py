"""A single report, as a tuple and as bytes. Version 2 adds its period and a random id."""

import struct
from typing import Self

from ldp_udfs.core.periods import name_of
from ldp_udfs.core.sketch import Kind

SIZES = {1: 13, 2: 24}  # bytes, by version
PREFIX_BYTES = 9


def prefix(kind: Kind, version: int) -> bytes:
    """The format version, and enough of the kind's digest to catch a wrong protocol or key."""
    return bytes([version]) + bytes.fromhex(kind.digest)[: PREFIX_BYTES - 1]


class Report(tuple[int, int, int]):
    """The tuple `(j, l, y)`. `bytes(report)` is its form for sending, which has its id too.

    `period` is the name of its day, week or month, if ε renews.
    """

    _data: bytes
    period: str | None

    @classmethod
    def of(cls, kind: Kind, cell: int, id: int = 0, period: int = 0) -> Self:
        """With no `id` it has version 1."""
        _, columns, g = kind.shape
        report = cls((cell // (columns * g), cell // g % columns, cell % g))
        report._data = prefix(kind, 2 if id else 1) + struct.pack(">I", cell)
        if id:
            report._data += period.to_bytes(3) + id.to_bytes(8)
        report.period = name_of(period) if period else None
        return report

    def __bytes__(self) -> bytes:
        return self._data

    def hex(self) -> str:
        """The bytes as text, for the column `report` of a CSV or JSON Lines file."""
        return self._data.hex()
