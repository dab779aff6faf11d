"""Saving, loading and describing protocols and sketches. Nothing here reads a table."""

import os
from collections.abc import Sequence
from typing import Any

from ldp_udfs.core.errors import InputError, naming_memory, without_secrets
from ldp_udfs.core.holder import HolderSketch
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.planner import Plan
from ldp_udfs.core.protocol import TRUSTED, Protocol
from ldp_udfs.core.shuffling import check_delta
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.formats import protocols, sketches
from ldp_udfs.methods.central import central
from ldp_udfs.methods.guarantee import protects
from ldp_udfs.query.options import ProtocolLike, warn_idle
from ldp_udfs.storage import stores
from ldp_udfs.storage.outputs import Output
from ldp_udfs.storage.paths import PathLike, inside

Saved = Sketch | PathLike


def _is_sketch(head: bytes) -> bool:
    return bool(head) and sketches.MAGIC.startswith(head)


def as_protocol(protocol: ProtocolLike) -> Protocol:
    if isinstance(protocol, Plan):
        return protocol.protocol
    if isinstance(protocol, Protocol):
        return protocol
    return protocols.decode(stores.read(protocol, protocols.MAX_BYTES + 1), os.fspath(protocol))


@naming_memory()
def as_sketch(sketch: Sketch | PathLike) -> Sketch:
    if isinstance(sketch, Sketch):
        return sketch
    # A foreign file may be huge, so look at its start first.
    head = stores.read(sketch, len(sketches.MAGIC))
    data = stores.read(sketch, sketches.MAX_BYTES) if _is_sketch(head) else head
    return sketches.decode(data, os.fspath(sketch))


def label_of(given: Saved, index: int) -> str:
    if isinstance(given, str | os.PathLike):
        return without_secrets(os.fspath(given))
    return f"sketch {index + 1}"


def flattened(given: Sequence[Saved | Sequence[Saved]]) -> list[Any]:
    return [x for each in given for x in (each if isinstance(each, list | tuple) else [each])]


def loaded(given: Sequence[Saved | Sequence[Saved]]) -> tuple[list[Sketch], list[str]]:
    """Sketches and their names in messages, from sketches, paths, or lists of those."""
    flat = flattened(given)
    return [as_sketch(each) for each in flat], [label_of(x, i) for i, x in enumerate(flat)]


def output_for(out: PathLike | None, overwrite: bool, *inputs: Any) -> Output:
    """`inputs` are all that the run reads, or lists of those."""
    warn_idle("without --out", overwrite=overwrite and out is None)
    return Output(out, overwrite, flattened(inputs))


def write(value: Protocol | Sketch, output: Output) -> None:
    if output.path is not None:
        data = protocols.encode(value) if isinstance(value, Protocol) else sketches.encode(value)
        output.write(data)


