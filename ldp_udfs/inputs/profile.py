"""What the first values of a column show. A profile keeps conclusions, and no value."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from ldp_udfs.inputs.key_types import type_of
from ldp_udfs.inputs.spelling import MISSING_TOKENS, spelling_of_values

SAMPLE_ROWS = 5000
_PROFILED = 1000
_SPELLING_SAMPLE = 300
_SIGNS = (
    (
        re.compile(r"-?\d([.,]\d+[eE]\+?|[eE]\+)\d{1,3}"),
        "has numbers in scientific notation, which may not match the same numbers in digits. A "
        "spreadsheet may have rounded long keys: export them as text",
    ),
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
    (
        re.compile("[\uff10-\uff19]+"),
        "has numbers in full-width digits. They are read as text: convert them to ASCII digits",
    ),
    (
        re.compile(".*[A-Za-z][\u0300-\u036f].*"),
        "has accents stored apart from their letters (Unicode NFD). They will not match composed "
        "letters: convert both tables to one form",
    ),
)


# Habits of a writer that make equal keys differ, though they leave the class of spelling alone.
_STYLES = {
    "lower case": re.compile("[^A-Z]*[a-z][^A-Z]*"),
    "upper case": re.compile("[^a-z]*[A-Z][^a-z]*"),
    "mixed case": re.compile("(?=.*[a-z])(?=.*[A-Z]).*"),
    "capitals in e-mail addresses": re.compile(r"(?=.*[A-Z])[^@\s]+@[^@\s]+\.[^@\s]+"),
    "curly quotes": re.compile(".*[‘’“”].*"),
    "straight quotes": re.compile(""".*['"].*"""),
    "spaces around values": re.compile(r"\s.*|.*\s"),
    "zeros at the end of fractions": re.compile(r"-?\d+\.\d*0"),
    "fractions of one digit": re.compile(r"-?\d+\.[1-9]"),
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
