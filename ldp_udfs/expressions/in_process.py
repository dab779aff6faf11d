"""A typed tree evaluated with pyarrow. `spark_sql.py` must agree with it."""

import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal, localcontext
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.zones import offsets
from ldp_udfs.expressions.tree import (
    BOOLEAN,
    DATE,
    DOUBLE,
    EXACT_CONTEXT,
    EXACTS,
    FLOAT,
    FLOATS,
    INSTANT,
    INTEGER,
    MOST_DIGITS,
    NULL,
    NUMERAL,
    TEXT,
    TEXTS,
    TIMES,
    TIMESTAMP,
    TOO_MANY_DIGITS,
    Node,
    Type,
    converted,
    rounded,
    short_numeral,
)

_ARROW_TYPES = {
    **dict.fromkeys((*TEXTS, "null"), pa.string()),
    **dict.fromkeys(FLOATS, pa.float64()),
    **dict.fromkeys(("timestamp", "instant"), pa.timestamp("us")),
    "boolean": pa.bool_(),
    "integer": pa.int64(),
    "date": pa.date32(),
}
_MICROSECONDS = 10**6


def _arrow_type(kind: Type) -> pa.DataType:
    return _ARROW_TYPES.get(kind.kind) or pa.decimal128(kind.digits, kind.places)


def _unless(missing: pa.Array, values: pa.Array) -> pa.Array:
    # With a scalar NULL, pyarrow 14 garbles a slice of strings.
    return pc.if_else(missing, pa.nulls(len(values), values.type), values)


def _without_nan(floats: pa.Array) -> pa.Array:
    return _unless(pc.is_nan(floats), floats)


def _fitted(numbers: pa.Array, kind: Type) -> pa.Array:
    try:
        return numbers.cast(_arrow_type(kind))
    except pa.ArrowInvalid:
        raise InputError(TOO_MANY_DIGITS) from None


