"""Warnings about key columns whose equal keys would not match. Nothing here quotes a key."""

from ldp_udfs.core.readings import MOMENTS, NUMERIC, TEXTUAL
from ldp_udfs.inputs.profile import ColumnProfile
from ldp_udfs.inputs.spelling import DAY_OR_MONTH

_NUMERALS = {"integer", "zero-padded integer", "number"}
_ISO = {"iso-date", "timestamp", "date with 00:00:00", "timestamp with T or a zone"}
_BOOLEANS = {"boolean", "capitalised boolean", "upper-case boolean"}
# The spellings that can be read as each type. Plain text may hold bare UUIDs, or yes and no.
_READABLE = {
    **dict.fromkeys(NUMERIC, _NUMERALS),
    **dict.fromkeys(MOMENTS, _ISO),
    "boolean": {*_BOOLEANS, "integer", "text"},
    "uuid": {"UUID", "text"},
}
_COMPATIBLE = (
    {"integer", "number"},
    {"iso-date", "timestamp"},
    {"timestamp", "date with 00:00:00"},
    {DAY_OR_MONTH, "d/m/y"},
    {DAY_OR_MONTH, "m/d/y"},
)
_CASES = ("lower case", "upper case", "mixed case")
_EMAILS, _SPACES = "capitals in e-mail addresses", "spaces around values"
_ZEROS = "zeros at the end of fractions"
# How a typed column's fingerprint spells what text spells otherwise.
_CANONICAL = {
    "zero-padded integer": "7, not 007",
    "date with 00:00:00": "2020-02-29, with no time at midnight",
    "timestamp with T or a zone": "2020-02-29 10:00:00, in UTC",
    "capitalised boolean": "true",
    "upper-case boolean": "true",
    _ZEROS: "0.5, not 0.50",
    _SPACES: "without the spaces",
    "UUIDs in upper case": "in lower case",
    _EMAILS: "in lower case, or with --ignore-case in the plan",
    **dict.fromkeys(
        ("y/m/d", "d/m/y", "m/d/y", DAY_OR_MONTH, "d.m.y", "d-m-y", "date with a month name"),
        "2020-02-29",
    ),
}
_TYPES_APART = {
    "char": "is CHAR(n), and keeps its padding: trim it",
    "bytes": "holds bytes, which miss the same digits or UUID held otherwise: cast it to text",
    "float": "holds 32-bit floats, whose fractions miss those in text: cast it to a decimal",
}


def _has_alone(one: ColumnProfile, other: ColumnProfile, style: str) -> bool:
    """Whether the other sample lacks a style that it would show, if it were written alike."""
    count = one.styles.get(style, 0)
    expected = count / max(one.sampled, 1) * other.sampled
    return not other.styles.get(style) and (expected >= 5 or 0 < count == one.sampled)


def _style_clash(left: ColumnProfile, right: ColumnProfile, fold_case: bool) -> str | None:
    for one, other in ((left, right), (right, left)):
        lettered = not fold_case and any(other.styles.get(style) for style in _CASES)
        if lettered and (one.styles.get(_EMAILS) or any(_has_alone(one, other, x) for x in _CASES)):
            return "in their letter case. If that should not matter, pass --ignore-case"
        padded = one.styles.get(_SPACES) and other.sampled and not other.styles.get(_SPACES)
        if padded and "char" not in (one.type, other.type):
            return "in the spaces around them. Trim them first"
        straight = other.styles.get("straight quotes") and not other.styles.get("curly quotes")
        if one.styles.get("curly quotes") and straight:
            return "in their apostrophes, which are curly on one side. Replace those first"
        short = other.styles.get("fractions of one digit") and not other.styles.get(_ZEROS)
        if one.styles.get(_ZEROS) and short:
            return "in the zeros that end their fractions. Export both alike, or one as Parquet"
    return None


def _classes_clash(left: ColumnProfile, right: ColumnProfile, fold_case: bool) -> bool:
    pair = {left.spelling, right.spelling}
    if pair == {"integer", "zero-padded integer"}:
        # Codes of one width need not all start with a zero.
        plain, padded = (left, right) if left.spelling == "integer" else (right, left)
        return plain.shortest < padded.shortest
    alike = len(pair) == 1 or pair in _COMPATIBLE or (fold_case and pair <= _BOOLEANS)
    return not alike and None not in pair


def mismatch(
    names: tuple[str, str], left: ColumnProfile, right: ColumnProfile, fold_case: bool = False
) -> str | None:
    """A warning if equal keys of two joined columns would probably not match."""
    start = "The keys seem to be spelled differently:"
    typed = [side.type for side in (left, right) if side.type not in (*TEXTUAL, None)]
    spelling = left.spelling or right.spelling
    if typed and spelling == "grouped number" and (left.delimited or right.delimited):
        spelling = "number"
    if len(typed) == 2:
        clash = _READABLE[typed[0] or ""] is not _READABLE[typed[1] or ""]
    elif typed:
        clash = spelling is not None and spelling not in _READABLE[typed[0] or ""]
    else:
        raw_ids = spelling == "UUID" and "bytes" in (left.type, right.type)
        clash = raw_ids or _classes_clash(left, right, fold_case)
    if clash:
        return (
            f"{start} {names[0]} as {left.spelling or left.type}, and {names[1]} as "
            f"{right.spelling or right.type}. Check the columns, and convert one if need be."
        )
    style = None if typed else _style_clash(left, right, fold_case)
    return style and f"{start} {names[0]} and {names[1]} differ {style}."


def mismatch_apart(name: str, column: ColumnProfile, fold_case: bool) -> str | None:
    """The same for a column that is sketched alone, when the other party's type is unknown."""
    start = "Keys are sketched as they are spelled, and"
    if advice := _TYPES_APART.get(column.type or ""):
        return f"{start} {name} {advice}, unless the other party's column is the same."
    found = {column.spelling, *(style for style, count in column.styles.items() if count)}
    if column.spelling == "UUID" and "upper case" in found:
        found.add("UUIDs in upper case")
    if fold_case:
        found -= {"UUIDs in upper case", _EMAILS, *_BOOLEANS}
    style = next((each for each in _CANONICAL if each in found), None)
    return style and (
        f"{start} {name} has this spelling: {style}. Unless the other party has the same, export "
        f"them like this: {_CANONICAL[style]}."
    )
