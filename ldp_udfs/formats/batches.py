"""A batch of reports as Parquet files.

The files are drawn from the batch's sketch, in a random order. The sketch has no trace of the
table's order or partitions, so neither have they, and a retried task cannot add a report.
"""

import hashlib
import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.hashing import CHUNK, hash_keys
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.core.sketch import Kind, Sketch
from ldp_udfs.core.tally import Histogram
from ldp_udfs.formats import fields, protocols

VERSION = 2
COLUMNS = ("j", "l", "y")
KIND_COLUMN = "ldpjoin_kind"
REPORTS_PER_FILE = 1 << 21
FOOTER_BYTES = 1 << 20
_METADATA_KEY = b"ldpjoin"
_NOTED = ("protocol_digest", "kind", "private")
_ROUNDS = 6


@dataclass(frozen=True)
class Stamp:
    """What a report file says of itself. `rows` is its share of the table's rows."""

    protocol_digest: str
    kind: dict[str, Any]
    batch: str
    file: int
    files: int
    reports: int
    rows: int
    private: bool
    checksum: int = 0
    source: str | None = None

    @property
    def version(self) -> int:
        return 1 if self.source is None else 2

    @property
    def stream(self) -> str:
        return f"{self.batch}-{self.file}"

    def kind_under(self, protocol: Protocol, label: str) -> Kind:
        if self.protocol_digest != protocol.digest:
            raise InputError(
                f"{label} was made under protocol {self.protocol_digest[:12]}, and this one is "
                f"{protocol.digest[:12]}. Pass the protocol file that perturb was given."
            )
        with fields.decoding(label):
            return protocols.kind_from(self.kind, protocol)

    def fields(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if value is not None}
        digest = hashlib.sha256(json.dumps(own, sort_keys=True).encode()).hexdigest()
        head = {"format": "ldpjoin-reports", "version": self.version}
        return head | own | {"checksum": f"{self.checksum:08x}", "digest": digest}


def checksum(cells: NDArray[np.integer], counts: NDArray[np.int64] | None = None) -> int:
    """A sum of the reports' hashes modulo 2^32, which any engine can check from its counts."""
    hashes = hash_keys(cells.astype(np.int64), np.uint64(1)) >> np.uint64(32)
    return int((hashes if counts is None else hashes * counts.view(np.uint64)).sum()) % 2**32


def _shuffled(positions: NDArray[np.int64], total: int, keys: list[int]) -> NDArray[np.int64]:
    """Where a random permutation of range(total) sends `positions`, without storing it.

    A Feistel network permutes the next power of four; what lands past the end goes round again.
    """
    half = max((total - 1).bit_length() + 1, 2) // 2
    left, right = positions >> half, positions & (2**half - 1)
    for key in keys:
        stirred = hash_keys(right, np.uint64(key)) >> np.uint64(64 - half)
        left, right = right, left ^ stirred.view(np.int64)
    moved: NDArray[np.int64] = (left << half) | right
    if len(outside := np.flatnonzero(moved >= total)):
        moved[outside] = _shuffled(moved[outside], total, keys)
    return moved


def _parquet(kind: Kind, cells: NDArray[np.intp], stamp: Stamp) -> bytes:
    columns = [part.astype(np.int32) for part in np.unravel_index(cells, kind.shape)]
    schema = pa.schema([pa.field(name, pa.int32(), nullable=False) for name in COLUMNS])
    constant = ["l"] if kind.shape[1] == 1 else []
    if kind.measure != Measure() or kind.epsilon != kind.protocol.epsilon:
        # A rewrite drops the footer, and these reports would then pass for plain counts.
        note = json.dumps({name: vars(stamp)[name] for name in _NOTED}, separators=(",", ":"))
        columns.append(pa.DictionaryArray.from_arrays(np.zeros(len(cells), np.int8), [note]))
        schema = schema.append(
            pa.field(KIND_COLUMN, pa.dictionary(pa.int8(), pa.string()), nullable=False)
        )
        constant.append(KIND_COLUMN)
    table = pa.table(
        columns, schema=schema.with_metadata({_METADATA_KEY: json.dumps(stamp.fields())})
    )
    sink = pa.BufferOutputStream()
    # Plain encoding makes a file's size depend on the number of reports alone.
    pq.write_table(table, sink, compression="none", use_dictionary=constant, write_statistics=False)
    return bytes(sink.getvalue())


class Batch:
    """The files of one sketch's reports. Each can be made apart from the others, anywhere."""

    def __init__(self, sketch: Sketch, randomness: Randomness) -> None:
        (batch,), source = sketch.streams - sketch.sources, min(sketch.sources, default=None)
        kind, counted = sketch.kind, Histogram.of(sketch.counts.ravel())
        files = max(-(-sketch.reports // REPORTS_PER_FILE), 1)
        self.names = [f"reports-{batch[:8]}-{file:05}.parquet" for file in range(files)]
        self._kind, self._total, self._silent = kind, sketch.reports, sketch.rows - sketch.reports
        self._cells, self._ends = counted.places, np.cumsum(counted.counts)
        self._keys = [randomness.word("shuffle", batch, turn) for turn in range(_ROUNDS)]
        described = kind.protocol.digest, protocols.kind_fields(kind), batch
        self._stamp = Stamp(*described, 0, files, 0, 0, sketch.private, source=source)

    def file(self, file: int) -> bytes:
        total, silent, files = self._total, self._silent, len(self.names)
        start, stop = total * file // files, total * (file + 1) // files
        cells = np.empty(stop - start, np.intp)
        for first in range(start, stop, CHUNK):
            places = _shuffled(np.arange(first, min(first + CHUNK, stop)), total, self._keys)
            found = np.searchsorted(self._ends, places, "right")
            cells[first - start : first - start + CHUNK] = self._cells.take(found)
        rows = len(cells) + silent * (file + 1) // files - silent * file // files
        stamp = replace(self._stamp, file=file, reports=len(cells), rows=rows)
        return _parquet(self._kind, cells, replace(stamp, checksum=checksum(cells)))


def read_stamp(tail: bytes, label: str) -> Stamp | None:
    """The stamp in the last bytes of a Parquet file, if `perturb` wrote it."""
    try:
        footer = pq.read_metadata(pa.BufferReader(tail))
        text = (footer.metadata or {}).get(_METADATA_KEY)
    except (pa.ArrowException, OSError, ValueError):
        raise InputError(f"{label} is truncated or damaged. Get a whole copy of it.") from None
    if text is None:
        return None
    stored = fields.parse(text, label, "reports", VERSION)
    with fields.decoding(label):
        numbers: dict[str, Any] = {
            name: fields.count(stored[name]) for name in ("file", "files", "reports", "rows")
        }
        names = str(stored["protocol_digest"]), dict(stored["kind"]), str(stored["batch"])
        private, check = fields.flag(stored["private"]), int(stored["checksum"], 16)
        source = str(stored["source"]) if stored["version"] > 1 else None
        stamp = Stamp(*names, **numbers, private=private, checksum=check, source=source)
        fields.check_equal(stored, stamp.fields() | {"reports": footer.num_rows})
    return stamp


def read_note(text: object, label: str) -> Stamp:
    """What the kind column still says of reports whose footer is gone. It counts none of them."""
    with fields.decoding(label):
        stored = json.loads(str(text))
        digest, kind, private = (stored[name] for name in _NOTED)
        return Stamp(str(digest), dict(kind), "", 0, 0, 0, 0, fields.flag(private))
