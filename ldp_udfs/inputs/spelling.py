"""Classes of the ways in which values are written."""

import re
from collections import Counter
from collections.abc import Sequence

_TIME = r"([ T]\d{1,2}:\d\d.*)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DAY_OR_MONTH = "d/m/y or m/d/y"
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
    DAY_OR_MONTH: rf"\d\d?/\d\d?/(\d\d|\d{{4}}){_TIME}",
    "d.m.y": rf"\d\d?\.\d\d?\.(\d\d|\d{{4}}){_TIME}",
    "d-m-y": rf"\d\d?-\d\d?-(\d\d|\d{{4}}){_TIME}",
    "date with a month name": rf"(?i:(\d\d?[ -]{_MONTH}|{_MONTH} \d\d?),?[ -]\d{{2,4}}){_TIME}",
    "boolean": "true|false",
    "capitalised boolean": "True|False",
    "upper-case boolean": "TRUE|FALSE",
    "UUID": "(?i:[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12})",
}
_COMPILED = {name: re.compile(pattern, re.ASCII) for name, pattern in _PATTERNS.items()}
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
    if spelling == DAY_OR_MONTH:
        dates = [value.split("/") for value in values if spelling_of_value(value) == spelling]
        if any(int(date[0]) > 12 for date in dates):
            return "d/m/y"
        if any(int(date[1]) > 12 for date in dates):
            return "m/d/y"
    return spelling
