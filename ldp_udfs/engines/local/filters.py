"""Filters and sums on a batch, which may hold columns of Python objects.

Arrow would choose one type for such a column, so that a float would round the integers beside it
and a date would cut the time off a timestamp. So each value keeps its own type.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ldp_udfs.expressions.in_process import Evaluator, typed_column
from ldp_udfs.expressions.tree import CHAR, TEXT, Node, Type
from ldp_udfs.expressions.typing import typed_condition, typed_number
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.keys.arrow import as_numpy
from ldp_udfs.keys.pandas_columns import OBJECT_TYPE


def _evaluated(
    typed: Callable[[Mapping[str, Type]], Node],
    arrays: Mapping[str, pa.Array],
    into: NDArray[Any],
    zone: str,
) -> NDArray[Any]:
    """Fill `into`, one combination of the objects' types at a time."""
    for name, array in arrays.items():
        if pa.types.is_struct(array.type) and array.type.get_field_index(OBJECT_TYPE) >= 0:
            fields = dict(zip((each.name for each in array.type), array.flatten(), strict=True))
            for code in np.unique(codes := as_numpy(fields[OBJECT_TYPE])).tolist():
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
