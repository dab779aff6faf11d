"""The state file, which keeps a row to one phase when the phases are separate runs."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

from ldp_udfs.core.randomness import Slice
from ldp_udfs.formats import fields

VERSION = 1
MAX_BYTES = 256 << 20


@dataclass(frozen=True)
class State:
    """Which rows reported in phase 1. It stays with the table's holder.

    `sliced_by` and `files` are all that must be the same for `part` to cut the same slice again.
    """

    protocol_digest: str
    part: Slice
    rows: int
    reports: int
    private: bool
    sliced_by: str
    files: list[list[Any]]

    def _fields(self) -> dict[str, Any]:
        return {
            "format": "ldpjoin-state",
            "version": VERSION,
            "protocol_digest": self.protocol_digest,
            "salt": f"{self.part.salt:016x}",
            "sample_rate": self.part.rate,
            "rows": self.rows,
            "reports": self.reports,
            "private": self.private,
            "sliced by": self.sliced_by,
            "files": self.files,
        }

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self._fields(), sort_keys=True).encode()).hexdigest()

    def encode(self) -> bytes:
        return json.dumps(self._fields() | {"digest": self.digest}, indent=2).encode()

    @classmethod
    def decode(cls, data: bytes, label: str) -> "State":
        stored = fields.parse(data, label, "state", VERSION)
        with fields.decoding(label):
            part = Slice(int(stored["salt"], 16), stored["sample_rate"])
            rest = (stored[name] for name in ("rows", "reports", "private", "sliced by", "files"))
            state = cls(stored["protocol_digest"], part, *rest)
            fields.check_equal(stored, state._fields() | {"digest": state.digest})
        return state
