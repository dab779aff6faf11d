"""Stored files, read and written as docs/formats.md specifies them."""

import base64
import hashlib
import json
import math
import struct
import tempfile
import zlib
from decimal import Decimal, localcontext
from pathlib import Path

import ldp_udfs as ldp

METHODS = ["auto", "paper", "plus", "lookup"]
MEASURES = ["count", "sum", "avg"]


def saved(value):
    """The bytes of a protocol's or a sketch's file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file")
        ldp.save(value, path)
        return path.read_bytes()


def loaded(data, read=ldp.load):
    """What `read` makes of a file that holds these bytes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file")
        path.write_bytes(data)
        return read(path)


def protocol_fields(protocol):
    return json.loads(saved(protocol))


def protocol_from(fields):
    return loaded(json.dumps(fields).encode())


def header_of(sketch):
    data = saved(sketch)
    (length,) = struct.unpack(">I", data[10:14])
    return json.loads(data[14 : 14 + length])


def sketch_file(header, counts, version=1):
    """A sketch file with a right checksum around any header. Each count takes one byte."""
    text = json.dumps(header).encode()
    body = b"LDPJSKCH" + struct.pack(">HI", version, len(text)) + text
    body += zlib.compress(counts.astype("u1").tobytes())
    return body + hashlib.sha256(body).digest()


def keep_threshold(epsilon, g):
    with localcontext(prec=80):
        odds = Decimal(epsilon).exp()
        return math.floor(2**32 * (odds - 1) / (odds + g - 1))


def device_digest(protocol):
    """The digest of the kind of report that a device sends for one key, named `key`."""
    threshold = keep_threshold(protocol.epsilon, protocol.g)
    numbers = struct.pack(">IBddI", threshold, 0, 0, 0, 0)
    return hashlib.sha256(bytes.fromhex(protocol.digest) + numbers + b"key").hexdigest()


def _holding(fields, name, part):
    """The protocol with these fields, whose `frequent` or `table` is `part`."""
    numbers = [fields[each] for each in ("epsilon", "k", "m", "g")]
    numbers += [int(fields["seed"], 16), fields["fold_case"], METHODS.index(fields["method"])]
    content = struct.pack(">dIIIQ?Bd", *numbers, fields["sample_rate"])
    digest = hashlib.sha256(content + bytes.fromhex(part["digest"])).hexdigest()
    return protocol_from(fields | {name: part, "digest": digest})


def phase_2(first, seed, keys, thresholds):
    """Phase 2 of `plus`, in which these integers are the frequent keys."""
    items = struct.pack(f">{len(keys)}q", *sorted(keys))
    content = bytes.fromhex(first.digest)
    content += struct.pack(">QIII", first.seed, first.k, first.m, len(thresholds))
    content += struct.pack(f">{len(thresholds)}d", *thresholds)
    content += struct.pack(">QQ", 0, len(items)) + items + b"key"
    frequent = {
        "parent": first.digest,
        "key": "key",
        "seed": f"{first.seed:016x}",
        "k": first.k,
        "m": first.m,
        "thresholds": list(thresholds),
        "items": base64.b64encode(items).decode(),
        "votes": "",
        "digest": hashlib.sha256(content).hexdigest(),
    }
    return _holding(protocol_fields(first) | {"seed": f"{seed:016x}"}, "frequent", frequent)


def _table_digest(table):
    levels, scales, spoke = table["levels"], table["scales"], table["spoke"]
    content = struct.pack(">QIII", int(table["seed"], 16), table["cells"], len(scales), len(levels))
    content += struct.pack(f">{len(levels)}h", *levels)
    for scale in scales:
        content += struct.pack(">ddd", scale["step"], scale["error"], scale["jump"])
    content += base64.b64decode(table["entries"]) + bytes.fromhex(spoke["source"])
    content += struct.pack(
        ">QQd?", spoke["rows"], spoke["reports"], spoke["epsilon"], spoke["private"]
    )
    most_rows = spoke["max_rows_per_user"] if spoke["unit"] else 0
    bounds = spoke["bounds"] or (0, 0)
    content += struct.pack(">BddI", MEASURES.index(spoke["measure"]), *bounds, most_rows)
    content += (spoke["unit"] or "").encode(errors="surrogatepass")
    return hashlib.sha256(content + b"\0" + table["key"].encode()).hexdigest()


def round_2(first, table, epsilon, k, m, seed):
    """Round 2 of a lookup, with a shape of its own. `table` needs no digest."""
    fields = protocol_fields(first) | {"epsilon": epsilon, "k": k, "m": m, "seed": f"{seed:016x}"}
    fields["keep_threshold"] = keep_threshold(epsilon, first.g)
    return _holding(fields, "table", table | {"digest": _table_digest(table)})
