"""Tidy the values of text columns, a whole array at a time."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from itertools import compress

import pyarrow as pa
import pyarrow.compute as pc

from ldp_udfs.keys.scalar_rules import SPACES

# Unquoted in delimited text, the first mean no value. The others may be a code or an answer.
MISSING = ("NULL", "null", "\\N", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan")
UNCLEAR = ("NA", "None")
TOKENS = (*MISSING, *UNCLEAR)

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?0*\d{1,3})?$"
_GROUPED = r"^[+-]?[1-9]\d{0,2}(%s\d{3})+(%s\d*)?$"
_SPACED = r"^[+-]?[1-9]\d{0,2}([ \x{a0}\x{202f}]\d{3})+([.,]\d*)?$"
_WHOLE = r"^(?:-?(0)|(-?[1-9]\d*))"
_NULL = pa.scalar(None, pa.string())


def trim(value: str) -> str:
    """One value without the spaces that `tidy` removes."""
    return value.strip(SPACES)


def tidy(values: pa.Array, null_values: Sequence[str]) -> pa.Array:
    """Trimmed values, with empty fields and `null_values` as NULL."""
    return nullify(pc.utf8_trim(values, characters=SPACES), ["", *map(trim, null_values)])


def nullify(values: pa.Array, null_values: Sequence[str]) -> pa.Array:
    """Strings, with `null_values` as NULL."""
    missing = pc.is_in(values, value_set=pa.array(null_values, values.type))
    if not _any(missing):
        return values
    return pc.if_else(missing, pa.nulls(len(values), values.type), values)


def without_tokens(values: pa.Array, quoted: Callable[[], list[int]]) -> tuple[pa.Array, list[int]]:
    """Trimmed fields with the unquoted `TOKENS` as NULL, and the positions of the unclear ones."""
    if not _any(found := pc.is_in(values, value_set=pa.array(TOKENS))):
        return values, []
    bare = found.to_numpy(zero_copy_only=False)
    bare[quoted()] = False
    unclear = pc.and_(pa.array(bare), pc.is_in(values, value_set=pa.array(UNCLEAR)))
    return pc.if_else(pa.array(bare), _NULL, values), pc.indices_nonzero(unclear).to_pylist()


def as_keys(values: pa.Array, decimal: str | None, delimiter: str) -> pa.Array:
    """Whole numbers lose their zero fraction, and a decimal comma becomes a point.

    Unless `decimal` says otherwise, semicolon files have decimal commas and others do not.
    """
    if (decimal or ("," if delimiter == ";" else ".")) == ".":
        return _replace(values, _WHOLE + r"\.0+$", r"\1\2", ".0")
    # Beside decimal commas, 1.000 is not 1.
    values = _replace(values, _WHOLE + r"(?:,0+|\.00?|\.0{4,})$", r"\1\2", "0")
    values = _replace(values, r"^(?:-?(0)|(-?[1-9]\d{3,}))\.000$", r"\1\2", ".000")
    return _replace(values, r"^(-?(?:0|[1-9]\d*)),(\d+)$", r"\1.\2", ",")


def as_numbers(
    values: pa.Array, decimal: str | None, delimiter: str, seen: str | None
) -> tuple[pa.Array, list[int]]:
    """Values as exact plain numerals, and the positions of those that are not one certain number.

    Without the user's `decimal`, a value has one reading whatever the file's other rows hold: in
    1.234 the mark is decimal, and in 1,234 it is so only in a semicolon file. `seen`, the mark that
    the head shows, decides only whether that reading is trusted.
    """
    values = _without_spaces(values)
    if decimal:
        numbers = _parse(values, decimal)
    elif delimiter != ";" and (seen == "." or not _holds(values, ",")):
        numbers = _parse(values, ".")
    else:
        marks = seen if seen and delimiter == ";" else ".,"
        numbers = pc.coalesce(*(_parse(values, mark) for mark in marks))
        doubted = "".join({".", ","} - {seen or ""}) if delimiter == ";" else ","
        doubtful = pc.match_substring_regex(values, rf"^[+-]?[1-9]\d{{0,2}}[{doubted}]\d{{3}}$")
        numbers = pc.if_else(doubtful, _NULL, numbers)
    finite = pc.fill_null(pc.is_finite(numbers.cast(pa.float64())), False)
    bad = pc.indices_nonzero(pc.and_(pc.is_valid(values), pc.invert(finite))).to_pylist()
    return _plain(numbers), bad


def as_numeric_keys(
    values: pa.Array, decimal: str | None, delimiter: str, seen: str | None
) -> tuple[pa.Array, list[int]]:
    """`as_numbers`, except that what is no number under either mark stays as it is."""
    if not any(_holds(values, mark) for mark in ".,\xa0\u202f "):
        return values, []
    numbers, bad = as_numbers(values, decimal, delimiter, seen)
    if bad and not decimal:
        rest = _without_spaces(values.take(bad))
        doubtful = pc.is_valid(pc.coalesce(_parse(rest, "."), _parse(rest, ","))).to_pylist()
        return pc.coalesce(numbers, values), list(compress(bad, doubtful))
    return pc.coalesce(numbers, values), []


def _without_spaces(values: pa.Array) -> pa.Array:
    if not any(_holds(values, space) for space in " \xa0\u202f"):
        return values
    joined = pc.replace_substring_regex(values, pattern=r"[ \x{a0}\x{202f}]", replacement="")
    return pc.if_else(pc.match_substring_regex(values, _SPACED), joined, values)


def _plain(numbers: pa.Array) -> pa.Array:
    """Numerals without an exponent, and with a digit on both sides of a point."""
    odd = pc.or_(pc.starts_with(numbers, "."), pc.starts_with(numbers, "-."))
    odd = pc.or_(odd, pc.ends_with(numbers, "."))
    for letter in "eE":
        if _holds(numbers, letter):
            odd = pc.or_(odd, pc.match_substring(numbers, letter))
    if not _any(odd):
        return numbers
    odd = pc.fill_null(odd, False)
    written = [f"{Decimal(number):f}" for number in numbers.filter(odd).to_pylist()]
    return pc.replace_with_mask(numbers, odd, pa.array(written, pa.string()))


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


def _parse(values: pa.Array, decimal: str) -> pa.Array:
    """Numbers written with this mark, and perhaps the other for thousands; else NULL."""
    group = "," if decimal == "." else "."
    if _holds(values, group):
        grouped = pc.match_substring_regex(values, _GROUPED % (f"[{group}]", f"[{decimal}]"))
        others = pc.if_else(pc.match_substring(values, group), _NULL, values)
        values = pc.if_else(grouped, pc.replace_substring(values, group, ""), others)
    if decimal == ",":
        values = pc.replace_substring(values, ",", ".")
    values = pc.if_else(pc.match_substring_regex(values, _NUMBER), values, _NULL)
    return pc.utf8_ltrim(values, characters="+")
