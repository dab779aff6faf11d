"""Evaluating a condition on an Arrow batch. `spark/filters.py` must agree with it."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ldp_udfs.core.conditions import MOMENT, NUMBER, Node, typed, unfilterable, unsummable
from ldp_udfs.local.keys import as_numpy, moment_text, tidy_moment

_NULLS = {"boolean": pa.bool_(), "integer": pa.int64(), "number": pa.float64()}


def as_floats(array: pa.Array) -> pa.Array:
    """Float64, with NULL for NaN. A decimal goes by way of text, which rounds correctly."""
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.string())
    floats = array.cast(pa.float64(), safe=False)
    return _unless(pc.is_nan(floats), floats)


def _unless(missing: pa.Array, values: pa.Array) -> pa.Array:
    return pc.if_else(missing, pa.scalar(None, values.type), values)


def _matching(text: pa.Array, pattern: str) -> pa.Array:
    text = pc.utf8_trim(text, " ")
    return _unless(pc.invert(pc.match_substring_regex(text, f"^{pattern}$")), text)


def _column(array: pa.Array, name: str) -> tuple[pa.Array, str]:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind, types = array.type, pa.types
    if types.is_integer(kind) and not types.is_uint64(kind):
        return array.cast(pa.int64()), "integer"
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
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


def _to_boolean(text: pa.Array) -> pa.Array:
    return pc.equal(_matching(pc.ascii_lower(text), "(true|false)"), "true")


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
    "text to number": lambda text: pc.utf8_ltrim(_matching(text, NUMBER), "+").cast(pa.float64()),
    "text to moment": lambda text: tidy_moment(
        pc.replace_substring(_matching(text, MOMENT), "T", " ")
    ),
    "text to boolean": _to_boolean,
}


def _evaluate(node: Node, columns: dict[str, Any], rows: int) -> pa.Array:
    if node.op == "column":
        return columns[node.value]
    if node.op == "literal":
        return pa.repeat(node.value, rows)
    if node.op == "null":
        return pa.nulls(rows, _NULLS.get(node.value, pa.string()))
    args = [_evaluate(arg, columns, rows) for arg in node.args]
    if node.op == "substring":
        start, length = node.value
        return pc.utf8_slice_codeunits(args[0], start - 1, start - 1 + length)
    if node.op == "matches":
        return pc.match_substring_regex(args[0], node.value)
    return _OPERATIONS[node.op](*args)


def numbers(array: pa.Array, name: str) -> NDArray[np.float64]:
    """A column to be summed, with NaN for NULL."""
    values, kind = _column(array, name)
    if kind == "text" and _is_numeric(values):
        values = _OPERATIONS["text to number"](values)
    elif kind not in ("integer", "number", "null"):
        raise unsummable(name, str(array.type))
    return as_numpy(values.cast(pa.float64(), safe=False))


def _is_numeric(text: pa.Array) -> bool:
    return bool(_matching(text, NUMBER).null_count == text.null_count)


def passes(condition: Node, batch: pa.RecordBatch) -> NDArray[np.bool_]:
    """Which rows meet the condition."""
    found = {name: _column(batch.column(name), name) for name in condition.columns()}
    tree = typed(condition, {name: kind for name, (_, kind) in found.items()})
    columns = {name: array for name, (array, _) in found.items()}
    return as_numpy(pc.fill_null(_evaluate(tree, columns, batch.num_rows), False))
