"""Filters and sums on a batch, which may hold columns of Python objects.

Arrow would choose one type for such a column, so that a float would round the integers beside it
and a date would cut the time off a timestamp. So each value keeps its own type.
"""

import datetime as dt
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ldp_udfs.expressions.in_process import Evaluator, typed_column
from ldp_udfs.expressions.tree import CHAR, MOST_DIGITS, TEXT, Node, Type
from ldp_udfs.expressions.typing import typed_condition, typed_number
from ldp_udfs.local.keys import as_numpy
from ldp_udfs.methods.selection import Selection

_TYPE = "\x1ftype"


def _type_of(value: object) -> Any:
    """A Python type, or an Arrow type where that of Python does not settle it."""
    if isinstance(value, Decimal):
        return pa.decimal128(MOST_DIGITS, max(-int(value.as_tuple().exponent), 0))
    if isinstance(value, dt.datetime):
        return pa.timestamp("us", value.tzinfo and "UTC")
    is_long = isinstance(value, int) and not -(2**63) <= value < 2**63
    return pa.decimal128(MOST_DIGITS, 0) if is_long else type(value)


def object_array(values: NDArray[Any], missing: NDArray[np.bool_]) -> pa.Array:
    """Python objects as an array, which has a field for each type if there are several."""
    none = np.array(None)
    types = list(map(_type_of, np.where(missing, none, values)))
    known = {kind: code for code, kind in enumerate(dict.fromkeys(types))}
    codes = np.fromiter(map(known.__getitem__, types), np.int32, len(types))
    fields = {
        str(code): pa.array(
            np.where(codes == code, values, none), None if isinstance(kind, type) else kind
        )
        for kind, code in known.items()
        if kind is not type(None)
    }
    if len(fields) < 2:
        return next(iter(fields.values()), pa.nulls(len(values)))
    return pa.StructArray.from_arrays([pa.array(codes), *fields.values()], [_TYPE, *fields])


def _evaluated(
    typed: Callable[[Mapping[str, Type]], Node],
    arrays: Mapping[str, pa.Array],
    into: NDArray[Any],
    zone: str,
) -> NDArray[Any]:
    """Fill `into`, one combination of the objects' types at a time."""
    for name, array in arrays.items():
        if pa.types.is_struct(array.type) and array.type.get_field_index(_TYPE) >= 0:
            fields = dict(zip((each.name for each in array.type), array.flatten(), strict=True))
            for code in np.unique(codes := as_numpy(fields[_TYPE])).tolist():
                rows = np.flatnonzero(codes == code)
                own = {**arrays, name: fields.get(str(code), pa.nulls(len(array)))}
                alike = {other: values.take(rows) for other, values in own.items()}
                into[rows] = _evaluated(typed, alike, into[rows], zone)
            return into
    columns = {name: typed_column(array) for name, array in arrays.items()}
    node = typed({name: kind for name, (_, kind) in columns.items()})
    values = {name: array for name, (array, _) in columns.items()}
    return as_numpy(Evaluator(values, len(into), zone).value(node))


def numbers(array: pa.Array, name: str) -> NDArray[np.float64]:
    """A column to be summed, with NaN for NULL."""
    found = np.empty(len(array))
    return _evaluated(lambda types: typed_number(name, types[name]), {name: array}, found, "UTC")


def passes(condition: Node, batch: pa.RecordBatch, selection: Selection) -> NDArray[np.bool_]:
    """Which rows meet one of the selection's filters."""

    def typed(types: Mapping[str, Type]) -> Node:
        padded = {name: CHAR for name in selection.padded if types.get(name) == TEXT}
        return typed_condition(condition, {**types, **padded}, selection.zone)

    arrays = {name: batch.column(name) for name in condition.columns()}
    return _evaluated(typed, arrays, np.empty(batch.num_rows, np.bool_), selection.zone)
