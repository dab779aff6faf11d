"""`frequent`, and `refine`, which leads from phase 1 of `plus` to phase 2."""

import math
from collections.abc import Sequence

from ldp_udfs.api import stores
from ldp_udfs.api.combining import Saved, loaded
from ldp_udfs.api.options import CandidateKeys, as_candidates
from ldp_udfs.api.saved import save
from ldp_udfs.api.stores import PathLike
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.protocol import PLUS_THRESHOLD, Protocol, check_fraction, is_whole
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.core.sketch import check_alike, check_one_protocol
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.methods import plus
from ldp_udfs.methods.candidates import check_effort
from ldp_udfs.methods.frequent import FrequentItems, find

_DEFAULT_TOP = 20


def frequent(
    sketch: Saved,
    candidates: CandidateKeys,
    *,
    threshold: float | None = None,
    top: int | None = None,
    column: str | None = None,
    read: ReadOptions | None = None,
) -> FrequentItems:
    """The public `candidates` that a single-key sketch holds most often, with standard errors.

    `candidates` is a range, a collection of keys, or a file. `threshold` is a share of the rows
    if below 1, and else a count. With neither it nor `top`, the top 20 are given. This spends no ε.
    """
    if threshold is not None and not (
        isinstance(threshold, int | float) and 0 <= threshold < math.inf
    ):
        raise InputError("The threshold is a share such as 0.001, or a count such as 5000.")
    if top is not None and (not is_whole(top) or top < 1):
        raise InputError("--top must be a whole number of at least 1.")
    parts, labels = loaded([sketch])
    if len(parts) != 1:
        raise InputError("Frequencies come from one sketch. Merge several first.")
    top = _DEFAULT_TOP if top is None and threshold is None else top
    return find(parts[0], labels[0], as_candidates(candidates, column, read), threshold, top)


def refine(
    *sketches: Saved | Sequence[Saved],
    threshold: float = PLUS_THRESHOLD,
    candidates: CandidateKeys | None = None,
    column: str | None = None,
    read: ReadOptions | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Protocol:
    """Phase 2's protocol, from the phase-1 sketch of each table. This spends no ε.

    With `candidates` it lists the frequent keys. Without, it lets each client test its own.
    """
    check_fraction(threshold, "The threshold", PLUS_THRESHOLD)
    stores.check_free(out, overwrite)
    parts, labels = loaded(sketches)
    if not 1 <= len(parts) <= 2:
        raise InputError("Give the phase-1 sketch of each of the two tables. Merge shards first.")
    for part, label in zip(parts, labels, strict=True):
        if part.kind.protocol.phase != 1:
            raise InputError(f"{label} is not from phase 1. Start with plan --method plus.")
    check_one_protocol(parts, labels)
    check_alike([{"keys": part.kind.keys} for part in parts], labels, "Give the key one name.")
    listed = None if candidates is None else as_candidates(candidates, column, read)
    check_effort(listed, parts[0].kind.protocol.k)
    protocol = plus.second_phase(parts, threshold, listed, Randomness().word())
    if out is not None:
        save(protocol, out, overwrite=overwrite)
    return protocol
