"""The sketch file: a signature, a JSON header, compressed counts and a checksum."""

import hashlib
import json
import struct
import zlib
from typing import Any

import numpy as np

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.protocol import MAX_CELLS
from ldp_udfs.core.sketch import Sketch, narrowest
from ldp_udfs.formats import fields, protocols

VERSION = 2
MAGIC = b"LDPJSKCH"
MAX_BYTES = 8 * MAX_CELLS + 2 * protocols.MAX_BYTES
_PREFIX = struct.Struct(">8sHI")
_CHECKSUM = 32


def version_of(sketch: Sketch) -> int:
    return 1 if sketch.stated_reports is None else 2


def _header(sketch: Sketch, counts: np.dtype[Any]) -> dict[str, Any]:
    header = {
        "format": "ldpjoin-sketch",
        "version": version_of(sketch),
        "protocol": protocols.protocol_fields(sketch.kind.protocol),
        "kind": protocols.kind_fields(sketch.kind),
        "rows": sketch.rows,
        "reports": sketch.reports,
        "private": sketch.private,
        "streams": sorted(sketch.streams),
        "width": counts.itemsize,
    }
    return header if version_of(sketch) == 1 else header | {"signed": counts.kind == "i"}


def encode(sketch: Sketch) -> bytes:
    counts = narrowest(sketch.counts)
    text = json.dumps(_header(sketch, counts.dtype)).encode()
    body = _PREFIX.pack(MAGIC, version_of(sketch), len(text)) + text + zlib.compress(counts.data, 1)
    return body + hashlib.sha256(body).digest()


def _split(data: bytes, label: str) -> tuple[bytes, memoryview]:
    cure = "Get a whole copy of the sketch file."
    if not data:
        raise InputError(f"{label} is empty. {cure}")
    if not MAGIC.startswith(data[: len(MAGIC)]):
        raise InputError(f"{label} is not a sketch file. Make one with ldpjoin sketch.")
    if len(data) < _PREFIX.size + _CHECKSUM:
        raise InputError(f"{label} is truncated. {cure}")
    _, version, length = _PREFIX.unpack_from(data)
    fields.check_version(version, label, VERSION)
    body = memoryview(data)[:-_CHECKSUM]
    if hashlib.sha256(body).digest() != data[-_CHECKSUM:]:
        raise InputError(f"{label} is truncated or damaged: its checksum is wrong. {cure}")
    if length > min(len(body) - _PREFIX.size, 2 * protocols.MAX_BYTES):
        raise InputError(f"{label} is damaged: its header claims {length:,} bytes. {cure}")
    return bytes(body[_PREFIX.size : _PREFIX.size + length]), body[_PREFIX.size + length :]


def _inflate(packed: memoryview, size: int) -> bytes:
    """Exactly `size` bytes. Memory grows with what is really there, and never past `size`."""
    inflater = zlib.decompressobj()
    try:
        raw = inflater.decompress(packed, size + 1)
    except zlib.error:
        raw = b""
    if len(raw) != size or not inflater.eof or inflater.unused_data:
        raise InputError("Its counts do not fit the shape in its header. Get another copy.")
    return raw


def decode(data: bytes, label: str) -> Sketch:
    text, packed = _split(data, label)
    stored = fields.parse(text, label, "sketch", VERSION)
    with fields.decoding(label):
        kind = protocols.kind_from(stored["kind"], protocols.protocol_from(stored["protocol"]))
        width, streams = fields.count(stored["width"]), frozenset(stored["streams"])
        if width not in (1, 2, 4, 8) or not all(isinstance(each, str) for each in streams):
            raise ValueError("not a width, or not ids")
        stated = fields.count(stored["reports"]) if stored["version"] > 1 else None
        letter = "i" if stated is not None and fields.flag(stored["signed"]) else "u"
        counts = np.frombuffer(_inflate(packed, kind.cells * width), f"<{letter}{width}")
        if np.abs(counts, dtype=np.float64).sum() >= 2**53:
            raise ValueError("not counts")
        rows, private = fields.count(stored["rows"]), fields.flag(stored["private"])
        sketch = Sketch(kind, counts.astype(np.int64), rows, streams, private, None, stated)
        fields.check_equal(stored, _header(sketch, counts.dtype))
        if sketch.reports and not streams:
            raise ValueError("reports without a stream")
    return sketch
