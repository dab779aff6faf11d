"""Find the header by the names asked for. That line alone shows the delimiter and the quote.

The first line that names a column is the header, unless the rows below rule it out so plainly that
no change to one of them could bring it back. So no row can take its place.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.text.sample import (
    RANKED,
    Record,
    Sample,
    is_number,
    lone_delimiter,
    misfits,
    record_at,
    split_head,
)

_LINES = 1000
_CANDIDATES = 20
_IN_APOSTROPHES = re.compile(r"(^|[,;\t|]) *'[^']*(''[^']*)*' *($|[,;\t|])")
_OPENING_QUOTE = re.compile(r'(^|[,;\t|]) *"')


@dataclass(frozen=True)
class Header:
    """A line that names a column, at position `start` of the head `text`.

    It is not `sure` if it is a remark, or has taken over from one.
    """

    text: str
    start: int
    record: Record
    delimiter: str
    quote: str
    comment: str | None
    sure: bool

    def sample(self, limit: int) -> Sample:
        """The head as this line splits it. A stray quote in a title cannot reach the table."""
        marks = self.delimiter, self.quote, self.comment
        above = split_head(self.text[: self.start], *marks, _LINES)
        below = split_head(self.text, *marks, limit, self.start)
        return replace(below, records=above.records + below.records)

    @cached_property
    def rows(self) -> list[Record]:
        start = self.start + len(self.record.text)
        return split_head(self.text, self.delimiter, self.quote, self.comment, start=start).rows

    @cached_property
    def faults(self) -> int:
        return self.misfits(self.rows)

    def misfits(self, rows: list[Record]) -> int:
        width = len(self.record.fields)
        widths = {width, width - (not self.record.fields[-1])}
        return min(misfits(rows, self.delimiter, self.quote, each) for each in widths)

    def places(self, names: Collection[str]) -> set[tuple[str, int]]:
        """Which of the folded names it holds, and where."""
        fields = [*enumerate(self.record.fields), (0, self.record.bare[0])]
        return {(fold(field), index) for index, field in fields if fold(field) in names}

    @property
    def weak(self) -> bool:
        """Whether a title or a comment could well look like this."""
        lone = sum(map(bool, self.record.fields)) == 1
        return lone or self.record.remark or self.delimiter == " "


def quote_of(line: str) -> str:
    """The quote that one line shows. Apostrophes count only around a whole field."""
    return "'" if _IN_APOSTROPHES.search(line) and not _OPENING_QUOTE.search(line) else '"'


def find_header(
    path: str,
    text: str,
    options: ReadOptions,
    usual: str | None,
    names: Collection[str],
    skipped: int,
) -> Header | None:
    """The header that holds any of the folded `names`, in a head that lacks `skipped` lines."""
    candidates = islice(_candidates(text, options, usual, names), _CANDIDATES)
    passed: list[Header] = []
    for header in candidates:
        # The reader refuses a header with faults, and names the line.
        if header.faults <= 1 or (not header.weak and header.faults < len(header.rows) / 2):
            break
        passed.append(header)
    else:
        likely = [
            header
            for header in passed
            if header.faults < len(header.rows) / 2 or (header.sure and header.delimiter != " ")
        ]
        return min(likely, key=lambda header: header.faults, default=None)
    # One row with line breaks is several faults to another delimiter, so they are counted again.
    rows = header.sample(_LINES).rows if passed else []
    for other in passed:
        below = [row for row in rows if row.offset > other.record.offset]
        own = [header.record, *header.rows]
        # Nor may a few bad lines hand the place of a full header to one of its own rows.
        if other.misfits(below) <= 1 or (not other.weak and other.misfits(own) < len(own)):
            raise _two_headers(path, other, header, skipped)
    for other in candidates if header.weak else ():
        if other.start == header.start or other.faults > 1:
            continue
        if header.record.remark and _takes_over(other, header, names):
            header = replace(other, sure=False)
        elif header.record.remark or not other.weak:
            raise _two_headers(path, header, other, skipped)
    return header


def _takes_over(later: Header, remark: Header, names: Collection[str]) -> bool:
    """Whether a line that follows a remark names the same table in the same way."""
    return (
        not any(row.offset < later.record.offset for row in remark.rows[:1])
        and (later.delimiter, later.quote) == (remark.delimiter, remark.quote)
        and len(later.record.fields) == len(remark.record.fields)
        and later.places(names) >= remark.places(names)
    )


def _two_headers(path: str, first: Header, second: Header, skipped: int) -> InputError:
    one, other = (skipped + header.record.offset + 1 for header in (first, second))
    if one == other:
        return InputError(f"{path} could be separated by tab or space. Say which with --delimiter.")
    return InputError(
        f"{path} could have its header on line {one} or on line {other}. Pass --skip-lines "
        f"{other - 1} if it is the later one; otherwise mend that line, or check --delimiter."
    )


def _candidates(
    text: str, options: ReadOptions, usual: str | None, names: Collection[str]
) -> Iterator[Header]:
    start = 0
    for offset, line in enumerate(text.split("\n", _LINES)[:-1]):
        quote = quote_of(line) if options.quote is None else options.quote
        folded = fold(line)
        if (quote and quote in line) or any(name in folded for name in names):
            readings: list[Header] = []
            for mark in options.delimiter or dict.fromkeys(lone_delimiter(usual) + RANKED):
                if mark != quote and (
                    mark in line or mark in "\t " or not readings or quote in line
                ):
                    record = record_at(text, start, offset, mark, quote, options.comment)
                    sure = not record.remark
                    readings.append(Header(text, start, record, mark, quote, options.comment, sure))
            yield from _best_readings(readings, options, names)
        if options.skip_lines is not None:
            record = record_at(text, start, offset, " ", "", options.comment)
            if not record.remark and line.strip(RANKED + '"'):
                return
        start += len(line) + 1


def _best_readings(
    readings: list[Header], options: ReadOptions, names: Collection[str]
) -> Iterator[Header]:
    """How one line is split: by what reveals most names, and then by spaces if they are gaps."""
    named = [
        header
        for header in readings
        if header.places(names)
        and not header.record.unclosed
        and (options.header or not all(map(is_number, header.record.fields)))
    ]
    spaced = [header for header in named if header.delimiter == " "]
    others = [header for header in named if header.delimiter != " "]
    if spaced and spaced[0] is readings[0]:  # The flags or the file's name say so.
        yield spaced.pop()
    if others:
        yield max(others, key=lambda h: (len(h.places(names)), len(h.record.fields) > 1))
    for header in spaced:
        record = header.record
        # In "id,last name", the space is part of a name, even if "name" was asked for.
        marks = ",;|" if record.remark else ",;|\t"
        alike = any(other.record.fields == record.fields for other in others)
        if len(record.fields) > 1 and (alike or not any(mark in record.text for mark in marks)):
            yield header
