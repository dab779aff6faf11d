"""Expressions on a batch, which may hold columns of Python objects.

Arrow would choose one type for such a column, so that a float would round the integers beside it
and a date would cut the time off a timestamp. So each value keeps its own type.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ldp_udfs.expressions.in_process import Evaluator, typed_column
from ldp_udfs.expressions.tree import CHAR, TEXT, Node
from ldp_udfs.expressions.typing import Typing, typed_condition, typed_number, typed_value
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.keys.arrow import as_numpy
from ldp_udfs.keys.pandas_columns import OBJECT_TYPE

_Array = NDArray[Any]


def _by_type(arrays: Mapping[str, pa.Array], rows: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The positions and the columns of each combination of the objects' types."""
    for name, array in arrays.items():
        if pa.types.is_struct(array.type) and array.type.get_field_index(OBJECT_TYPE) >= 0:
            fields = dict(zip((each.name for each in array.type), array.flatten(), strict=True))
            for code in np.unique(codes := as_numpy(fields[OBJECT_TYPE])).tolist():
                chosen = np.flatnonzero(codes == code)
                own = {**arrays, name: fields.get(str(code), pa.nulls(len(array)))}
                alike = {other: values.take(chosen) for other, values in own.items()}
                yield from _by_type(alike, chosen if rows is ... else rows[chosen])
            return
    yield rows, dict(arrays)


def evaluated(
    node: Node,
    typing: Typing,
    batch: pa.RecordBatch,
    selection: Selection,
    dtype: type,
    convert: Callable[[pa.Array], Any] = as_numpy,
) -> _Array:
    """The expression's value in each row, after `convert`."""
    found: _Array = np.empty(batch.num_rows, dtype)
    for rows, arrays in _by_type({name: batch.column(name) for name in node.columns()}, ...):
        columns = {name: typed_column(array) for name, array in arrays.items()}
        types = {name: kind for name, (_, kind) in columns.items()}
        types |= {name: CHAR for name in selection.padded if types.get(name) == TEXT}
        values = {name: array for name, (array, _) in columns.items()}
        evaluator = Evaluator(values, len(found if rows is ... else rows), selection.zone)
        found[rows] = convert(evaluator.value(typing(node, types, selection.zone)))
    return found


def numbers(node: Node, batch: pa.RecordBatch, selection: Selection) -> NDArray[np.float64]:
    """With NaN for NULL."""
    return evaluated(node, typed_number, batch, selection, np.float64)


def labels(node: Node, batch: pa.RecordBatch, selection: Selection) -> list[Any]:
    return list(evaluated(node, typed_value, batch, selection, object, lambda x: x.to_pylist()))


def passes(condition: Node, batch: pa.RecordBatch, selection: Selection) -> NDArray[np.bool_]:
    """Which rows meet one of the selection's filters."""
    return evaluated(condition, typed_condition, batch, selection, np.bool_)
