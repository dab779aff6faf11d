"""Find a delimited file's header and its delimiter.

The header is the first line that holds a column asked for, and that line shows the delimiter. Rows
may stop a run, but never choose between two readings: one row would then change many reports.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.options import DELIMITERS
from ldp_udfs.inputs.spelling import NUMBERS, spelling_of_value
from ldp_udfs.inputs.text.records import BLANKS, REMARKS, split_record
from ldp_udfs.inputs.text.values import trim

SEPARATORS = "\t;,|"
_TITLE_LINES, _TRIAL_ROWS = 1000, 200


@dataclass(frozen=True)
class Record:
    """The trimmed fields of the lines from `top` to just before `bottom`, counted from 0."""

    delimiter: str
    fields: tuple[str, ...]
    top: int
    bottom: int
    is_comment: bool

    @property
    def filled(self) -> int:
        return sum(map(bool, self.fields))

    def as_names(self, wanted: Collection[str]) -> tuple[str, ...]:
        """Some headers start with a comment's mark, as in SNAP's edge lists."""
        first, *others = self.fields
        bare = trim(first.lstrip("#%"))
        if fold(first) in wanted or not (self.is_comment or fold(bare) in wanted):
            return self.fields
        return (bare, *others) if bare or self.delimiter != " " else tuple(others)

    def holds(self, wanted: Collection[str]) -> int:
        return len({fold(name) for name in self.as_names(wanted)} & set(wanted))


@dataclass(frozen=True)
class Head:
    """The first whole lines of a file. `usual` is the delimiter that the file's name suggests."""

    path: str
    text: str
    skipped: int
    delimiter: str | None
    usual: str | None
    quote: str
    comment: str | None

    def records(self, delimiter: str, top: int = 0, by_line: bool = False) -> Iterator[Record]:
        """Those that are not blank, from line `top`. With `by_line`, one starts on every line."""
        text, marks = self.text, REMARKS if self.comment is None else self.comment or ()
        top = max(top, self.skipped)
        start = len(text) - len(text.split("\n", top)[-1])
        while start < len(text):
            line = text[start : text.index("\n", start)]
            fields, end = split_record(text, start, delimiter, self.quote)
            trimmed = tuple(type(x)(trim(x)) for x in fields or line.split(delimiter))
            bottom, is_comment = top + text.count("\n", start, end), text.startswith(marks, start)
            if "".join(trimmed).strip(BLANKS):
                yield Record(delimiter, trimmed, top, bottom, is_comment)
            start, top = (
                (start + len(line) + 1, top + 1) if by_line or is_comment else (end, bottom)
            )

    def rows(self, delimiter: str, top: int = 0, most: int = _TRIAL_ROWS) -> list[Record]:
        return list(islice((x for x in self.records(delimiter, top) if not x.is_comment), most))


def is_number(value: str) -> bool:
    return spelling_of_value(value) in NUMBERS


def _naming_lines(head: Head, wanted: Collection[str]) -> list[Record]:
    """The lines that hold a wanted name, each split by what reveals most of them."""
    found: dict[int, list[Record]] = {}
    for mark in head.delimiter or dict.fromkeys(f"{head.usual or ''}{SEPARATORS} "):
        for line in islice(head.records(mark, by_line=True), _TITLE_LINES):
            # A space is part of a name, except in an edge list's header.
            spaced = line.is_comment and not re.search("[,;|]", "".join(line.fields))
            if line.holds(wanted) and (
                mark != " " or spaced or " " in (head.delimiter, head.usual)
            ):
                found.setdefault(line.top, []).append(line)
    return [
        max(found[top], key=lambda line: (line.holds(wanted), len(line.fields) > 1))
        for top in sorted(found)
    ]


def _heads_rows(head: Head, comment: Record, wanted: Collection[str]) -> bool:
    """Whether a comment has as many names as the rows have fields."""
    below = head.rows(comment.delimiter, comment.bottom)
    return bool(below) and commonest_width(below) == len(comment.as_names(wanted))


def find_header(head: Head, wanted: Collection[str], is_sure: bool) -> Record | None:
    """The first line that holds any of the folded names, unless another could be the header.

    A line of numbers counts only if it `is_sure` that the file has a header.
    """
    lines = [x for x in _naming_lines(head, wanted) if is_sure or not all(map(is_number, x.fields))]
    if not (lines := [x for x in lines if not x.is_comment or _heads_rows(head, x, wanted)]):
        return None
    header, *others = lines
    for other in others[:1] if header.is_comment else ():
        if other.top <= head.rows(header.delimiter, header.bottom, 1)[0].top:
            raise _unsure(head, header, other)
    # A title of one word may be a column's name too.
    for other in others if header.filled == 1 else ():
        if other.filled > 1 and other.top < header.top + 10:
            raise _unsure(head, header, other)
    above = [x for x in head.rows(header.delimiter) if x.top < header.top]
    # Below a line as full as itself, it may be a row that happens to hold the name.
    full = [x for x in above if x.filled >= header.filled]
    if full and above[-1].bottom == header.top:
        raise _unsure(head, full[0], header)
    return header


def _unsure(head: Head, first: Record, second: Record) -> InputError:
    return InputError(
        f"{head.path} could have its header on line {first.top + 1} or on line {second.top + 1}. "
        f"Pass --skip-lines {second.top} if it is the later one; otherwise check the column's name "
        "and --delimiter."
    )


def commonest_width(rows: Sequence[Record]) -> int:
    return Counter(len(row.fields) for row in reversed(rows)).most_common(1)[0][0]


def _fits(rows: Sequence[Record]) -> bool:
    """Whether half of the rows have the same several fields."""
    widths = Counter(len(row.fields) for row in rows if len(row.fields) > 1)
    return any(2 * count >= len(rows) for count in widths.values())


def only_delimiter(head: Head) -> str:
    """Where no header shows it: the one that fits the rows. If none does, there is one column.

    The reader holds every row to the table's width. So if one row's change brought in another
    delimiter, both would fit the file, and it is refused.
    """
    fitting = [mark for mark in SEPARATORS if _fits(head.rows(mark))]
    spaced = head.rows(" ")
    if not (fitting or head.usual) and _fits(spaced):
        if all(is_number(field) for row in spaced for field in row.fields):
            return " "
        fitting = [" ", "\t"]
    if len(fitting) > 1:
        words = " or ".join(word for word, mark in DELIMITERS.items() if mark in fitting)
        raise InputError(
            f"{head.path} could be separated by {words}. Say which with --delimiter. For one "
            "column, name one that no line holds."
        )
    return fitting[0] if fitting else head.usual or "\t"