def load(path: PathLike) -> Protocol | Sketch:
    """Read a protocol file or a sketch file.

    Args:
        path: A path or URI.

    Returns:
        The protocol or the sketch.

    Example:
        >>> ldp_udfs.save(ldp_udfs.plan(4, method="paper"), "protocol.json")
        >>> ldp_udfs.load("protocol.json").epsilon
        4.0
    """
    head = stores.read(path, len(sketches.MAGIC))
    if _is_sketch(head):
        return as_sketch(path)
    if head and not head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{"):
        raise InputError(f"{path} is not a protocol, sketch or report file. Check the path.")
    return as_protocol(path)


def save(value: Protocol | Plan | Sketch, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a protocol or a sketch: all of it, or nothing.

    Args:
        value: A protocol or a sketch. Of a plan, its protocol is written.
        path: A path or URI.
        overwrite: Replace the file if it exists.

    Returns:
        Nothing.

    Example:
        >>> ldp_udfs.save(ldp_udfs.plan(4, method="paper"), "protocol.json")
        >>> ldp_udfs.inspect("protocol.json")["method"]
        'paper'
    """
    value = value.protocol if isinstance(value, Plan) else value
    if not isinstance(value, Protocol | Sketch):
        raise InputError(f"A {type(value).__name__} cannot be saved. Pass a Protocol or a Sketch.")
    write(value, Output(path or "", overwrite))


def _terms(noise: str, measure: Measure, merged: bool = False) -> dict[str, str]:
    whom = protects(measure, noise) + (", if it is in one shard alone" if merged else "")
    return {"noise": noise, "protects": whom, "trusted": TRUSTED[noise]}


def _inspect_reports(path: str, names: list[str] | None) -> dict[str, Any]:
    from ldp_udfs.formats.batches import FOOTER_BYTES, read_stamp

    files = [inside(path, name) for name in names or [] if name[0] not in "._"]
    stamps = []
    for file in [path] if names is None else files:
        tail = stores.read(file, FOOTER_BYTES, -FOOTER_BYTES)
        if not tail.endswith(b"PAR1") or not (stamp := read_stamp(tail, file)):
            raise InputError(f"{file} is not a whole report file from perturb. Check the path.")
        stamps.append(stamp)
    if not stamps:
        raise InputError(f"{path} is an empty folder. Check the path.")
    first = stamps[0]
    if any((x.protocol_digest, x.kind) != (first.protocol_digest, first.kind) for x in stamps):
        raise InputError(f"{path} holds reports of several kinds. Inspect one file at a time.")
    return {
        "format": "ldpjoin-reports",
        "version": max(stamp.version for stamp in stamps),
        "protocol_digest": first.protocol_digest,
        **first.kind,
        **_terms("rows", Measure(unit=first.kind["unit"])),
        "batches": sorted({stamp.batch for stamp in stamps}),
        "files": len(stamps),
        "rows": sum(stamp.rows for stamp in stamps),
        "reports": sum(stamp.reports for stamp in stamps),
        "private": all(stamp.private for stamp in stamps),
    }


def _refuse_delta(delta: float | None) -> None:
    if delta is not None:
        raise InputError("--delta is about the sum of many reports. Give a sketch.")


def inspect(what: ProtocolLike | Sketch, *, delta: float | None = None) -> dict[str, Any]:
    """Check a protocol, a sketch or a batch of reports, and say what it is.

    Args:
        what: A protocol, a plan or a sketch, or the path of a file or of a folder of reports.
        delta: For a sketch, add `central`: the far smaller ε that holds, with this δ, against
            someone who sees only the sum of the reports.

    Returns:
        Its fields, as JSON values.

    Example:
        >>> facts = ldp_udfs.inspect(ldp_udfs.plan(4, method="paper"))
        >>> facts["format"], facts["k"], facts["m"]
        ('ldpjoin-protocol', 18, 1024)
    """
    what = what.protocol if isinstance(what, Plan) else what
    if delta is not None:
        check_delta(delta)
    if not isinstance(what, Protocol | Sketch):
        with stores.opened(what, "read") as (store, name):
            names = store.names(name)
        if names is not None or stores.read(what, 4) == b"PAR1":
            reports = _inspect_reports(os.fspath(what), names)
            _refuse_delta(delta)
            return reports
        what = load(what)
    if isinstance(what, Protocol):
        _refuse_delta(delta)
        head = {"format": "ldpjoin-protocol", "version": protocols.version_of(what)}
        return (
            head
            | protocols.stored_summary(what)
            | {"noise": what.noise, "trusted": TRUSTED[what.noise]}
        )
    counted = {"rows": what.rows, "reports": what.reports}
    merged = isinstance(what, HolderSketch) and what.shards > 1
    return {
        "format": "ldpjoin-sketch",
        "version": sketches.version_of(what),
        **_terms(what.kind.protocol.noise, what.kind.measure, merged),
        **what.kind.summary(),
        **(what.figures() if isinstance(what, HolderSketch) else counted),
        **({"periods": list(what.periods)} if what.periods else {}),
        "private": what.private,
        "streams": sorted(what.streams),
        "protocol": protocols.stored_summary(what.kind.protocol),
        **({} if delta is None else {"central": central(what, delta)}),
    }
