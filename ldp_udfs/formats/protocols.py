"""The protocol file, and the description of a kind that sketches and reports carry."""

import base64
import json
from typing import Any

from ldp_udfs.core.epsilon import checked_epsilon, keep_threshold
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.frequent_set import FrequentSet
from ldp_udfs.core.holder import held
from ldp_udfs.core.measure import Side
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.published import MOST_CELLS, Published, Scale
from ldp_udfs.core.sketch import Kind
from ldp_udfs.formats import fields, holder

VERSION = 3
MAX_BYTES = 64 << 20
_PLAIN = ("epsilon", "k", "m", "g", "seed", "method", "fold_case", "sample_rate")
_FIELDS = (*_PLAIN, "frequent", "keep_threshold", "digest")
_RULE_FIELDS = ("match", "hashed")
_TABLE_FIELDS = ("digest", "key", "seed", "cells", "levels", "scales", "spoke")
_KIND_FIELDS = (
    *("keys", "epsilon", "keep_threshold", "measure", "bounds", "unit", "max_rows_per_user"),
    *("phase", "mode", "frequent_digest", "sample_rate"),
)


def _frequent_fields(frequent: FrequentSet) -> dict[str, Any]:
    return {
        "digest": frequent.digest,
        "parent": frequent.parent,
        "key": frequent.key,
        "seed": f"{frequent.seed:016x}",
        "k": frequent.k,
        "m": frequent.m,
        "thresholds": list(frequent.thresholds),
        "votes": base64.b64encode(frequent.votes).decode(),
        "items": base64.b64encode(frequent.items).decode(),
    }


def _frequent_from(stored: dict[str, Any]) -> FrequentSet:
    return FrequentSet(
        stored["parent"],
        stored["key"],
        int(stored["seed"], 16),
        fields.count(stored["k"]),
        fields.count(stored["m"]),
        tuple(map(float, stored["thresholds"])),
        base64.b64decode(stored["votes"], validate=True),
        base64.b64decode(stored["items"], validate=True),
    )


def _table_fields(table: Published) -> dict[str, Any]:
    if table.spoke is None:
        raise InputError("This protocol serves one run alone. Publish a table with refine.")
    summary = table.summary()
    entries = base64.b64encode(table.entries).decode()
    return {name: summary[name] for name in _TABLE_FIELDS} | {"entries": entries}


def _table_from(stored: dict[str, Any]) -> Published:
    if len(stored["entries"]) > 6 * MOST_CELLS or len(stored["scales"]) > 2:
        raise InputError("The published table is too large: it may have up to 2^20 cells.")
    spoke = stored["spoke"]
    privacy = (
        checked_epsilon(spoke["epsilon"]),
        fields.measure(spoke),
        fields.flag(spoke["private"]),
    )
    keep_threshold(privacy[0], 2)
    return Published(
        int(stored["seed"], 16),
        base64.b64decode(stored["entries"], validate=True),
        tuple(stored["levels"]),
        tuple(Scale(**{name: float(x) for name, x in each.items()}) for each in stored["scales"]),
        Side(fields.count(spoke["rows"]), *privacy),
        fields.count(spoke["reports"]),
        spoke["source"],
        key=stored["key"],
    )


def version_of(protocol: Protocol) -> int:
    if protocol.by_holder:
        return holder.version_of(protocol, held(protocol.spokes))
    if protocol.added_fields():
        return 3
    return 2 if protocol.round or not protocol.rule.is_default else 1


def stored_summary(protocol: Protocol) -> dict[str, Any]:
    """The summary in a file's own words. Files name the method `folded` as `auto`."""
    return protocol.summary() | ({"method": "auto"} if protocol.method == "folded" else {})


def protocol_fields(protocol: Protocol) -> dict[str, Any]:
    if protocol.by_holder:
        return holder.protocol_fields(protocol)
    frequent = _frequent_fields(protocol.frequent) if protocol.frequent else None
    head, summary = (
        {"format": "ldpjoin-protocol", "version": version_of(protocol)},
        stored_summary(protocol),
    )
    stored = head | {name: summary[name] for name in _FIELDS} | {"frequent": frequent}
    stored |= protocol.added_fields()
    if not protocol.rule.is_default:
        stored |= {name: summary[name] for name in _RULE_FIELDS}
    table = {"table": protocol.table and _table_fields(protocol.table)}
    return stored | table if protocol.round else stored


def protocol_from(stored: dict[str, Any]) -> Protocol:
    """The keep threshold is computed anew, so that a file cannot overspend the ε that it states."""
    if stored.get("noise") == "holder":
        return holder.protocol_from(stored)
    plain = {name: stored[name] for name in (*_PLAIN, *(set(_RULE_FIELDS) & set(stored)))}
    plain["seed"] = int(stored["seed"], 16)
    frequent = None if stored["frequent"] is None else _frequent_from(stored["frequent"])
    table = None if stored.get("table") is None else _table_from(stored["table"])
    protocol = Protocol(**plain, **fields.added(stored), frequent=frequent, table=table)
    fields.check_equal(stored, protocol_fields(protocol))
    return protocol


def encode(protocol: Protocol) -> bytes:
    data = json.dumps(protocol_fields(protocol), indent=2).encode() + b"\n"
    if len(data) > MAX_BYTES:
        raise InputError("The protocol would be above 64 MB. Publish fewer spokes in one.")
    return data


def decode(data: bytes, label: str) -> Protocol:
    if len(data) > MAX_BYTES:
        raise InputError(f"{label} is above 64 MB, so it is not a protocol file. Check the path.")
    stored = fields.parse(data, label, "protocol", VERSION)
    with fields.decoding(label):
        return protocol_from(stored)


def kind_fields(kind: Kind) -> dict[str, Any]:
    summary = kind.summary()
    return {name: summary[name] for name in _KIND_FIELDS}


def kind_from(stored: dict[str, Any], protocol: Protocol) -> Kind:
    """The inverse of `kind_fields`."""
    measure = fields.measure(stored)
    kind = Kind(protocol, stored["epsilon"], tuple(stored["keys"]), measure, stored["sample_rate"])
    fields.check_equal(stored, kind_fields(kind))
    return kind
