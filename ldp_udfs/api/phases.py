"""The state file, which keeps a row to one phase of `plus` when the phases are separate runs.

It holds the salt that chose phase 1's rows, and stays with the table's holder.
"""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ldp_udfs.api import stores
from ldp_udfs.api.stores import PathLike
from ldp_udfs.core.errors import InputError, log
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Slice
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.formats import fields
from ldp_udfs.inputs.origins import file_identity
from ldp_udfs.local.datasets import Dataset
from ldp_udfs.methods.selection import Selection
from ldp_udfs.methods.table import Role

_MAX_BYTES = 256 << 20


def check_state(protocol: Protocol, state: PathLike | None, overwrite: bool) -> None:
    if bool(protocol.phase) != (state is not None):
        raise InputError(
            "A protocol of method plus needs --state FILE, the same in both phases, so that no "
            "row reports twice. Other protocols take none."
        )
    if protocol.phase == 1:
        stores.check_free(state, overwrite)


def _identity(role: Role, dataset: Dataset, selection: Selection) -> dict[str, Any]:
    """All that must be the same for a salt to cut the same slices."""
    if column := selection.person or selection.row_id:
        if not dataset.keeps(column):
            raise InputError(
                f"Column {column!r} is numbered or drawn anew in each run, so a row might report "
                "in both phases. Save the table with that column first."
            )
        if not dataset.stores(column):
            log.warning(
                f"Spark does not show where column {column!r} comes from. If it numbers the rows "
                "anew in each run, as zipWithIndex does, a row may report in both phases."
            )
        return {"sliced by": f"column {column}", "files": []}
    if not dataset.files or role.table.positions is None:
        raise InputError(
            "These rows have no identity that lasts from one run to the next. Name a unique "
            "column with --row-id (row_id=), or give the path of the files."
        )
    files = [[file_identity(file.path), file.size, file.modified] for file in dataset.files]
    return {"sliced by": role.table.positions, "files": files}


def _sealed(state: dict[str, Any]) -> dict[str, Any]:
    body = {name: value for name, value in state.items() if name != "digest"}
    return body | {"digest": hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()}


def first_phase(
    role: Role,
    dataset: Dataset,
    selection: Selection,
    protocol: Protocol,
    step: str,
    path: PathLike,
) -> Sketch:
    identity, part = _identity(role, dataset, selection), role.slice(protocol.share)
    sketch = replace(role.sketch(step, protocol, part), rows=role.table.count())
    state = {
        "format": "ldpjoin-state",
        "version": fields.VERSION,
        "protocol_digest": protocol.digest,
        "salt": f"{part.salt:016x}",
        "sample_rate": part.rate,
        "rows": sketch.rows,
        "reports": sketch.reports,
        "private": sketch.private,
    }
    stores.write(path, json.dumps(_sealed(state | identity), indent=2).encode(), overwrite=True)
    if os.path.isfile(path):
        with suppress(OSError):
            os.chmod(path, 0o600)
    return sketch


def second_phase(
    role: Role,
    dataset: Dataset,
    selection: Selection,
    protocol: Protocol,
    step: str,
    path: PathLike,
) -> Sketch:
    label = os.fspath(path)
    state = fields.parse(stores.read(path, _MAX_BYTES), label, "state")
    with fields.decoding(label):
        fields.check_equal(state, _sealed(state))
        part = Slice(int(state["salt"], 16), state["sample_rate"], inside=False)
    if not protocol.frequent or protocol.frequent.parent != state["protocol_digest"]:
        raise InputError(f"{label} is from another phase 1. Pass the state file of this one.")
    identity = _identity(role, dataset, selection)
    if identity["sliced by"] != state["sliced by"]:
        raise InputError(
            f"Phase 1 chose its rows by {state['sliced by']}, and this run would by "
            f"{identity['sliced by']}. Use the options and the route of phase 1."
        )
    changed = InputError(
        f"{dataset.label} has changed since phase 1, so a row might report twice. Use the table "
        "as it was, or start again from phase 1."
    )
    if identity["files"] != state["files"]:
        raise changed
    sketch = role.sketch(step, protocol, part, state["reports"])
    if sketch.rows != state["rows"]:
        raise changed
    # Two runs of phase 2 hold the same rows, so they get one id, and `merge` refuses the second.
    stream = hashlib.sha256(state["digest"].encode()).hexdigest()[:32]
    return replace(sketch, streams=frozenset([stream]), private=sketch.private and state["private"])
