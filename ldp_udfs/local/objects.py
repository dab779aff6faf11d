"""Columns of Python objects, for a filter or a sum, with each value keeping its own type.

Arrow would choose one type for a batch, so that a float would round the integers beside it, a date
would cut the time off a timestamp, and one decimal would set the places of all.
"""

import datetime as dt
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ldp_udfs.local.keys import as_numpy

# Exact numbers, each written with its own places.
NUMERALS = pa.struct([("\x1fnumeral", pa.string())])
_TYPE = "\x1ftype"


def _numerals(values: NDArray[Any]) -> pa.Array:
    texts = [
        None if x is None else f"{Decimal(x if isinstance(x, Decimal) else int(x)):f}"
        for x in values
    ]
    return pa.StructArray.from_arrays([pa.array(texts, pa.string())], fields=list(NUMERALS))


def _of_one_type(values: NDArray[Any], kind: type) -> pa.Array:
    if issubclass(kind, Decimal):
        return _numerals(values)
    if issubclass(kind, dt.datetime):
        return pa.array(values, pa.timestamp("us"))
    try:
        return pa.array(values)
    except OverflowError:
        if not issubclass(kind, int):
            raise
        return _numerals(values)


def object_array(values: NDArray[Any], missing: NDArray[np.bool_]) -> pa.Array:
    """An array that `passes` and `numbers` take. With several types it has a field for each."""
    none = np.array(None)
    types = list(map(type, np.where(missing, none, values)))
    known = {kind: code for code, kind in enumerate(dict.fromkeys(types))}
    codes = np.fromiter(map(known.__getitem__, types), np.int32, len(types))
    fields = {
        str(code): _of_one_type(np.where(codes == code, values, none), kind)
        for kind, code in known.items()
        if kind is not type(None)
    }
    if len(fields) < 2:
        return next(iter(fields.values()), pa.nulls(len(values)))
    return pa.StructArray.from_arrays([pa.array(codes), *fields.values()], [_TYPE, *fields])


def by_type(array: pa.Array) -> list[tuple[NDArray[np.intp], pa.Array]]:
    """The rows and the values of each type, if `object_array` found several."""
    if not pa.types.is_struct(array.type) or array.type.get_field_index(_TYPE) < 0:
        return []
    fields = dict(zip((each.name for each in array.type), array.flatten(), strict=True))
    codes, parts = as_numpy(fields[_TYPE]), []
    for code in np.unique(codes).tolist() or [-1]:
        rows = np.flatnonzero(codes == code)
        values = fields.get(str(code))
        parts.append((rows, pa.nulls(len(rows)) if values is None else values.take(rows)))
    return parts
