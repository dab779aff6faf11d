"""Reading JSON that another party wrote, and which may be damaged."""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.shuffling import Central


def parse(data: bytes, label: str, what: str, newest: int) -> dict[str, Any]:
    """The JSON object in `data`, if it is an `ldpjoin-<what>` of a version up to `newest`."""
    if not data.strip():
        raise InputError(f"{label} is empty. Get a whole copy of the {what} file.")
    try:
        fields = json.loads(data)
    except (ValueError, RecursionError):
        fields = None
    if fields is None and b"ldpjoin-" + what.encode() in data[:200]:
        raise InputError(f"{label} is truncated or damaged. Get a whole copy of the {what} file.")
    if not isinstance(fields, dict) or fields.get("format") != f"ldpjoin-{what}":
        raise InputError(f"{label} is not a {what} file. Check the path.")
    check_version(fields.get("version"), label, newest)
    return fields


def check_version(version: object, label: str, newest: int) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"{label} is damaged: it has no valid format version. Get another copy.")
    if version > newest:
        raise InputError(
            f"{label} has format version {version}, and this release reads up to {newest}. "
            "Upgrade ldp-udfs."
        )


@contextmanager
def decoding(label: str) -> Iterator[None]:
    """Turn any surprise in a file's fields into an error that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label} cannot be used. {str(error)[:400]}") from None
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError):
        raise InputError(
            f"{label} is damaged: a field is missing or has the wrong type. Get another copy."
        ) from None


def check_equal(stored: dict[str, Any], rebuilt: dict[str, Any]) -> None:
    """Refuse fields that we do not know, and derived fields that the others do not give."""
    for name in stored:
        if name not in rebuilt:
            raise InputError(f"Its field {name[:40]!r} is unknown. A newer ldp-udfs may know it.")
    for name, value in rebuilt.items():
        if stored[name] != value:
            raise InputError(
                f"Its {name} does not fit its other fields: it was damaged or edited. Get the "
                "original, or make a new one."
            )


def count(value: object) -> int:
    if type(value) is not int or not 0 <= value < 2**53:
        raise ValueError("not a count")
    return value


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError("not a flag")
    return value


def measure(stored: dict[str, Any]) -> Measure:
    unit, bounds = stored["unit"], stored["bounds"]
    if not isinstance(unit, str | None):
        raise TypeError("not a name")
    bounds = None if bounds is None else tuple(bounds)
    return Measure(stored["measure"], bounds, unit, stored["max_rows_per_user"])


def inflate(packed: bytes | memoryview, size: int) -> bytes:
    """Exactly `size` bytes. Memory grows with what is really there, and never past `size`."""
    inflater = zlib.decompressobj()
    try:
        raw = inflater.decompress(packed, size + 1)
    except zlib.error:
        raw = b""
    if len(raw) != size or not inflater.eof or inflater.unused_data:
        raise InputError("Its counts do not fit the shape in its header. Get another copy.")
    return raw


def added(stored: dict[str, Any]) -> dict[str, Any]:
    """A protocol's fields of version 3. Without them it has the older rules of matching."""
    found = {"unicode": "unicode" in stored} | {x: stored.get(x) for x in ("region", "width")}
    return found | {"central": Central(**stored["central"]) if "central" in stored else None}
