"""Parse delimited text. Regular blocks go to pyarrow; the rest go record by record."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.csv as pacsv

from ldp_udfs.inputs.text.decoding import MAX_FIELD, line_feeds, not_text
from ldp_udfs.inputs.text.records import BLANKS, Dialect, Quoted, split_record
from ldp_udfs.inputs.text.values import TOKENS, trim

# Called with a line's number and its fault. It raises, or returns to have the line skipped.
Reject = Callable[[int, str], None]

_LF = ord("\n")
_OPEN_QUOTE = (
    "has a quote that does not open or close a whole field. Mend the line, or pass --quote '' "
    "if quotes are ordinary characters"
)
_TOO_LONG = "has a field above 1 MB. Check --delimiter and --quote, or remove the field"
_ROW_OR_COMMENT = (
    "starts with {0} and could be a row or a comment. Pass --comment '{0}' to skip such lines, or "
    "--comment '' to read them"
)
_ROW_OR_HEADER = (
    "repeats the line that was taken for the header, and could be a row. Remove it, or pass "
    "--header with --skip-lines, or --no-header"
)


@dataclass(frozen=True)
class ParsedBlock:
    """Parsed rows: an array for each column asked for, and a way to find the rows' lines.

    `quoted` gives the rows in which one of those columns holds a token such as NULL in quotes.
    """

    count: int
    arrays: list[pa.Array]
    lines: Callable[[], Sequence[int]]
    quoted: Callable[[int], list[int]] = lambda column: []


def parse_delimited(
    blocks: Iterable[bytes], dialect: Dialect, positions: Sequence[int], reject: Reject
) -> Iterator[ParsedBlock]:
    """The raw strings at `positions` of each row, from blocks that start at the first row."""
    line, rest = dialect.data_line, b""
    for block in blocks:
        block = rest + block
        plain = line_feeds(block)
        end = _regular_end(plain, dialect)
        # Only a quoted field can hold a line end, which it keeps as the file has it.
        stored = block if dialect.quote and dialect.quote.encode() in block else plain
        whole = stored[: _stored_end(stored, plain, end)]
        table = _parse_fast(whole, dialect, positions) if end else None
        if table is None:
            rows, end = _parse_slowly(stored, line, dialect, positions, reject, final=False)
        else:
            arrays = [table[str(position)].combine_chunks() for position in positions]
            quoted = partial(_quoted, whole, dialect, positions)
            rows = ParsedBlock(
                table.num_rows, arrays, partial(_lines, whole, line, dialect), quoted
            )
        yield rows
        # bytes.count is slower, and holds the GIL.
        line += int(np.count_nonzero(np.frombuffer(plain, np.uint8)[:end] == _LF))
        rest = stored[_stored_end(stored, plain, end) :]
    if rest:
        yield _parse_slowly(rest, line, dialect, positions, reject, final=True)[0]


def _stored_end(stored: bytes, plain: bytes, end: int) -> int:
    """Where a line that ends at `end` in `plain`, which has LF ends, ends in `stored`."""
    if len(stored) == len(plain):
        return end
    if end in (0, len(plain)):
        return end and len(stored)
    return sum(map(len, stored.splitlines(keepends=True)[: plain.count(b"\n", 0, end)]))


def _lines(block: bytes, line: int, dialect: Dialect) -> Sequence[int]:
    return _parse_slowly(block, line, dialect, (), lambda *_: None, final=True)[0].lines()


def _quoted(block: bytes, dialect: Dialect, positions: Sequence[int], column: int) -> list[int]:
    quote = dialect.quote
    if not (quote and any(f"{quote}{token}{quote}".encode() in block for token in TOKENS)):
        return []
    return _parse_slowly(block, 1, dialect, positions, lambda *_: None, final=True)[0].quoted(
        column
    )


def _regular_end(block: bytes, dialect: Dialect) -> int:
    """Where the last whole record ends, or 0 if pyarrow might read the block differently."""
    if len(block) > MAX_FIELD or b"\0" in block or _has_other_lines(block, dialect):
        return 0
    quote = dialect.quote.encode()
    if not quote or quote not in block:
        return len(block)
    if dialect.delimiter == " " or b"\\" + quote in block:
        return 0
    data = np.frombuffer(block, np.uint8)
    marks = np.flatnonzero(data == quote[0])
    is_edge = np.zeros(256, bool)
    is_edge[[quote[0], ord(dialect.delimiter), _LF]] = True
    # Index -1 wraps to the final line feed, which is right for a quote that opens the block.
    if not (is_edge[data[marks[0::2] - 1]].all() and is_edge[data[marks[1::2] + 1]].all()):
        return 0
    if len(marks) % 2 == 0:
        return len(block)
    breaks = np.flatnonzero(data == _LF)
    outside = breaks[np.searchsorted(marks, breaks) % 2 == 0]
    return int(outside[-1]) + 1 if len(outside) else 0


def _has_other_lines(block: bytes, dialect: Dialect) -> bool:
    """Whether a block may hold a comment, an end-of-file mark or the header over again."""
    for start in map(str.encode, dialect.remarks):
        if start[:1] in block and (block.startswith(start) or b"\n" + start in block):
            return True
    return b"\x1a" in block or _may_repeat_header(block, dialect)


def _may_repeat_header(block: bytes, dialect: Dialect) -> bool:
    """Files joined end to end repeat their header. In one column it could as well be a key."""

    def squeeze(text: bytes) -> bytes:
        return text.translate(None, b" \t" + (dialect.quote + dialect.delimiter).encode())

    names = [name.encode(errors="replace") for name in dialect.names]
    return (
        dialect.header
        and len(names) > 1
        and all(name.split(dialect.quote.encode() or b"\n")[0] in block for name in names)
        and squeeze(b"".join(names)) + b"\n" in squeeze(block)
    )


def _parse_fast(block: bytes, dialect: Dialect, positions: Sequence[int]) -> pa.Table | None:
    width = len(dialect.names)
    if dialect.delimiter == " ":
        block = block.replace(b"\t", b" ")
        while b"  " in block:
            block = block.replace(b"  ", b" ")
        block = block.replace(b" \n", b"\n").replace(b"\n ", b"\n").removeprefix(b" ")
    included = [str(position) for position in sorted(set(positions) or {0})]
    try:
        return pacsv.read_csv(
            pa.BufferReader(block),
            read_options=pacsv.ReadOptions(
                column_names=[str(position) for position in range(width)],
                use_threads=False,
                block_size=len(block) + 1,
            ),
            parse_options=pacsv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char=dialect.quote or False,
                newlines_in_values=True,
                ignore_empty_lines=width > 1,
            ),
            convert_options=pacsv.ConvertOptions(
                include_columns=included,
                column_types=dict.fromkeys(included, pa.string()),
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None  # Its message quotes the row. The slow path finds the line instead.


def _parse_slowly(
    block: bytes,
    line: int,
    dialect: Dialect,
    positions: Sequence[int],
    reject: Reject,
    *,
    final: bool,
) -> tuple[ParsedBlock, int]:
    """The rows of a block, and how many of its bytes they took, counting one for a line end."""
    plain = line_feeds(block)
    text = plain.decode()
    line_ends = re.findall(rb"\r\n?|\n", block) if b"\r" in block else []
    first_line, remarks = line, dialect.remarks
    width = len(dialect.names)
    columns: list[list[str]] = [[] for _ in positions]
    lines: list[int] = []
    start = 0
    while start < len(text):
        fields, end = split_record(text, start, dialect.delimiter, dialect.quote, width)
        fits = fields is not None and len(fields) == width
        if not fits:
            end = text.index("\n", start) + 1  # A stray quote must not take good lines with it.
        remark = text.startswith(remarks, start)
        if remark and _is_comment(text, start, fits, dialect):
            end = text.index("\n", start) + 1
        elif fields is None and not final and len(text) - start <= 2 * MAX_FIELD:
            break  # The quote may close in the next block.
        elif "\0" in text[start:end] and not (fields and fits and _is_ascii(fields, positions)):
            reject(line, not_text(dialect.encoding))
        elif fields is None:
            reject(line, _OPEN_QUOTE)
        elif end - start > MAX_FIELD // 4 and any(
            len(field.encode(errors="replace")) > MAX_FIELD for field in fields
        ):
            reject(line, _TOO_LONG)
        elif not fits:
            if "".join(fields).strip(BLANKS):
                reject(line, _wrong_width(len(fields), width, text[start]))
        elif remark:
            reject(line, _ROW_OR_COMMENT.format(text[start]))
        elif trim(fields[-1]) == dialect.names[-1] and _is_header(fields, text[start:end], dialect):
            if not dialect.sure_header:
                reject(line, _ROW_OR_HEADER)
        elif fields != ["\x1a"]:
            if line_ends and (breaks := text.count("\n", start, end - 1)):
                index = line - first_line
                fields = _with_ends(fields, line_ends[index : index + breaks])
            lines.append(line)
            for column, position in zip(columns, positions, strict=True):
                column.append(fields[position])
        line, start = line + text.count("\n", start, end), end

    def quoted(column: int) -> list[int]:
        return [i for i, x in enumerate(columns[column]) if isinstance(x, Quoted) and x in TOKENS]

    rows = ParsedBlock(
        len(lines), [pa.array(x, pa.string()) for x in columns], lambda: lines, quoted
    )
    return rows, len(plain) - len(text[start:].encode())


def _is_ascii(fields: list[str], positions: Sequence[int]) -> bool:
    """Such fields read the same in every code page, whatever the rest of their line holds."""
    return all(fields[at].isascii() and "\0" not in fields[at] for at in positions)


def _with_ends(fields: list[str], line_ends: list[bytes]) -> list[str]:
    ends = iter(line_ends)
    return [type(x)(re.sub("\n", lambda _: next(ends).decode(), x)) for x in fields]


def _is_comment(text: str, start: int, fits: bool, dialect: Dialect) -> bool:
    """Whether a line that starts like a remark is certainly one."""
    if dialect.comment or not fits or dialect.delimiter == " ":
        return True
    # A spreadsheet writes #### for a number that is too wide, and that line is a row.
    first = text[start : text.index("\n", start)].split(dialect.delimiter)[0]
    return dialect.starts_with_number and bool(first.strip("#% "))


def _is_header(fields: list[str], record: str, dialect: Dialect) -> bool:
    # Asking what the fast path asks keeps the answer the same in whichever block the record lies.
    return tuple(map(trim, fields)) == dialect.names and _may_repeat_header(
        record.encode(errors="replace"), dialect
    )


def _wrong_width(found: int, width: int, first: str) -> str:
    if first in "#%":
        cure = f"Mend the line, or pass --comment '{first}' if it is a comment"
    elif width == 1:
        cure = "Check --skip-lines. If each line is one value, name a --delimiter that none holds"
    else:
        cure = "Mend or remove the line, or check --delimiter, --quote and --skip-lines"
    return f"has {found} field{('s' if found != 1 else '')} where the table has {width}. {cure}"
