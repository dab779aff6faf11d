"""How a column's first values are written, and why equal keys may miss. Nothing quotes a key."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.rules import EMAILS, MISSING_TOKENS, Rule
from ldp_udfs.keys.arrow import type_of
from ldp_udfs.keys.scalar import MOMENTS, NUMERIC, TEXTUAL
from ldp_udfs.keys.scalar_rules import BASE64_DIGEST, HEX_DIGEST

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

SAMPLE_ROWS = 5000
_PROFILED = 1000
_SPELLING_SAMPLE = 300
_SCIENTIFIC = (
    "has numbers in scientific notation, which may not match the same numbers in digits. A "
    "spreadsheet may have rounded long keys: export them as text"
)
_WIDE = "has numbers in full-width digits. They are read as text: convert them to ASCII digits"
_NFD = (
    "has accents stored apart from their letters (Unicode NFD). They will not match composed "
    "letters: add --match text, or convert both tables to one form"
)
_SIGNS = (
    (re.compile(r"-?\d([.,]\d+[eE]\+?|[eE]\+)\d{1,3}"), _SCIENTIFIC),
    (
        re.compile(r"""=".*"|'\d+"""),
        "has values marked as text for a spreadsheet, with = or an apostrophe. The mark is read as "
        "part of the key: export the column without it",
    ),
    (
        re.compile(".*(\ufffd|[ÃÂ][\x80-\xbf]|â€).*"),
        "has letters that an earlier conversion seems to have garbled. They will not match the "
        "right spelling: check --encoding, or export the file again",
    ),
    (re.compile("[\uff10-\uff19]+"), _WIDE),
    (re.compile(".*[A-Za-z][\u0300-\u036f].*"), _NFD),
)


# Habits of a writer that make equal keys differ, though they leave the class of spelling alone.
_STYLES = {
    "lower case": re.compile("[^A-Z]*[a-z][^A-Z]*"),
    "upper case": re.compile("[^a-z]*[A-Z][^a-z]*"),
    "mixed case": re.compile("(?=.*[a-z])(?=.*[A-Z]).*"),
    "capitals in e-mail addresses": re.compile(r"(?=.*[A-Z])[^@\s]+@[^@\s]+\.[^@\s]+"),
    "at signs": re.compile(".*@.*", re.DOTALL),
    "curly quotes": re.compile(".*[‘’“”].*"),
    "straight quotes": re.compile(""".*['"].*"""),
    "spaces around values": re.compile(r"\s.*|.*\s"),
    "zeros at the end of fractions": re.compile(r"-?\d+\.\d*0"),
    "fractions of one digit": re.compile(r"-?\d+\.[1-9]"),
    "digests": re.compile(f" *({HEX_DIGEST}|{BASE64_DIGEST}) *"),
}
_NAMES = {"Nan", "Nil", "Na"}  # people are called that
_TOKEN = (
    "holds a token such as NA, NULL or \\N. It is read as a key, and joins with itself: if it "
    "means missing, name it with --null-value"
)
_EMPTY = (
    "holds empty strings. They are read as a key, and join with each other: if they mean "
    "missing, pass --null-value ''"
)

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
# Spellings of typed values that miss them, and the rule under which they match.
_RULES = {"date with 00:00:00": "timestamp", "timestamp with T or a zone": "timestamp"}
_TYPES_APART = {
    "char": "is CHAR(n), and keeps its padding: trim it",
    "bytes": "holds bytes, which miss the same digits or UUID held otherwise: cast it to text",
    "float": "holds 32-bit floats, whose fractions miss those in text: cast it to a decimal",
}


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


@dataclass(frozen=True)
class ColumnProfile:
    """A column's type, and for text how it is spelled. `warnings` continue the words "column X".

    `styles` counts the sampled values in each style, out of `sampled` distinct ones.
    """

    type: str | None = None
    spelling: str | None = None
    warnings: tuple[str, ...] = ()
    styles: Mapping[str, int] = field(default_factory=dict, hash=False)
    sampled: int = 0
    shortest: int = 0
    delimited: bool = False  # whether the reader resolves its decimal and thousands marks


