"""Columns of Python objects, for a filter or a sum, with each value keeping its own type.

Arrow would choose one type for a batch, so that a float would round the integers beside it, a date
would cut the time off a timestamp, and one decimal would set the places of all.
"""

import datetime as dt
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from decimal import Decimal
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ldp_udfs.core.conditions import (
    COMPARISONS,
    MOMENT_STEPS,
    SPELLINGS,
    TRUE_TEXT,
    Node,
    as_number,
    places_of,
    typed,
    unconvertible,
)
from ldp_udfs.local.decimals import (
    Decimals,
    calculate,
    compare,
    constant,
    decimals,
    to_floats,
    to_text,
)
from ldp_udfs.local.keys import as_numpy, moment_text

# Exact numbers, each written with its own places.
NUMERALS = pa.struct([("\x1fnumeral", pa.string())])
_TYPE = "\x1ftype"

_NULLS = {"boolean": pa.bool_(), "exact": pa.int64(), "integer": pa.int64(), "number": pa.float64()}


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
    """Python objects as an array that `passes` and `numbers` take, with a field for each type.

    Arrow would choose one type for a batch, so that a float would round the integers beside it, a
    date would cut the time off a timestamp, and one decimal would set the places of all.
    """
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


def as_floats(array: pa.Array) -> pa.Array:
    """Float64, with NULL for NaN. A decimal goes by way of text, which rounds correctly."""
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.string())
    floats = array.cast(pa.float64(), safe=False)
    return _unless(pc.is_nan(floats), floats)


def _unless(missing: pa.Array, values: pa.Array) -> pa.Array:
    return pc.if_else(missing, pa.scalar(None, values.type), values)


def _spells(kind: str, text: pa.Array) -> pa.Array:
    return pc.match_substring_regex(text, f"^({SPELLINGS[kind]})$")


def _canonical(moments: pa.Array) -> pa.Array:
    for pattern, replacement in MOMENT_STEPS:
        moments = pc.replace_substring_regex(moments, pattern, replacement.replace("$1", r"\1"))
    return moments


def _moment_or_text(text: pa.Array) -> pa.Array:
    distinct = pc.utf8_trim(text, " ").dictionary_encode()
    text = distinct.dictionary
    return pc.if_else(_spells("moment", text), _canonical(text), text).take(distinct.indices)


def _from_text(node: Node, text: pa.Array) -> pa.Array:
    kind, text = node.op.removeprefix("text to "), pc.utf8_trim(text, " ")
    text = _unless(pc.equal(text, ""), text)
    if pc.any(pc.invert(_spells(kind, text))).as_py():
        raise unconvertible(node)
    if kind == "boolean":
        return pc.match_substring_regex(text, TRUE_TEXT)
    if kind == "moment":
        return _canonical(text)
    text = pc.utf8_ltrim(text, "+")
    return text if kind == "exact" else text.cast(_NULLS[kind])


def _as_in_java(numeral: str) -> str:
    number = Decimal(numeral)
    if number.is_infinite():
        return str(number)
    plain = not number or -3 <= number.adjusted() < 7
    digits, _, exponent = format(number, "f" if plain else "e").partition("e")
    whole, _, fraction = digits.partition(".")
    return f"{whole}.{fraction.rstrip('0') or 0}" + ("" if plain else f"E{int(exponent)}")


def _float_text(floats: pa.Array) -> pa.Array:
    distinct = floats.cast(pa.string()).dictionary_encode()
    texts = list(map(_as_in_java, distinct.dictionary.to_pylist()))
    return pa.array(texts, pa.string()).take(distinct.indices)


def _column(array: pa.Array) -> tuple[pa.Array, str]:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind, types = array.type, pa.types
    if types.is_uint64(kind) or types.is_decimal(kind):
        return array, "exact"
    if types.is_integer(kind):
        return array.cast(pa.int64()), "exact"
    if kind == NUMERALS:
        return array.flatten()[0], "numeral"
    if types.is_floating(kind):
        return as_floats(array), "number" if types.is_float64(kind) else "float"
    if "string" in str(kind).partition("<")[0]:
        return array.cast(pa.string()), "text"
    if types.is_date(kind) or types.is_timestamp(kind):
        return moment_text(array), "date" if types.is_date(kind) else "moment"
    return array, "boolean" if types.is_boolean(kind) else str(kind)


def _remainder(left: pa.Array, right: pa.Array) -> pa.Array:
    with np.errstate(all="ignore"):
        return pa.array(np.fmod(as_numpy(left), as_numpy(right)), from_pandas=True)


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
    "is true": lambda value: pc.fill_null(value, False),
    "+": lambda left, right: as_floats(pc.add(left, right)),
    "-": lambda left, right: as_floats(pc.subtract(left, right)),
    "*": lambda left, right: as_floats(pc.multiply(left, right)),
    "/": lambda left, right: as_floats(pc.divide(left, _unless(pc.equal(right, 0), right))),
    "%": _remainder,
    "abs": pc.abs,
    "lower": pc.utf8_lower,
    "upper": pc.utf8_upper,
    "rtrim": lambda text: pc.utf8_rtrim(text, " "),
    "length": lambda text: pc.utf8_length(text).cast(pa.int64()),
    "cast": lambda value: value,
    "moment or text": _moment_or_text,
    "exact to number": as_floats,
    "boolean to number": as_floats,
    "boolean to text": lambda value: value.cast(pa.string()),
    "number to text": _float_text,
    "float to text": lambda value: _float_text(value.cast(pa.float32())),
    "moment to text": lambda text: pc.replace_substring_regex(text, "^([^ ]*)$", r"\1 00:00:00"),
}


