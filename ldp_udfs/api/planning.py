"""`plan`: a protocol, and the error to expect from it, before anything is collected."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldp_udfs.api import stores
from ldp_udfs.api.combining import Saved, estimate, loaded
from ldp_udfs.api.options import fresh_protocol
from ldp_udfs.api.saved import save
from ldp_udfs.api.stores import PathLike
from ldp_udfs.core import planner
from ldp_udfs.core.budget import checked_epsilon, weak_epsilon_warnings
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.intervals import normal_margin
from ldp_udfs.core.plan import Plan as Plan
from ldp_udfs.core.planner import Profile
from ldp_udfs.core.protocol import Protocol, check_fraction, is_whole
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.methods.auto import profile


def _guessed(rows: Sequence[int], distinct: Sequence[int]) -> tuple[list[Profile], float]:
    """Evenly spread keys, with each smaller set of keys inside the larger."""
    if len(rows) != len(distinct):
        raise InputError("Give --rows and --distinct one number for each table.")
    if not all(is_whole(x) and 0 < x < 2**53 for x in (*rows, *distinct)):
        raise InputError("--rows and --distinct take whole numbers above 0.")
    if any(keys > size for size, keys in zip(rows, distinct, strict=True)):
        raise InputError("A table cannot have more distinct keys than rows. Check --distinct.")
    tables = [Profile(n, n * n / keys, 1) for n, keys in zip(rows, distinct, strict=True)]
    return tables, math.prod(map(float, rows)) / math.prod(map(float, sorted(distinct)[1:]))


def _measured(like: Sequence[Saved]) -> tuple[list[Profile], float]:
    sketches, labels = loaded(like)
    for sketch, label in zip(sketches, labels, strict=True):
        if not sketch.reports:
            raise InputError(f"{label} holds no report. Plan with --rows and --distinct.")
    tables = [profile(sketch) for sketch in sketches]
    # Sketches that cannot be joined still bound the size, by Cauchy–Schwarz.
    size = math.prod(math.sqrt(table.moment) for table in tables)
    try:
        result = estimate(sketches)
    except InputError:
        return tables, size
    return tables, result.estimate if result.low > 0 and result.measure == "count" else size


def _under(tables: list[Profile], protocol: Protocol) -> list[Profile]:
    # Under plus, each half of phase 2 answers for one part of the join.
    share = (1 - protocol.share) / 2 if protocol.phase else 1
    return [replace(table, epsilon=protocol.epsilon, load=table.load / share) for table in tables]


def _for_frequencies(protocol: Protocol, tables: list[Profile], confidence: float) -> Plan:
    if len(tables) != 1:
        raise InputError("Describe one table: --rows N --distinct D, or --like SKETCH.")
    k, g, error = planner.frequency_shape(_under(tables, protocol)[0])
    return Plan(replace(protocol, k=k, g=g), confidence, count_error=error)


def plan(
    epsilon: float | None = None,
    *,
    rows: Sequence[int] = (),
    distinct: Sequence[int] = (),
    like: Sequence[Saved] = (),
    method: str | None = None,
    k: int | None = None,
    m: int | None = None,
    sample_rate: float | None = None,
    ignore_case: bool = False,
    purpose: str = "join",
    error: float | None = None,
    confidence: float = 0.95,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Plan:
    """A new protocol for tables of `rows` rows and `distinct` keys, or `like` earlier sketches.

    `error` is a wanted margin as a share of the answer. Without `epsilon`, the plan takes the
    least ε that reaches it. `purpose="frequency"` plans for `frequent` on one table.
    """
    check_fraction(confidence, "The confidence", 0.95)
    if error is not None:
        check_fraction(error, "The wanted error", 0.05)
    elif epsilon is None:
        raise InputError("Give --epsilon, or a wanted error such as --error 0.05.")
    rows, distinct = (np.atleast_1d(numbers).tolist() for numbers in (rows, distinct))
    like = like if isinstance(like, list | tuple) else [like]  # type: ignore[list-item]
    seed, first = Randomness().word(), 1.0 if epsilon is None else checked_epsilon(epsilon)
    protocol = fresh_protocol(first, seed, method, k, m, ignore_case, sample_rate)
    stores.check_free(out, overwrite)
    if like and (rows or distinct):
        raise InputError("Give either --like, or --rows and --distinct, and not both.")
    if purpose != "join":
        if purpose != "frequency" or error or k or protocol.method != "auto":
            raise InputError("Plan --for join, or --for frequency with no --method, -k or --error.")
        found = _for_frequencies(
            protocol, (_measured(like) if like else _guessed(rows, distinct))[0], confidence
        )
    elif like or rows or distinct or protocol.method == "auto" or error:
        tables, size = _measured(like) if like else _guessed(rows, distinct)
        if len(tables) < 2:
            raise InputError(
                "Describe each table: --rows N N --distinct D D, or --like SKETCH SKETCH. "
                "Methods paper and plus need neither."
            )
        found = _forecast(protocol, tables, size, k, error, confidence, epsilon is None)
    else:
        found = Plan(protocol, confidence)
    if out is not None:
        save(found.protocol, out, overwrite=overwrite)
    return replace(found, warnings=tuple(weak_epsilon_warnings(found.protocol.epsilon)))


def _forecast(
    protocol: Protocol,
    tables: list[Profile],
    size: float,
    k: int | None,
    error: float | None,
    confidence: float,
    choose_epsilon: bool,
) -> Plan:
    z, fixed = normal_margin(confidence), None if protocol.method == "auto" else protocol
    needed = rows = None
    if error:
        needed = planner.epsilon_needed(
            _under(tables, protocol), protocol.epsilon, error * size / z, fixed
        )
        if choose_epsilon and needed is None:
            raise InputError(
                f"No ε up to 20 reaches ±{error:.2%} here. Allow a larger error, or give "
                "--epsilon to see how many rows would."
            )
        protocol = replace(protocol, epsilon=needed) if needed and choose_epsilon else protocol
    tables = _under(tables, protocol)
    if error and (growth := planner.growth_needed(tables, error * size / z, fixed)):
        rows = tuple(math.ceil(table.rows * growth) for table in tables)
    if fixed is None:
        k, g = planner.best_shape(tables, k)
        protocol = replace(protocol, k=k, g=g)
    margin = z * planner.standard_error(tables, protocol)
    return Plan(protocol, confidence, size, margin, margin / size, error, needed, rows)
