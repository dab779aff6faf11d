"""pandas columns as Arrow arrays, with no key or value changed on the way."""

import datetime as dt
import uuid
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import Fingerprints
from ldp_udfs.core.rules import Reading, Rule
from ldp_udfs.expressions.tree import MOST_DIGITS
from ldp_udfs.keys.arrow import fingerprints, type_of
from ldp_udfs.keys.scalar import fingerprint
from ldp_udfs.keys.scalar_rules import text_under

OBJECT_TYPE = "\x1ftype"  # the field that says which other field holds a row's object
_PLAIN_TYPES = (str, bytes, int, float, bool, dt.date, type(None))
_UNMIXED = ("string", "bytes", "integer", "floating", "boolean", "empty")
_OBJECT_TYPES = (
    (Decimal, "decimal"),
    (dt.datetime, "timestamp"),
    (dt.date, "date"),
    (uuid.UUID, "uuid"),
    (bytes | bytearray, "bytes"),
    (bool | np.bool_, "boolean"),
)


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
    return pa.StructArray.from_arrays([pa.array(codes), *fields.values()], [OBJECT_TYPE, *fields])


def _convert(column: pd.Series, each_type: bool = False) -> pa.Array | None:
    try:
        if each_type:
            return object_array(column.to_numpy(), column.isna().to_numpy())
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        # Arrow's message would quote the value.
        return None
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _readable(values: pd.Series, kind: type) -> pa.Array | None:
    """Odd forms of the types that a reading changes, such as text with half a character."""
    if issubclass(kind, str):
        data = [str.encode(each, "utf-8", "surrogatepass") for each in values]
        return pa.array(data, pa.binary()).view(pa.string())
    if issubclass(kind, bytes | bytearray):
        return pa.array(list(map(bytes, values)), pa.binary())
    # Arrow would take all timestamps to be in the zone of the first.
    wall_clocks = issubclass(kind, dt.date) and not any(getattr(x, "tzinfo", 0) for x in values)
    return _convert(values) if wall_clocks else None


def _of_objects(column: pd.Series, folding: str, reading: Reading | None) -> Fingerprints:
    """Each Python type on its own: together, Arrow would turn text to bytes and ints to floats."""
    result = np.empty(len(column), np.int64)
    codes, types = pd.factorize(np.frompyfunc(type, 1, 1)(column.to_numpy()))
    for code, kind in enumerate(types):
        rows = codes == code
        array = _convert(column[rows]) if kind in _PLAIN_TYPES else None
        if reading and array is None:
            array = _readable(column[rows], kind)
        if array is not None:
            result[rows] = fingerprints(array, folding, reading)
        elif kind.__hash__ is None:
            result[rows] = [fingerprint(value, folding) for value in column[rows]]
        else:
            places, distinct = pd.factorize(column[rows].to_numpy())
            # factorize gives a missing value the place −1.
            known = [fingerprint(value, folding) for value in [*distinct, None]]
            result[rows] = np.array(known, np.int64)[places]
    return result


def _unpacked(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.dtype == object:
        return column.astype(object)
    return column


def _as_texts(column: pd.Series, rule: Rule) -> pa.Array:
    texts = (
        None if missing else text_under(rule, x)
        for x, missing in zip(column, column.isna(), strict=True)
    )
    data = [text and text.encode("utf-8", "surrogatepass") for text in texts]
    return pa.array(data, pa.binary()).view(pa.string())


def key_array(column: pd.Series, rule: Rule, reading: Reading | None = None) -> pa.Array:
    """An array with the column's fingerprints. An int64 is its own, so it may be those."""
    column = _unpacked(column)
    plain = column.dtype != object or pd.api.types.infer_dtype(column) in _UNMIXED
    if (array := _convert(column) if plain else None) is not None:
        return array
    if rule.respells:
        return _as_texts(column.astype(object), rule)
    return pa.array(_of_objects(column.astype(object), rule.folding, rule.reading or reading))


def _type_of_objects(column: pd.Series) -> str | None:
    if (inferred := pd.api.types.infer_dtype(column)) in ("string", "empty"):
        return "text" if inferred == "string" else None
    values = column.dropna()
    found = {
        next((name for kinds, name in _OBJECT_TYPES if issubclass(kind, kinds)), "text")
        for kind in set(map(type, values))
    }
    if "timestamp" in found:
        moments = (each for each in values if isinstance(each, dt.datetime))
        found = found - {"timestamp"} | {"instant" if x.tzinfo else "timestamp" for x in moments}
    return "mixed" if len(found) > 1 else next(iter(found), None)


def column_type(column: pd.Series) -> str | None:
    """Plain numbers among objects count as text, as they do in a column of codes from a sheet."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.dtype.categories)
    if column.dtype == object:
        return _type_of_objects(column)
    empty = _convert(_unpacked(column.iloc[:0]))
    return None if empty is None else type_of(empty.type)


def value_array(column: pd.Series, name: str) -> pa.Array:
    """An array with the column's values, for a filter or a sum."""
    column = _unpacked(column)
    mixed = column.dtype == object and pd.api.types.infer_dtype(column) == "mixed"
    array = None if mixed else _convert(column, each_type=column.dtype == object)
    if array is None:
        raise InputError(f"Column {name!r} mixes types. Convert it to one type first.")
    return array
