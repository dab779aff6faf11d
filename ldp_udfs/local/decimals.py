"""Exact arithmetic on columns of integers, decimals and numerals, of any length.

A batch uses int64 where all its values fit, and else Python's integers. The answers are the same.
"""

import operator
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ldp_udfs.local.keys import as_numpy

Units = NDArray[Any]
_LIMIT, _DIGITS = 2**63, 18
_COMPARISONS = {
    "=": operator.eq,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(frozen=True)
class Decimals:
    """The values `units` / 10^`scale`. An array of one item stands for every row."""

    units: Units
    scale: int
    missing: NDArray[np.bool_]

    def masked(self, values: Any, rows: int, kind: pa.DataType) -> pa.Array:
        mask = np.resize(self.missing, rows) if self.missing.any() else None
        values = np.repeat(values, rows) if len(values) != rows else values
        return pa.array(values, kind, mask=mask)


def constant(value: int | Decimal) -> Decimals:
    scale = max(0, -int(Decimal(value).as_tuple().exponent))
    above, below = value.as_integer_ratio()
    units = above * 10**scale // below
    kind = np.int64 if abs(units) < _LIMIT else object
    return Decimals(np.array([units], kind), scale, np.array([False]))


def _size(units: Units) -> int:
    """A bound on the magnitudes, as far as int64 is concerned."""
    if units.dtype == object:
        return _LIMIT
    return max(-int(units.min(initial=0)), int(units.max(initial=1)))


def _wide_if(size: int, units: Units) -> Units:
    return units.astype(object, copy=False) if size >= _LIMIT else units


def _shifted(units: Units, places: int) -> Units:
    if not places:
        return units
    shifted: Units = _wide_if(_size(units) * 10**places, units) * 10**places
    return shifted


def _of_numerals(text: pa.Array) -> tuple[Units, int]:
    text = pc.ascii_lower(text)
    exponents = np.zeros(len(text), np.int64)
    if pc.any(pc.match_substring(text, "e")).as_py():
        parts = pc.extract_regex(text, r"(?P<digits>[^e]*)e?\+?(?P<exponent>.*)")
        text, written = parts.flatten()
        exponents = as_numpy(pc.utf8_lpad(written, 1, "0").cast(pa.int64()))
    point, length = as_numpy(pc.find_substring(text, ".")), as_numpy(pc.binary_length(text))
    places = np.where(point < 0, 0, length - point - 1) - exponents
    digits = pc.replace_substring(text, ".", "") if point.max(initial=-1) >= 0 else text
    try:
        units = as_numpy(digits.cast(pa.int64()))
    except pa.ArrowInvalid:
        # By way of Decimal, since int() refuses very long text.
        units = np.array([int(Decimal(each)) for each in digits.to_pylist()], object)
    scale = int(places.max(initial=0))
    if most := scale - int(places.min(initial=scale)):
        units = _wide_if(_size(units) * 10**most, units)
        shifts = scale - places
        if units.dtype != object:
            return units * 10**shifts, scale
        distinct, shifts = np.unique(shifts, return_inverse=True)
        units = units * np.array([10 ** int(each) for each in distinct], object)[shifts]
    return units, scale


def _of_decimals(array: pa.Array) -> Units:
    if array.type.bit_width < 128:
        array = array.cast(pa.decimal128(_DIGITS, array.type.scale))
    width = array.type.bit_width // 64
    words = np.frombuffer(array.buffers()[1] or b"", np.int64, width * (array.offset + len(array)))
    words = words.reshape(-1, width)[array.offset :]
    if (words[:, 1:] == words[:, :1] >> 63).all():
        return words[:, 0]
    units = words[:, -1].astype(object)
    for index in reversed(range(width - 1)):
        units = units * 2**64 + words[:, index].astype(np.uint64).astype(object)
    return units


def decimals(array: pa.Array | Decimals) -> Decimals:
    """An array of integers, of decimals, or of numerals with no plus sign in front."""
    if isinstance(array, Decimals):
        return array
    missing = as_numpy(array.is_null()) if array.null_count else np.array([False])
    if pa.types.is_decimal(array.type):
        units, scale = np.where(missing, 0, _of_decimals(array)), array.type.scale
        return Decimals(_shifted(units, max(0, -scale)), max(0, scale), missing)
    if pa.types.is_string(array.type):
        return Decimals(*_of_numerals(pc.fill_null(array, "0")), missing)
    units = as_numpy(pc.fill_null(array, 0))
    if units.dtype == np.uint64:
        units = units.astype(np.int64 if _size(units) < _LIMIT else object)
    return Decimals(units, 0, missing)


def _either(left: NDArray[np.bool_], right: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return left | right if right.any() else left


def _aligned(left: Decimals, right: Decimals) -> tuple[Units, Units, int]:
    scale = max(left.scale, right.scale)
    return (
        _shifted(left.units, scale - left.scale),
        _shifted(right.units, scale - right.scale),
        scale,
    )


def compare(op: str, left: Decimals, right: Decimals, rows: int) -> pa.Array:
    a, b, _ = _aligned(left, right)
    found = Decimals(_COMPARISONS[op](a, b), 0, _either(left.missing, right.missing))
    return found.masked(found.units, rows, pa.bool_())


def calculate(op: str, *args: Decimals) -> Decimals:
    """One of +, -, *, %, abs and sign. A remainder by zero, and the sign of zero, are NULL."""
    left, right = args[0], args[-1]
    a, b, missing = left.units, right.units, _either(left.missing, right.missing)
    if op == "abs":
        return Decimals(abs(_wide_if(_size(a), a)), left.scale, missing)
    if op == "sign":
        return Decimals(np.where(a < 0, -1, 1), 0, _either(missing, a == 0))
    if op == "*":
        return Decimals(_wide_if(_size(a) * _size(b), a) * b, left.scale + right.scale, missing)
    a, b, scale = _aligned(left, right)
    if op != "%":
        a = _wide_if(_size(a) + _size(b), a)
        return Decimals(a + b if op == "+" else a - b, scale, missing)
    missing, b = _either(missing, b == 0), np.where(b == 0, 1, b)
    if max(_size(a), _size(b)) < _LIMIT:
        return Decimals(np.fmod(a, b), scale, missing)
    a, b = a.astype(object), b.astype(object)
    return Decimals(abs(a) % abs(b) * np.where(a < 0, -1, 1), scale, missing)


def _numerals(values: Decimals) -> list[Decimal]:
    return [
        Decimal((x < 0, Decimal(x).as_tuple().digits, -values.scale)) for x in values.units.tolist()
    ]


def to_floats(values: Decimals, rows: int) -> pa.Array:
    """The nearest 64-bit floats."""
    # One division of two floats that are exact rounds correctly.
    if _size(values.units) <= 2**53 and values.scale <= 22:
        return values.masked(values.units / float(10**values.scale), rows, pa.float64())
    return values.masked(np.array(list(map(float, _numerals(values)))), rows, pa.float64())


def to_text(values: Decimals, places: int | None, rows: int) -> pa.Array:
    """Plain numerals with so many decimal places, or with as few as each needs."""
    if values.units.dtype != object and not values.scale and not places:
        return values.masked(values.units, rows, pa.int64()).cast(pa.string())
    distinct, order = np.unique(values.units, return_inverse=True)
    texts = []
    for number in _numerals(Decimals(distinct, values.scale, values.missing)):
        whole, _, fraction = f"{number:f}".partition(".")
        texts.append(f"{whole}.{fraction.rstrip('0').ljust(places or 0, '0')}".rstrip("."))
    return values.masked(np.array(texts, object)[order], rows, pa.string())