def profile_column(
    values: Sequence[str], null_values: Sequence[str], empty_is_key: bool = False
) -> ColumnProfile:
    """Profile some values of a text column."""
    counts = Counter(value for value in values if value not in null_values)
    empty = counts.pop("", 0)
    tokens = {value for value in counts if value.lower() in MISSING_TOKENS}
    keys = [value for value in counts if value not in tokens][:_PROFILED]
    warnings = [text for pattern, text in _SIGNS if any(map(pattern.fullmatch, keys))]
    # A token's matches grow as its square, so even a rare one can swamp a join of unique keys.
    if any(counts[token] > 1 or token in ("NULL", "null", "\\N") for token in tokens - _NAMES):
        warnings.append(_TOKEN)
    if empty_is_key and empty > 1:
        warnings.append(_EMPTY)
    keys = keys[:_SPELLING_SAMPLE]
    styles = {name: sum(map(bool, map(x.fullmatch, keys))) for name, x in _STYLES.items()}
    spelling = spelling_of_values([key.strip() for key in keys])
    shortest = min(map(len, keys), default=0)
    return ColumnProfile("text", spelling, tuple(warnings), styles, len(keys), shortest)


def profile_array(values: pa.Array | pa.ChunkedArray) -> ColumnProfile:
    """Profile a typed column. Only strings are looked at, and only the first of them."""
    if (kind := type_of(values.type)) != "text":
        return ColumnProfile(kind)
    first = values[:SAMPLE_ROWS].to_pylist()
    return profile_column([value for value in first if value is not None], (), empty_is_key=True)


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
    padded_number = column.spelling == "number" and column.styles.get(_ZEROS)
    if rule := "number" if padded_number else _RULES.get(column.spelling or ""):
        raise InputError(
            f"Column {name} holds text that spells a {rule}, which the other party may hold or "
            f"spell otherwise. Plan the protocol with --match {rule}, or with --match text if the "
            "characters themselves are the key."
        )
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


def _is_hashed(column: ColumnProfile) -> bool:
    return column.styles.get("digests", 0) > 0.9 * column.sampled > 0


def hashed_alone(names: Sequence[str], columns: Sequence[ColumnProfile]) -> str | None:
    """A warning if just one of these columns, none of which was declared hashed, seems to be."""
    hashed = [name for name, column in zip(names, columns, strict=True) if _is_hashed(column)]
    unknown = any(column.type == "text" and not column.sampled for column in columns)
    if len(hashed) != 1 or unknown:
        return None
    return f"Column {hashed[0]} seems to hold SHA-256 digests. To match plain keys, pass --hashed."


def under_rule(name: str, column: ColumnProfile, rule: Rule) -> list[str]:
    """A column's own warnings, less those that its rule answers, and what the rule cannot read."""
    answered = [_TOKEN, _EMPTY] if rule.no_keys or rule.digests else []
    answered += [_SCIENTIFIC, _WIDE] if rule.has_phones else []
    answered += [_NFD] if rule.folding == "unicode" else []
    said = [f"Column {name} {text}." for text in column.warnings if text not in answered]
    is_address = column.styles.get("at signs") or column.styles.get("digests")
    if rule.name in EMAILS and not is_address and (column.sampled or column.type in NUMERIC):
        said.append(
            f"Column {name} seems to hold no e-mail addresses, which --match {rule.name} expects. "
            "Check the column before you share anything."
        )
    readable = rule.reading and _READABLE[rule.reading.type]
    spelling = "number" if column.delimited and column.spelling in NUMBERS else column.spelling
    if readable and spelling and spelling not in readable:
        said.append(
            f"Column {name} has this spelling: {spelling}, which --match {rule.name} cannot read. "
            "Such keys stay text: export them like 1234.5, or 2020-02-29 10:00:00."
        )
    return said
