"""A single report, as a tuple and as 13 bytes."""

import struct
from typing import Self

from ldp_udfs.core.sketch import Kind

VERSION = 1
PREFIX_BYTES, REPORT_BYTES = 9, 13


def prefix(kind: Kind) -> bytes:
    """The format version, and enough of the kind's digest to catch a wrong protocol or key."""
    return bytes([VERSION]) + bytes.fromhex(kind.digest)[: PREFIX_BYTES - 1]


class Report(tuple[int, int, int]):
    """The tuple `(j, l, y)`. `bytes(report)` is its form for sending."""

    _data: bytes

    @classmethod
    def of(cls, kind: Kind, cell: int) -> Self:
        _, columns, g = kind.shape
        report = cls((cell // (columns * g), cell // g % columns, cell % g))
        report._data = prefix(kind) + struct.pack(">I", cell)
        return report

    def __bytes__(self) -> bytes:
        return self._data

    def hex(self) -> str:
        """The bytes as text, for the column `report` of a CSV or JSON Lines file."""
        return self._data.hex()
