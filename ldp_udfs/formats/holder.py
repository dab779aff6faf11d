"""The fields of protocols and sketches under holder noise. None is an exact count."""

import base64
import zlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import MAX_TABLES
from ldp_udfs.core.holder import (
    MOST_WIDTH,
    HolderSketch,
    HubAnswer,
    check_spokes,
    held,
    lanes_of,
    noise_of,
)
from ldp_udfs.core.loads import Cut
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.sketch import Kind
from ldp_udfs.core.tally import narrowest
from ldp_udfs.formats import fields

_PLAIN = ("noise", "epsilon", "fold_case", "match", "hashed")


def _header(sketch: HolderSketch, counts: np.dtype[Any]) -> dict[str, Any]:
    return {
        "kind": sketch.kind.summary(),
        **sketch.figures(),
        "private": sketch.private,
        "streams": sorted(sketch.streams),
        "width": counts.itemsize,
        "signed": counts.kind == "i",
    }


def pack(sketch: HolderSketch) -> tuple[dict[str, Any], bytes]:
    counts = narrowest(sketch.counts)
    return _header(sketch, counts.dtype), zlib.compress(counts.tobytes(), 1)


def _answer(stored: dict[str, Any]) -> HubAnswer:
    totals, errors = (tuple(map(float, stored[name])) for name in ("totals", "errors"))
    return HubAnswer(totals, errors, float(stored["scale"]))


def _cut(stored: dict[str, Any]) -> Cut:
    loads = {name: float(value) for name, value in stored.items() if name != "chosen"}
    if not all(0 <= (abs(x) if name == "net" else x) < 1e150 for name, x in loads.items()):
        raise ValueError("not loads")
    return Cut(fields.flag(stored["chosen"]), **loads)


def version_of(protocol: Protocol, sketches: Iterable[HolderSketch]) -> int:
    return 3 if protocol.added_fields() or any(sketch.cut for sketch in sketches) else 2


def unpack(stored: dict[str, Any], packed: bytes | memoryview, protocol: Protocol) -> HolderSketch:
    described, size = stored["kind"], stored["noisy_distinct_keys"]
    measure = fields.measure(described)
    if fields.flag(described["distinct"]) and not (measure.bounds or measure.unit):
        measure = replace(measure, distinct=True)
    cut = None
    if "cut" in stored:
        measure, cut = replace(measure, tenths=described["histogram_tenths"]), _cut(stored["cut"])
        if fields.count(measure.tenths) > 3:
            raise ValueError("not a share")
    kind = Kind(protocol, described["epsilon"], tuple(described["keys"]), measure)
    noise_of(kind)
    width, cells, streams = (
        fields.count(stored["width"]),
        fields.count(stored["cells"]),
        stored["streams"],
    )
    if width not in (1, 2, 4, 8) or cells > MOST_WIDTH or bool(cells) == bool(protocol.spokes):
        raise ValueError("not a shape")
    if not streams or not all(isinstance(each, str) for each in streams):
        raise ValueError("not ids")
    answer = None if stored["answer"] is None else _answer(stored["answer"])
    lanes = len(answer.totals) if answer else lanes_of(measure)
    own = np.dtype(f"<{'i' if fields.flag(stored['signed']) else 'u'}{width}")
    counts = np.frombuffer(fields.inflate(packed, lanes * cells * width), own)
    if np.abs(counts, dtype=np.float64).max(initial=0) >= 2**60:
        raise ValueError("not counts")
    sketch = HolderSketch(
        kind,
        counts.astype(np.int64).reshape(lanes, cells),
        None,
        frozenset(streams),
        fields.flag(stored["private"]),
        shards=fields.count(stored["shards"]),
        draws=fields.count(stored["draws"]),
        size=None if size is None else fields.count(abs(size)) * (-1 if size < 0 else 1),
        answer=answer,
        cut=cut,
    )
    fields.check_equal(stored, _header(sketch, own))
    return sketch


def _head(protocol: Protocol) -> dict[str, Any]:
    summary = protocol.summary()
    head = {"format": "ldpjoin-protocol", "version": version_of(protocol, held(protocol.spokes))}
    return head | {
        name: summary[name] for name in (*_PLAIN, *protocol.added_fields(), "seed", "digest")
    }


def protocol_fields(protocol: Protocol) -> dict[str, Any]:
    check_spokes(protocol)
    packed = map(pack, held(protocol.spokes))
    spokes = [header | {"counts": base64.b64encode(data).decode()} for header, data in packed]
    return _head(protocol) | {"spokes": spokes}


def protocol_from(stored: dict[str, Any]) -> Protocol:
    """Every spoke is checked in full, before its hub reads a row."""
    plain = {name: stored[name] for name in _PLAIN} | fields.added(stored)
    first, spokes = Protocol(k=1, m=1, g=1, seed=int(stored["seed"], 16), **plain), []
    if len(stored["spokes"]) >= MAX_TABLES:
        raise InputError(f"It has too many spokes: a hub takes up to {MAX_TABLES - 1}.")
    for header in map(dict, stored["spokes"]):
        spokes.append(unpack(header, base64.b64decode(header.pop("counts"), validate=True), first))
    protocol = replace(first, spokes=tuple(spokes))
    check_spokes(protocol)
    fields.check_equal(stored, _head(protocol) | {"spokes": stored["spokes"]})
    return protocol
