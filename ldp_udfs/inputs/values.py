"""Tidy the values of text columns, a whole array at a time."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

_SPACES = (
    " \t\n\r\x0b\x0c\x85\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009"
    "\u200a\u200b\u2028\u2029\u202f\u205f\u3000\ufeff"
)
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_GROUPED = r"^[+-]?[1-9]\d{0,2}(%s\d{3})+(%s\d*)?$"
_WHOLE = r"^(?:-?(0)|(-?[1-9]\d*))"
_NULL = pa.scalar(None, pa.string())


def trim(value: str) -> str:
    """One value without the spaces that `tidy` removes."""
    return value.strip(_SPACES)


def tidy(values: pa.Array, null_values: Sequence[str]) -> pa.Array:
    """Trimmed values, with empty fields and `null_values` as NULL."""
    return nullify(pc.utf8_trim(values, characters=_SPACES), ["", *map(trim, null_values)])


def nullify(values: pa.Array, null_values: Sequence[str]) -> pa.Array:
    """Strings, with `null_values` as NULL."""
    missing = pc.is_in(values, value_set=pa.array(null_values, values.type))
    if not _any(missing):
        return values
    return pc.if_else(missing, pa.scalar(None, values.type), values)


def as_keys(values: pa.Array, decimal: str | None) -> pa.Array:
    """Whole numbers lose their zero fraction, and a decimal comma becomes a point."""
    if decimal != ",":
        return _replace(values, _WHOLE + r"\.0+$", r"\1\2", ".0")
    # Beside decimal commas, 1.000 is not 1.
    values = _replace(values, _WHOLE + r"(?:,0+|\.00?)$", r"\1\2", "0")
    return _replace(values, r"^(-?(?:0|[1-9]\d*)),(\d+)$", r"\1.\2", ",")


def as_numbers(values: pa.Array, decimal: str | None, delimiter: str) -> tuple[pa.Array, list[int]]:
    """Values as plain numerals, and the positions of those that are not one certain number."""
    if decimal is None and delimiter != ";" and not _holds(values, ","):
        numbers = _parse(values, ".", ",")
    elif decimal is None:
        point, comma = _parse(values, ".", ","), _parse(values, ",", ".")
        # 1,234 has two readings. So has 1.234, in the semicolon files of decimal-comma lands.
        doubtful = pc.fill_null(pc.not_equal(point, comma), False)
        if delimiter != ";":
            doubtful = pc.and_(doubtful, pc.match_substring(values, ","))
        numbers = pc.if_else(doubtful, _NULL, pc.coalesce(point, comma))
    else:
        numbers = _parse(values, decimal, "," if decimal == "." else ".")
    finite = pc.fill_null(pc.is_finite(numbers.cast(pa.float64())), False)
    return numbers, pc.indices_nonzero(pc.and_(pc.is_valid(values), pc.invert(finite))).to_pylist()


def _any(flags: pa.Array) -> bool:
    # BooleanArray.true_count can crash pyarrow 14.
    return bool(pc.any(flags).as_py())


def _holds(values: pa.Array, mark: str) -> bool:
    """A quick test on the raw bytes. It may say yes for a mark in a NULL's slot."""
    data = values.buffers()[2]
    return data is not None and mark.encode() in data.to_pybytes()


def _replace(values: pa.Array, pattern: str, replacement: str, needle: str) -> pa.Array:
    if not _holds(values, needle[0]) or not _any(pc.match_substring(values, needle)):
        return values
    return pc.replace_substring_regex(values, pattern=pattern, replacement=replacement)


def _parse(values: pa.Array, decimal: str, group: str) -> pa.Array:
    """Numbers written with these marks; NULL for anything else."""
    if _holds(values, group):
        grouped = pc.match_substring_regex(values, _GROUPED % (f"[{group}]", f"[{decimal}]"))
        others = pc.if_else(pc.match_substring(values, group), _NULL, values)
        values = pc.if_else(grouped, pc.replace_substring(values, group, ""), others)
    if decimal == ",":
        values = pc.replace_substring(values, ",", ".")
    values = pc.if_else(pc.match_substring_regex(values, _NUMBER), values, _NULL)
    return pc.utf8_ltrim(values, characters="+")
