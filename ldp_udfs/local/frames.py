"""pandas columns as Arrow arrays, with no key changed on the way."""

import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.keys import Fingerprints, fingerprint
from ldp_udfs.local.keys import fingerprints

_PLAIN_TYPES = (str, bytes, int, float, bool, dt.date, type(None))
_UNMIXED = ("string", "bytes", "integer", "floating", "boolean", "empty")


def _convert(column: pd.Series) -> pa.Array | None:
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        # Arrow's message would quote the value.
        return None
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _of_objects(column: pd.Series, fold_case: bool) -> Fingerprints:
    """Each Python type on its own: together, Arrow would turn text to bytes and ints to floats."""
    result = np.empty(len(column), np.int64)
    codes, types = pd.factorize(np.frompyfunc(type, 1, 1)(column.to_numpy()))
    for code, kind in enumerate(types):
        rows = codes == code
        array = _convert(column[rows]) if kind in _PLAIN_TYPES else None
        if array is not None:
            result[rows] = fingerprints(array, fold_case)
        elif kind.__hash__ is None:
            result[rows] = [fingerprint(value, fold_case) for value in column[rows]]
        else:
            places, distinct = pd.factorize(column[rows].to_numpy())
            # factorize gives a missing value the place −1.
            known = [fingerprint(value, fold_case) for value in [*distinct, None]]
            result[rows] = np.array(known, np.int64)[places]
    return result


def _unpacked(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.dtype == object:
        return column.astype(object)
    return column


def key_array(column: pd.Series, fold_case: bool) -> pa.Array:
    """An array with the column's fingerprints. An int64 is its own, so it may be those."""
    column = _unpacked(column)
    plain = column.dtype != object or pd.api.types.infer_dtype(column) in _UNMIXED
    array = _convert(column) if plain else None
    return pa.array(_of_objects(column.astype(object), fold_case)) if array is None else array


def value_array(column: pd.Series, name: str) -> pa.Array:
    """An array with the column's values, for a filter or a sum."""
    column = _unpacked(column)
    mixed = column.dtype == object and pd.api.types.infer_dtype(column) == "mixed"
    array = None if mixed else _convert(column)
    if array is None:
        raise InputError(f"Column {name!r} mixes types. Convert it to one type first.")
    return array
