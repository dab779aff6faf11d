"""The sketch file: a signature, a JSON header, compressed counts and a checksum."""

import hashlib
import json
import re
import struct
import zlib
from typing import Any

import numpy as np

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.holder import HolderSketch, held
from ldp_udfs.core.protocol import MAX_CELLS
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.tally import narrowest
from ldp_udfs.formats import fields, holder, protocols

VERSION = 3
MAGIC = b"LDPJSKCH"
MAX_BYTES = 8 * MAX_CELLS + 2 * protocols.MAX_BYTES
_PREFIX = struct.Struct(">8sHI")
_CHECKSUM = 32


def version_of(sketch: Sketch) -> int:
    protocol = sketch.kind.protocol
    if isinstance(sketch, HolderSketch):
        return holder.version_of(protocol, held([sketch, *protocol.spokes]))
    if protocol.added_fields() or sketch.periods:
        return 3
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
    header |= {"periods": list(sketch.periods)} if sketch.periods else {}
    return header if version_of(sketch) == 1 else header | {"signed": counts.kind == "i"}


def _holder_head(sketch: Sketch) -> dict[str, Any]:
    return {
        "format": "ldpjoin-sketch",
        "version": version_of(sketch),
        "protocol": protocols.protocol_fields(sketch.kind.protocol),
    }


def encode(sketch: Sketch) -> bytes:
    if isinstance(sketch, HolderSketch):
        header, packed = holder.pack(sketch)
        header = _holder_head(sketch) | header
    else:
        counts = narrowest(sketch.counts)
        header, packed = _header(sketch, counts.dtype), zlib.compress(counts.data, 1)
    text = json.dumps(header).encode()
    body = _PREFIX.pack(MAGIC, version_of(sketch), len(text)) + text + packed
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


def decode(data: bytes, label: str) -> Sketch:
    text, packed = _split(data, label)
    stored = fields.parse(text, label, "sketch", VERSION)
    with fields.decoding(label):
        if (protocol := protocols.protocol_from(stored["protocol"])).by_holder:
            own = {x: y for x, y in stored.items() if x not in ("format", "version", "protocol")}
            return holder.unpack(own, packed, protocol)
        kind = protocols.kind_from(stored["kind"], protocol)
        width, streams = fields.count(stored["width"]), frozenset(stored["streams"])
        if width not in (1, 2, 4, 8) or not all(isinstance(each, str) for each in streams):
            raise ValueError("not a width, or not ids")
        stated = fields.count(stored["reports"]) if stored["version"] > 1 else None
        letter = "i" if stated is not None and fields.flag(stored["signed"]) else "u"
        counts = np.frombuffer(fields.inflate(packed, kind.cells * width), f"<{letter}{width}")
        if np.abs(counts, dtype=np.float64).sum() >= 2**53:
            raise ValueError("not counts")
        rows, private = fields.count(stored["rows"]), fields.flag(stored["private"])
        periods = tuple(stored.get("periods", ()))
        if not all(re.fullmatch("[0-9]{4}-[0-9W-]{2,5}", name) for name in periods):
            raise ValueError("not periods")
        if stored["version"] > 2 and stated == counts.sum() and letter == "u":
            stated = None
        facts = rows, streams, private, None, stated
        sketch = Sketch(kind, counts.astype(np.int64), *facts, periods=periods)
        fields.check_equal(stored, _header(sketch, counts.dtype))
        if sketch.reports and not streams:
            raise ValueError("reports without a stream")
    return sketch