def typed_column(array: pa.Array) -> tuple[pa.Array, Type]:
    """A column as it is evaluated, and its type."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    own, types = array.type, pa.types
    if types.is_uint64(own):
        return _fitted(array, kind := Type("whole", 20)), kind
    if types.is_decimal(own):
        places = min(max(own.scale, 0), MOST_DIGITS)
        kind = Type("decimal", min(own.precision - own.scale + places, MOST_DIGITS), places)
        return _fitted(array, kind), kind
    if types.is_floating(own):
        return _without_nan(array.cast(pa.float64())), DOUBLE if types.is_float64(own) else FLOAT
    tests = (
        (types.is_integer(own), INTEGER),
        ("string" in str(own).partition("<")[0], TEXT),
        (types.is_date(own), DATE),
        (types.is_timestamp(own), INSTANT if getattr(own, "tz", None) else TIMESTAMP),
        (types.is_boolean(own), BOOLEAN),
        (types.is_null(own), NULL),
    )
    for kind in (kind for fits, kind in tests if fits):
        return array.cast(_arrow_type(kind), safe=False), kind
    return array, Type(str(own))


def _each(function: Callable[[Any], Any], values: pa.Array, kind: Type) -> pa.Array:
    """For what pyarrow lacks. Python sees each distinct value once."""
    coded = values.dictionary_encode()
    found = list(map(function, coded.dictionary.to_pylist()))
    return pa.array(found, _arrow_type(kind)).take(coded.indices)


def _numerals(text: pa.Array, pattern: str, kind: Type) -> pa.Array:
    text = pc.utf8_trim(text, " ")
    text = _unless(pc.invert(pc.match_substring_regex(text, f"^{pattern}$")), text)
    return pc.utf8_ltrim(text, "+").cast(_arrow_type(kind))


def _shifted(times: pa.Array, zone: str, to_utc: bool) -> pa.Array:
    ticks = np.asarray(pc.fill_null(times.cast(pa.int64()), 0))
    east = offsets(ticks // _MICROSECONDS, zone, wall_clock=to_utc) * _MICROSECONDS
    return pc.add(times, pa.array(-east if to_utc else east, pa.duration("us")))


def _converted(values: pa.Array, own: Type, wanted: Type, zone: str) -> pa.Array:
    """NULL where a value does not convert."""
    if own.kind in TIMES and INSTANT in (own, wanted):
        return _shifted(values, zone, to_utc=wanted == INSTANT)
    if own == TIMESTAMP and wanted == TEXT:
        return pc.utf8_rtrim(pc.utf8_rtrim(values.cast(pa.string()), "0"), ".")
    if own == TIMESTAMP:
        return pc.floor_temporal(values, unit="day").cast(pa.date32())
    if own == DATE or (wanted == TEXT and own.kind in ("boolean", "integer")):
        return values.cast(_arrow_type(wanted))
    if wanted == DOUBLE and own.kind in TEXTS:
        return _numerals(values, NUMERAL, wanted)
    if wanted == DOUBLE:
        # A decimal goes by way of text, which rounds correctly.
        exact = values.cast(pa.string()) if pa.types.is_decimal(values.type) else values
        return exact.cast(pa.float64(), safe=False)
    if own.kind in EXACTS and wanted.kind in ("whole", "decimal"):
        with suppress(pa.ArrowInvalid):
            decimals = values.cast(pa.decimal128(20, 0)) if own.kind == "integer" else values
            return decimals.cast(_arrow_type(wanted))
    return _each(partial(converted, own=own, wanted=wanted, zone=zone), values, wanted)


def _cast(node: Node, values: pa.Array, zone: str) -> pa.Array:
    own = node.args[0].type
    if own.kind in TEXTS:
        values = _unless(pc.equal(pc.utf8_trim(values, " "), ""), values)
    found = _converted(values, own, node.type, zone)
    if node.value and found.null_count > values.null_count:
        raise InputError(node.value)
    return found


def _remainder(left: pa.Array, right: pa.Array) -> pa.Array:
    missing = np.asarray(pc.or_(left.is_null(), right.is_null()))
    with np.errstate(all="ignore"):
        found = np.fmod(*(np.asarray(pc.fill_null(side, 1)) for side in (left, right)))
    return pa.array(found, mask=missing)


_ARITHMETIC = {
    "+": (pc.add, operator.add),
    "-": (pc.subtract, operator.sub),
    "*": (pc.multiply, operator.mul),
    "/": (pc.divide, operator.truediv),
    "%": (_remainder, operator.mod),
}


def _arithmetic(node: Node, left: pa.Array, right: pa.Array) -> pa.Array:
    op, kind, (in_arrow, in_python) = node.op, node.type, _ARITHMETIC[node.op]
    if op in "/%":
        right = _unless(pc.equal(right, pa.scalar(0, right.type)), right)
    if kind.kind in ("double", "integer"):
        return _without_nan(in_arrow(left, right))
    # pyarrow refuses what would lose digits, and Python then rounds as Spark does.
    with suppress(pa.ArrowInvalid):
        if op == "%":
            whole = _remainder(left.cast(pa.int64()), right.cast(pa.int64()))
            return whole.cast(pa.decimal128(20, 0)).cast(_arrow_type(kind))
        if op != "/":
            wide = (x.cast(pa.decimal256(x.type.precision, x.type.scale)) for x in (left, right))
            return in_arrow(*wide).cast(_arrow_type(kind))
    with localcontext(EXACT_CONTEXT, prec=4 * MOST_DIGITS):
        pairs = zip(left.to_pylist(), right.to_pylist(), strict=True)
        return _decimals([None if None in pair else in_python(*pair) for pair in pairs], kind)


def _decimals(numbers: list[Decimal | None], kind: Type) -> pa.Array:
    fitted = [None if x is None else converted(x, kind, kind, "UTC") for x in numbers]
    if fitted.count(None) > numbers.count(None):
        raise InputError(TOO_MANY_DIGITS)
    return pa.array(fitted, _arrow_type(kind))


def _round(node: Node, values: pa.Array) -> pa.Array:
    if node.type == DOUBLE:
        return _each(
            lambda x: float(rounded(x, node.value)) if np.isfinite(x) else x, values, DOUBLE
        )
    coded = values.dictionary_encode()
    found = [rounded(x, node.value) for x in coded.dictionary.to_pylist()]
    return _decimals([*found], node.type).take(coded.indices)


def _among(node: Node, values: pa.Array) -> pa.Array:
    if pa.types.is_floating(values.type):
        values = pc.add(values, 0.0)  # A set would tell -0.0 from 0.0.
    return _unless(values.is_null(), pc.is_in(values, pa.array(node.value, values.type)))


_PLAIN: dict[str, Callable[..., pa.Array]] = {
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
    "abs": pc.abs,
    "sqrt": lambda numbers: _without_nan(pc.sqrt(numbers)),
    "lower": pc.utf8_lower,
    "upper": pc.utf8_upper,
    "rtrim": lambda text: pc.utf8_rtrim(text, " "),
    "length": lambda text: pc.utf8_length(text).cast(pa.int64()),
    "year": pc.year,
    "month": pc.month,
    "day": pc.day,
}
# These need their node too.
_WITH_NODE: dict[str, Callable[..., pa.Array]] = {
    "in": _among,
    "round": _round,
    "numeral": lambda node, text: _numerals(text, short_numeral(node.type), node.type),
    "matches": lambda node, text: pc.match_substring_regex(text, node.value),
    "substring": lambda node, text: pc.utf8_slice_codeunits(
        text, node.value[0] - 1, sum(node.value) - 1
    ),
    "date_trunc": lambda node, times: pc.floor_temporal(times, unit=node.value),
}


@dataclass(frozen=True)
class Evaluator:
    """`columns` are from `typed_column`, and have this many `rows`."""

    columns: Mapping[str, pa.Array]
    rows: int
    zone: str = "UTC"

    def value(self, node: Node) -> pa.Array:
        if node.op == "column":
            return self.columns[node.value]
        if node.op == "literal":
            return pa.repeat(pa.scalar(node.value, _arrow_type(node.type)), self.rows)
        if node.op in ("case", "coalesce"):
            return self._chosen(node)
        args = list(map(self.value, node.args))
        if node.op == "cast":
            return _cast(node, args[0], self.zone)
        if node.op in _ARITHMETIC:
            return _arithmetic(node, *args)
        return _PLAIN[node.op](*args) if node.op in _PLAIN else _WITH_NODE[node.op](node, *args)

    def _where(self, rows: pa.Array, node: Node) -> pa.Array:
        """Its value in these rows alone, so that no other row can raise an error."""
        chosen = np.asarray(rows)
        if chosen.all():
            return self.value(node)
        columns = {name: self.columns[name].filter(rows) for name in node.columns()}
        found = replace(self, columns=columns, rows=int(chosen.sum())).value(node)
        return found.take(pa.array(np.cumsum(chosen) - 1, mask=~chosen))

    def _chosen(self, node: Node) -> pa.Array:
        found, args = pa.nulls(self.rows, _arrow_type(node.type)), node.args
        if node.op == "coalesce":
            for arg in args:
                found = pc.coalesce(found, self._where(found.is_null(), arg))
            return found
        left = pa.repeat(True, self.rows)
        for condition, result in zip(args[:-1:2], args[1::2], strict=True):
            taken = pc.fill_null(self._where(left, condition), False)
            found, left = pc.coalesce(found, self._where(taken, result)), pc.and_not(left, taken)
        return pc.coalesce(found, self._where(left, args[-1]))
