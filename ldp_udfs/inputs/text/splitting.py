"""Cutting a text file where a record surely starts, so that several tasks can read it.

A line end may lie inside a quoted field, and a reader that starts there would take the field for
rows. So a cut needs proof from the bytes around it, and where there is none the file is not cut.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import BinaryIO

from ldp_udfs.inputs.text.decoding import BLOCK, MAX_FIELD, line_feeds
from ldp_udfs.inputs.text.records import Dialect

# A quoted field that is longer, even if it is all doubled quotes, is refused.
_LONGEST_QUOTED = 2 * MAX_FIELD + 8
# The small window settles most files.
WINDOWS = (64 << 10, _LONGEST_QUOTED + (64 << 10))
# In these a byte below 128 is always that ASCII character.
_PLAIN_ENCODINGS = re.compile(r"utf-8(-sig)?|ascii|cp125\d|iso8859-\d+|koi8-\w")


@dataclass(frozen=True)
class Stretch:
    """Whole records of a file, as stored. The `first` stretch holds the file's start too.

    `lines_before` counts the lines above it, if that can be done.
    """

    blocks: Iterator[bytes]
    first: bool
    lines_before: Callable[[], int] | None = None


def can_split(dialect: Dialect, head: bytes) -> bool:
    """For a file that is not compressed."""
    plain = _PLAIN_ENCODINGS.fullmatch(dialect.encoding)
    marks = dialect.delimiter + dialect.quote
    return bool(plain) and marks.isascii() and not dialect.array and b"\n" in head


def quote_of(dialect: Dialect) -> bytes:
    """In JSON Lines every line is a record."""
    return dialect.quote.encode() if dialect.delimiter else b""


@cache
def _closing(quote: bytes, delimiter: bytes) -> re.Pattern[bytes]:
    """A quote that can neither open a field nor be escaped, then a line's end with none open.

    The byte BF ends a byte-order mark, which may pad a field as a space does.
    """
    mark, stop = re.escape(quote), re.escape(delimiter)
    empty = rb"(?<=%b)%b%b(?=[%b\r\n])" % (stop, mark, mark, stop)
    before = rb"(?<=[^%b%b\\ \t\r\n\xbf]%b)" % (mark, stop, mark)
    return re.compile(rb"%b%b(?:[^%b\r\n]++|%b)*+\r?\n" % (mark, before, mark, empty))


def record_start(window: bytes, dialect: Dialect) -> int | None:
    """A place in some bytes from anywhere in the rows where a record starts, if one is sure."""
    after, quote = 0, quote_of(dialect)
    if quote:
        if closed := _closing(quote, dialect.delimiter.encode()).search(window):
            return closed.end()
        # A field that spans lines opens with an odd run of quotes.
        if quote in window.replace(quote * 2, b"") or b"\\" + quote in window:
            return None
        after = _LONGEST_QUOTED
    return window.find(b"\n", after) + 1 or None


def _cut(file: BinaryIO, offset: int, step: int, dialect: Dialect) -> int | None:
    for size in WINDOWS:
        file.seek(offset)
        if (found := record_start(file.read(min(size, step)), dialect)) is not None:
            return offset + found
    return None


def _between(file: BinaryIO, start: int, stop: int) -> Iterator[bytes]:
    file.seek(start)
    return (file.read(min(BLOCK, stop - at)) for at in range(start, stop, BLOCK))


def _lines_before(file: BinaryIO, stop: int) -> int:
    """For an error's line number. It moves the file's position, so nothing more may be read."""
    lines, last = 0, b""
    for block in _between(file, 0, stop):
        lines += line_feeds(block).count(b"\n") - (last + block[:1] == b"\r\n")
        last = block[-1:]
    return lines


def stretch_at(file: BinaryIO, size: int, offset: int, step: int, dialect: Dialect) -> Stretch:
    """From the cut that follows `offset` to the next, where cuts are tried every `step` bytes.

    Neighbours find the same cut, so each record is in one stretch. One without a cut is empty.
    """
    start = _cut(file, offset, step, dialect) if offset else 0
    if start is None:
        return Stretch(iter(()), first=False)
    later = (_cut(file, at, step, dialect) for at in range(offset + step, size, step))
    stop = next(filter(None, later), size)
    return Stretch(_between(file, start, stop), not offset, partial(_lines_before, file, start))
