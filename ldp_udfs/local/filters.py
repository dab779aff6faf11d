"""Evaluating a condition on an Arrow batch. `spark/filters.py` must agree with it."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ldp_udfs.core.conditions import (
    MOMENT_STEPS,
    SPELLINGS,
    TRUE_TEXT,
    Node,
    as_number,
    typed,
    unconvertible,
    unfilterable,
)
from ldp_udfs.local.keys import as_numpy, moment_text

_NULLS = {"boolean": pa.bool_(), "integer": pa.int64(), "number": pa.float64()}


def as_floats(array: pa.Array) -> pa.Array:
    """Float64, with NULL for NaN. A decimal goes by way of text, which rounds correctly."""
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.string())
    floats = array.cast(pa.float64(), safe=False)
    return _unless(pc.is_nan(floats), floats)


def _unless(missing: pa.Array, values: pa.Array) -> pa.Array:
    return pc.if_else(missing, pa.scalar(None, values.type), values)


def _from_text(node: Node, text: pa.Array) -> pa.Array:
    kind, text = node.op.removeprefix("text to "), pc.utf8_trim(text, " ")
    text = _unless(pc.equal(text, ""), text)
    if pc.any(pc.invert(pc.match_substring_regex(text, f"^({SPELLINGS[kind]})$"))).as_py():
        raise unconvertible(node)
    if kind == "boolean":
        return pc.match_substring_regex(text, TRUE_TEXT)
    if kind != "moment":
        return pc.utf8_ltrim(text, "+").cast(_NULLS[kind])
    for pattern, replacement in MOMENT_STEPS:
        text = pc.replace_substring_regex(text, pattern, replacement.replace("$1", r"\1"))
    return text


def _column(array: pa.Array, name: str) -> tuple[pa.Array, str]:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind, types = array.type, pa.types
    if types.is_uint64(kind) and (pc.max(array).as_py() or 0) >= 2**63:
        raise unfilterable(name, "integers beyond 2^63")
    if types.is_integer(kind):
        return array.cast(pa.int64()), "integer"
    if types.is_floating(kind) or types.is_decimal(kind):
        return as_floats(array), "number"
    if "string" in str(kind).partition("<")[0]:
        return array.cast(pa.string()), "text"
    if types.is_date(kind) or types.is_timestamp(kind):
        return moment_text(array), "moment"
    if types.is_boolean(kind) or types.is_null(kind):
        return array, "boolean" if types.is_boolean(kind) else "null"
    raise unfilterable(name, str(kind))


def _remainder(left: pa.Array, right: pa.Array) -> pa.Array:
    missing = pc.or_kleene(pc.is_null(left), pc.fill_null(pc.equal(right, 0), True))
    with np.errstate(all="ignore"):
        values = np.fmod(as_numpy(pc.fill_null(left, 0)), as_numpy(pc.fill_null(right, 1)))
    return _unless(missing, pa.array(values, from_pandas=True))


_OPERATIONS: dict[str, Callable[..., pa.Array]] = {
    "=": pc.equal,
    "<": pc.less,
    "<=": pc.less_equal,
    ">": pc.greater,
    ">=": pc.greater_equal,
    "and": lambda *terms: reduce(pc.and_kleene, terms),
    "or": lambda *terms: reduce(pc.or_kleene, terms),
    "not": pc.invert,
    "is null": pc.is_null,
    "+": lambda left, right: as_floats(pc.add(left, right)),
    "-": lambda left, right: as_floats(pc.subtract(left, right)),
    "*": lambda left, right: as_floats(pc.multiply(left, right)),
    "/": lambda left, right: as_floats(pc.divide(left, _unless(pc.equal(right, 0), right))),
    "%": _remainder,
    "abs": pc.abs,
    "lower": pc.utf8_lower,
    "upper": pc.utf8_upper,
    "length": lambda text: pc.utf8_length(text).cast(pa.int64()),
    "cast": lambda value: value,
    "integer to number": as_floats,
    "integer to text": lambda value: value.cast(pa.string()),
}


def _evaluate(node: Node, columns: dict[str, Any], rows: int) -> pa.Array:
    if node.op == "column":
        return columns[node.value]
    if node.op == "literal":
        return pa.repeat(node.value, rows)
    if node.op == "null":
        return pa.nulls(rows, _NULLS.get(node.value, pa.string()))
    args = [_evaluate(arg, columns, rows) for arg in node.args]
    if node.op.startswith("text to "):
        return _from_text(node, args[0])
    if node.op == "substring":
        start, length = node.value
        return pc.utf8_slice_codeunits(args[0], start - 1, start - 1 + length)
    if node.op == "matches":
        return pc.match_substring_regex(args[0], node.value)
    return _OPERATIONS[node.op](*args)


def numbers(array: pa.Array, name: str) -> NDArray[np.float64]:
    """A column to be summed, with NaN for NULL."""
    values, kind = _column(array, name)
    return as_numpy(_evaluate(as_number(name, kind), {name: values}, len(array)))


def passes(condition: Node, batch: pa.RecordBatch) -> NDArray[np.bool_]:
    """Which rows meet the condition."""
    found = {name: _column(batch.column(name), name) for name in condition.columns()}
    tree = typed(condition, {name: kind for name, (_, kind) in found.items()})
    columns = {name: array for name, (array, _) in found.items()}
    return as_numpy(pc.fill_null(_evaluate(tree, columns, batch.num_rows), False))