@dataclass
class _Evaluator:
    """An exact value is `Decimals`, or any array that `decimals` takes."""

    columns: dict[str, pa.Array]
    rows: int
    converted: dict[Node, pa.Array] = field(default_factory=dict)

    def value(self, node: Node) -> Any:
        if node.op == "column":
            return self.columns[node.value]
        if node.op == "literal":
            exact = type(node.value) in (int, Decimal)
            return constant(node.value) if exact else pa.repeat(node.value, self.rows)
        if node.op == "null":
            return pa.nulls(self.rows, _NULLS.get(node.value, pa.string()))
        if not node.op.startswith(("text to ", "moment or ")):
            return self._apply(node, *map(self.value, node.args))
        # IN and BETWEEN repeat their subject.
        if node not in self.converted:
            self.converted[node] = self._apply(node, self.value(node.args[0]))
        return self.converted[node]

    def _apply(self, node: Node, *args: Any) -> Any:
        op, first = node.op, args[0]
        if op.startswith("text to "):
            return _from_text(node, first)
        if op == "substring":
            start, length = node.value
            return pc.utf8_slice_codeunits(first, start - 1, start - 1 + length)
        if op == "matches":
            return pc.match_substring_regex(first, node.value)
        if op == "exact to text":
            scales = {name: getattr(x.type, "scale", 0) for name, x in self.columns.items()}
            return to_text(decimals(first), places_of(node.args[0], scales), self.rows)
        if op == "exact to number" and isinstance(first, Decimals):
            return to_floats(first, self.rows)
        if op == "is null" and isinstance(first, Decimals):
            return pa.array(np.resize(first.missing, self.rows))
        if op in _OPERATIONS:
            return _OPERATIONS[op](*args)
        if (op := op.removeprefix("exact ")) in COMPARISONS:
            return self._compare(op, *args)
        return calculate(op, *map(decimals, args))

    def _compare(self, op: str, *sides: Any) -> pa.Array:
        def floats(side: Any) -> pa.Array:
            return to_floats(side, 1)[0] if isinstance(side, Decimals) else as_floats(side)

        arrays = [x for x in sides if not isinstance(x, Decimals)]
        constants = [x for x in sides if isinstance(x, Decimals) and len(x.units) == 1]
        if len(arrays) + len(constants) == 2 and self.rows > 1:
            if any(pa.types.is_string(x.type) for x in arrays):
                # Rounding keeps the order, so floats decide all but their ties, and are quicker.
                rounded = list(map(floats, sides))
                ties = pc.fill_null(pc.equal(*rounded), False)
                a, b = (x if isinstance(x, Decimals) else decimals(x.filter(ties)) for x in sides)
                decided = compare(op, a, b, pc.sum(ties).as_py())
                return pc.replace_with_mask(_OPERATIONS[op](*rounded), ties, decided)
            whole = all(x.units.dtype != object and not x.scale for x in constants)
            if arrays and whole and all(pa.types.is_int64(x.type) for x in arrays):
                return _OPERATIONS[op](
                    *(
                        x.masked(x.units, 1, pa.int64())[0] if isinstance(x, Decimals) else x
                        for x in sides
                    )
                )
        return compare(op, decimals(sides[0]), decimals(sides[1]), self.rows)


def numbers(array: pa.Array, name: str) -> NDArray[np.float64]:
    """A column to be summed, with NaN for NULL."""
    if parts := by_type(array):
        result = np.full(len(array), np.nan)
        for rows, part in parts:
            result[rows] = numbers(part, name)
        return result
    values, kind = _column(array)
    return as_numpy(_Evaluator({name: values}, len(array)).value(as_number(name, kind)))


def passes(
    condition: Node, batch: pa.RecordBatch, padded: Collection[str] = ()
) -> NDArray[np.bool_]:
    """Which rows meet the condition. The `padded` columns are of type CHAR(n)."""
    arrays = {name: batch.column(name) for name in condition.columns()}
    for name, array in arrays.items():
        if parts := by_type(array):
            result = np.zeros(batch.num_rows, np.bool_)
            for rows, part in parts:
                alike = {other: x.take(rows) for other, x in arrays.items()} | {name: part}
                result[rows] = passes(condition, pa.RecordBatch.from_pydict(alike), padded)
            return result
    columns, kinds = {}, {}
    for name, array in arrays.items():
        columns[name], kind = _column(array)
        kinds[name] = "char" if kind == "text" and name in padded else kind
    found = _Evaluator(columns, batch.num_rows).value(typed(condition, kinds))
    return as_numpy(pc.fill_null(found, False))
