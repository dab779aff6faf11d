"""Notice key columns that mean the same but are written differently. Nothing here quotes a key."""

import re
from collections import Counter
from collections.abc import Sequence

import pyarrow as pa

_TIME = r"([ T]\d{1,2}:\d\d.*)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY_OR_MONTH = "d/m/y or m/d/y"
_PATTERNS = {
    "integer": r"(0|-?[1-9]\d*)([.,]0+)?",
    "zero-padded integer": r"0\d+",
    "number": r"[+-]?(\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?",
    "grouped number": r"[+-]?\d{1,3}([,.' \xa0\u202f]\d{3})+([.,]\d+)?",
    "iso-date": r"\d{4}-\d\d-\d\d",
    "timestamp": r"\d{4}-\d\d-\d\d (?!00:00:00$)\d\d:\d\d:\d\d(\.\d+)?",
    "date with 00:00:00": r"\d{4}-\d\d-\d\d 00:00:00",
    "timestamp with T or a zone": rf"\d{{4}}-\d\d-\d\d{_TIME}",
    "y/m/d": rf"\d{{4}}[/.]\d\d?[/.]\d\d?{_TIME}",
    _DAY_OR_MONTH: rf"\d\d?/\d\d?/(\d\d|\d{{4}}){_TIME}",
    "d.m.y": rf"\d\d?\.\d\d?\.(\d\d|\d{{4}}){_TIME}",
    "d-m-y": rf"\d\d?-\d\d?-(\d\d|\d{{4}}){_TIME}",
    "date with a month name": rf"(?i:(\d\d?[ -]{_MONTH}|{_MONTH} \d\d?),?[ -]\d{{2,4}}){_TIME}",
    "boolean": "true|false",
    "capitalised boolean": "True|False",
    "upper-case boolean": "TRUE|FALSE",
}
_COMPILED = {name: re.compile(pattern, re.ASCII) for name, pattern in _PATTERNS.items()}
_COMPATIBLE = (
    {"integer", "number"},
    {"iso-date", "timestamp"},
    {"timestamp", "date with 00:00:00"},
    {_DAY_OR_MONTH, "d/m/y"},
    {_DAY_OR_MONTH, "m/d/y"},
)
NUMBERS = ("integer", "zero-padded integer", "number", "grouped number")
MISSING_TOKENS = frozenset({"na", "n/a", "#n/a", "null", "none", "nan", "nil", "<na>", "\\n"})


def spelling_of_value(value: str) -> str:
    """The class of one trimmed value."""
    return next((name for name, pattern in _COMPILED.items() if pattern.fullmatch(value)), "text")


def spelling_of_values(values: Sequence[str]) -> str | None:
    """The class of most of a sample, or None if it holds no value."""
    values = [value for value in values if value and value.lower() not in MISSING_TOKENS]
    counts = Counter(map(spelling_of_value, values))
    if not counts:
        return None
    if sum(counts[name] for name in NUMBERS) >= 0.9 * len(values):
        # Small numbers look alike in every style, so the rarer marks decide.
        return next(name for name in (*NUMBERS[:0:-1], "integer") if counts[name])
    spelling, count = counts.most_common(1)[0]
    if count <= len(values) / 2:
        return "text"
    if spelling == _DAY_OR_MONTH:
        dates = [value.split("/") for value in values if spelling_of_value(value) == spelling]
        if any(int(date[0]) > 12 for date in dates):
            return "d/m/y"
        if any(int(date[1]) > 12 for date in dates):
            return "m/d/y"
    return spelling


def spelling_of_type(arrow_type: pa.DataType) -> str | None:
    """The class of a typed column. Its values are not read, so a string is just text."""
    if pa.types.is_string(arrow_type) or pa.types.is_large_string(arrow_type):
        return "text"
    if pa.types.is_dictionary(arrow_type):
        return spelling_of_type(arrow_type.value_type)
    if pa.types.is_integer(arrow_type):
        return "integer"
    if pa.types.is_floating(arrow_type) or pa.types.is_decimal(arrow_type):
        return "number"
    if pa.types.is_date(arrow_type):
        return "iso-date"
    if pa.types.is_timestamp(arrow_type):
        return "timestamp"
    return "boolean" if pa.types.is_boolean(arrow_type) else None


def spelling_warning(
    left_label: str, left_spelling: str | None, right_label: str, right_spelling: str | None
) -> str | None:
    """A warning if equal keys of the two columns would probably not match."""
    pair = {left_spelling, right_spelling}
    if None in pair or len(pair) == 1 or pair in _COMPATIBLE:
        return None
    return (
        f"The keys seem to be spelled differently: {left_label} as {left_spelling}, and "
        f"{right_label} as {right_spelling}. Keys match only when they are spelled alike, so "
        "check the columns, and convert one if need be."
    )
