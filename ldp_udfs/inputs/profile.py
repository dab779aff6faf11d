"""What the head of a text file shows. A profile keeps conclusions, and no value."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ldp_udfs.inputs.spelling import MISSING_TOKENS, spelling_of_values

_COMMON = 0.05
_SPELLING_SAMPLE = 300
_SIGNS = (
    (
        re.compile(r"-?\d([.,]\d+[eE][+-]?|[eE][+-])\d{1,3}"),
        "has numbers in scientific notation, which do not match the same numbers in digits. A "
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


@dataclass(frozen=True)
class ColumnProfile:
    """A column's spelling, and warnings that each continue the words "column X"."""

    spelling: str | None = None
    warnings: tuple[str, ...] = ()


def profile_column(values: Sequence[str], null_values: Sequence[str]) -> ColumnProfile:
    """Profile the trimmed values of one column."""
    counts = Counter(value for value in values if value and value not in null_values)
    warnings = [text for pattern, text in _SIGNS if any(map(pattern.fullmatch, counts))]
    tokens = sum(count for value, count in counts.items() if value.lower() in MISSING_TOKENS)
    if tokens >= max(2, _COMMON * len(values)):
        warnings.append(
            "often holds a token such as NA, NULL or \\N. It is read as a key, and joins with "
            "itself: if it means missing, name it with --null-value"
        )
    return ColumnProfile(spelling_of_values(list(counts)[:_SPELLING_SAMPLE]), tuple(warnings))
