"""The grammar of delimited text, one record at a time. Detection and reading share it."""

import re
from dataclasses import dataclass
from functools import cache

# A hash that runs straight into text, as in #hashtag or #N/A, may well be a key.
HASH_REMARKS = ("# ", "#\t", "#\n", "##")
REMARKS = (*HASH_REMARKS, "% ", "%\t", "%\n", "%%")
BLANKS = " \t\n\x0b\x0c\x1a\xa0\u200b\ufeff"


class Quoted(str):
    """A field that stood in quotes."""


@dataclass(frozen=True)
class Dialect:
    """How one text file is written.

    The first row is on line `data_line`, counted from 1. A space as `delimiter` stands for any run
    of spaces and tabs. `comment` is None unless the user gave one; a `# remark` is then a comment
    where it cannot be a row. JSON Lines has no delimiter, and its names are those in the head.

    `sure_header` says that the header cannot be a row in a file that differs in one row. `decimal`
    is the user's. The last three fields come from rows, so they may decide whether a line is
    refused, but never how it is read: `decimal_seen` is the mark that the head shows.
    """

    encoding: str
    delimiter: str = ""
    header: bool = False
    names: tuple[str, ...] = ()
    data_line: int = 1
    quote: str = '"'
    comment: str | None = None
    sure_header: bool = False
    array: bool = False  # a JSON array, whose objects count as its lines
    decimal: str | None = None
    decimal_seen: str | None = None
    starts_with_number: bool = False
    splits: bool = False  # whether a reader may start in the middle of the file

    @property
    def remarks(self) -> tuple[str, ...]:
        """How lines start that are never rows. What is skipped above row one is no row below."""
        if self.comment is not None:
            return (self.comment,) if self.comment else ()
        return HASH_REMARKS if self.sure_header else REMARKS


def split_record(
    text: str, start: int, delimiter: str, quote: str, width: int | None = None
) -> tuple[list[str] | None, int]:
    """The fields of the record at `start`, and where the next starts. `text` ends in a line feed.

    If the quotes do not pair up, there are no fields and the record is one line.
    """
    end = text.index("\n", start)
    line = text[start:end]
    if not quote or quote not in line:
        if delimiter == " ":
            return [field for field in line.replace("\t", " ").split(" ") if field] or [""], end + 1
        return line.split(delimiter), end + 1
    record = _split_quoted(text, start, delimiter, quote, backslash=False)
    # Spark escapes a quote with a backslash, where most writers double it. Of two readings that
    # fit, the one that ends first is taken, since the other would draw in the rows below.
    if text.find(f"\\{quote}", start, record[1] if record else end) >= 0:
        escaped = _split_quoted(text, start, delimiter, quote, backslash=True)
        readings = [reading for reading in (record, escaped) if reading]
        record = min(readings, key=lambda r: (width not in (None, len(r[0])), r[1]), default=None)
    return record or (None, end + 1)


def _split_quoted(
    text: str, position: int, delimiter: str, quote: str, *, backslash: bool
) -> tuple[list[str], int] | None:
    pattern = _field_pattern(delimiter, quote, backslash)
    fields = []
    while match := pattern.match(text, position):
        quoted, plain, last = match.groups()
        if quoted is None:
            if quote in plain and _could_close(plain, quote):
                return None
            fields.append(plain)
        elif backslash:
            fields.append(Quoted(re.sub(rf"\\([\\{re.escape(quote)}])", r"\1", quoted)))
        else:
            fields.append(Quoted(quoted.replace(quote * 2, quote)))
        position = match.end()
        if last:
            return fields, position
    return None


def _could_close(field: str, quote: str) -> bool:
    """Whether a bare field, such as 12", would close a quote that an earlier row left open."""
    _, lone, after = field.replace(quote * 2, "x").partition(quote)
    return bool(lone) and not after.strip(" \t\ufeff")


@cache
def _field_pattern(delimiter: str, quote: str, backslash: bool) -> re.Pattern[str]:
    mark = re.escape(quote)
    stops = r" \t" if delimiter == " " else re.escape(delimiter)
    pad = "[ \ufeff]*+" if delimiter == "\t" else "[ \t\ufeff]*+"
    inside = rf"(?:[^{mark}\\]++|\\.)*+" if backslash else rf"(?:[^{mark}]++|{mark}{mark})*+"
    end = rf"{pad}(\n)|[ \t]++" if delimiter == " " else rf"{pad}(?:(\n)|{stops})"
    return re.compile(
        rf"{pad}(?:{mark}({inside}){mark}|(?!{mark})([^{stops}\n]*+))(?:{end})", re.DOTALL
    )
