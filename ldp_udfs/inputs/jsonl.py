"""Parse JSON Lines. Blocks whose columns keep one type go to pyarrow; the rest go line by line."""

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from decimal import Decimal
from functools import partial

import pyarrow as pa
import pyarrow.json as pajson

from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.decoding import MAX_FIELD, UNDECODED, is_clean, undecodable
from ldp_udfs.inputs.delimited import Reject, Rows
from ldp_udfs.inputs.records import BLANKS, Dialect

_DECODER = json.JSONDecoder(parse_float=Decimal)
_TYPES = {bool: pa.bool_(), int: pa.int64(), Decimal: pa.float64()}
_TYPING_LINES = 20
_MAX_DIGITS = 400


def parse_object(line: str) -> dict[str, object] | None:
    """The object on a line, or None if the line holds anything else."""
    try:
        value = _DECODER.decode(line.strip(BLANKS))
    except (ValueError, ArithmeticError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def as_text(value: object) -> str | None:
    """A JSON scalar as the text that is the same key."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, Decimal):
        whole = value.adjusted() < _MAX_DIGITS and value == value.to_integral_value()
        return str(int(value)) if whole else repr(float(value))
    return None if value is None or value != value else str(value)


def parse_jsonl(
    blocks: Iterable[bytes],
    dialect: Dialect,
    names: Sequence[str],
    numeric: Collection[str],
    reject: Reject,
) -> Iterator[Rows]:
    """The named members of each line as strings. A member that a line lacks is NULL."""
    line = dialect.data_line
    for block in blocks:
        count = block.count(b"\n")
        arrays = _parse_fast(block, count, names, numeric)
        if arrays is None:
            yield _parse_slowly(block, line, dialect, names, reject)
        else:
            yield Rows(count, arrays, partial(range, line, line + count))
        line += count


def _parse_fast(
    block: bytes, count: int, names: Sequence[str], numeric: Collection[str]
) -> list[pa.Array] | None:
    # pyarrow would accept an object spread over lines, or several on one.
    one_a_line = block.startswith(b"{") and block.count(b"}\n{") == count - 1
    if not (names and one_a_line and len(block) <= MAX_FIELD and is_clean(block)):
        return None
    first = block.split(b"\n", _TYPING_LINES)[:_TYPING_LINES]
    objects = [parse_object(line.decode()) or {} for line in first]
    types = {}
    for name in names:
        kind = next((type(row[name]) for row in objects if row.get(name) is not None), str)
        if kind is Decimal and name not in numeric:
            return None  # A double would round long integers in the same column.
        types[name] = _TYPES.get(kind, pa.string())
    try:
        table = pajson.read_json(
            pa.BufferReader(block),
            read_options=pajson.ReadOptions(use_threads=False, block_size=len(block) + 1),
            parse_options=pajson.ParseOptions(
                explicit_schema=pa.schema(types), unexpected_field_behavior="ignore"
            ),
        )
        table.validate(full=True)
    except (pa.ArrowException, UnicodeError):
        return None
    if table.num_rows != count or any(_may_be_respelled(block, table, name) for name in names):
        return None
    return [table[name].combine_chunks().cast(pa.string()) for name in names]


def _may_be_respelled(block: bytes, table: pa.Table, name: str) -> bool:
    """Whether lines that seem to lack a member may have it in another case or with spaces."""
    if not table[name].null_count:
        return False
    if not name.isascii():
        return True
    squeezed = block.lower().replace(b" ", b"")
    loose = squeezed.count(f'"{name.lower().replace(" ", "")}":'.encode())
    return loose != block.count(f'"{name}":'.encode())


def _parse_slowly(
    block: bytes, line: int, dialect: Dialect, names: Sequence[str], reject: Reject
) -> Rows:
    columns: list[list[str | None]] = [[] for _ in names]
    lines: list[int] = []
    for number, text in enumerate(block.decode("utf-8", "surrogateescape").split("\n"), line):
        if not text.strip(BLANKS) or _is_comment(text, dialect):
            continue
        if UNDECODED.search(text):
            reject(number, undecodable(dialect.encoding))
        elif (row := parse_object(text)) is None:
            reject(number, "is not one JSON object. Mend it: JSON Lines has an object on each line")
        else:
            values = [_member(row, name) for name in names]
            if fault := next(filter(None, map(_fault, values)), None):
                reject(number, fault)
                continue
            lines.append(number)
            for column, value in zip(columns, values, strict=True):
                column.append(as_text(value))
    return Rows(len(lines), [pa.array(column, pa.string()) for column in columns], lambda: lines)


def _is_comment(text: str, dialect: Dialect) -> bool:
    mark = "#" if dialect.comment is None else dialect.comment
    return bool(mark) and text.startswith(mark)


def _member(row: dict[str, object], name: str) -> object:
    if name in row:
        return row[name]
    folded = fold(name)
    return next((value for key, value in row.items() if fold(key) == folded), None)


def _fault(value: object) -> str | None:
    if isinstance(value, dict | list):
        return "has a list or object where one value is needed. Flatten that column first"
    if isinstance(value, str) and len(value.encode(errors="replace")) > MAX_FIELD:
        return "has a field above 1 MB. Shorten or remove the field"
    if isinstance(value, str) and not value.isascii() and UNDECODED.search(value):
        return "has a \\u escape that is half a character. Mend the line"
    return None
