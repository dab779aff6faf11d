"""Parse JSON Lines. Blocks whose columns keep one type go to pyarrow; the rest go line by line."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from functools import lru_cache, partial

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json as pajson

from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.text.decoding import MAX_FIELD, OVERLONG, line_feeds, not_text
from ldp_udfs.inputs.text.delimited import ParsedBlock, Reject
from ldp_udfs.inputs.text.records import BLANKS, Dialect


class _Numeral(str):
    """A JSON number with a fraction or an exponent, as it is written."""


# A member's name, and whether it is wanted as a key rather than as the file holds it.
Member = tuple[str, bool]

_DECODER = json.JSONDecoder(parse_float=_Numeral)
_TYPES = {bool: pa.bool_(), int: pa.int64()}
_TYPING_LINES = 20
_NUMBER = r"-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?"
_HUGE_EXPONENT = re.compile(r"[eE][+-]?0*[1-9]\d{3}")
_NAMES = re.compile(rb'("(?:[^"\\\n]++|\\.)*+")[ \t]*:')
_ODD_NAME = r'(\\.|[^\x00-\x7f])[^"]*"[ \t]*:'
_fold = lru_cache(4096)(fold)


def parse_object(line: str) -> dict[str, object] | None:
    """The object on a line, or None if the line holds anything else."""
    try:
        value = _DECODER.decode(line.strip(BLANKS))
    except (ValueError, ArithmeticError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def as_text(value: object, key: bool = True) -> str | None:
    """A JSON scalar as text. As a key, a number is exact and plain, without trailing zeros."""
    if key and isinstance(value, _Numeral) and not _HUGE_EXPONENT.search(value):
        whole, _, fraction = f"{Decimal(value):f}".partition(".")
        plain = f"{whole}.{fraction.rstrip('0')}".removesuffix(".")
        return "0" if plain == "-0" else plain
    if isinstance(value, bool):
        return "true" if value else "false"
    return None if value is None or value != value else str(value)


def parse_jsonl(
    blocks: Iterable[bytes], dialect: Dialect, members: Sequence[Member], reject: Reject
) -> Iterator[ParsedBlock]:
    """The named members of each line as strings. A member that a line lacks is NULL."""
    line = dialect.data_line
    for block in map(line_feeds, blocks):
        count = block.count(b"\n")
        arrays = _parse_fast(block, count, members)
        if arrays is None:
            yield _parse_slowly(block, line, dialect, members, reject)
        else:
            yield ParsedBlock(count, arrays, partial(range, line, line + count))
        line += count


def _parse_fast(block: bytes, count: int, members: Sequence[Member]) -> list[pa.Array] | None:
    # pyarrow would accept an object spread over lines, or several on one.
    one_a_line = block.startswith(b"{") and block.count(b"}\n{") == count - 1
    if not (members and one_a_line and len(block) <= MAX_FIELD) or b"\0" in block:
        return None
    names = {name for name, _ in members}
    if _is_respelled(block, names):
        return None
    first = block.split(b"\n", _TYPING_LINES)[:_TYPING_LINES]
    objects = [parse_object(line.decode()) or {} for line in first]
    types, quoted = {}, []
    for name in names:
        kinds = [type(row[name]) for row in objects if row.get(name) is not None] or [str]
        if _Numeral in kinds:
            if (name, True) in members or not re.fullmatch(r"\w[\w -]*", name):
                return None
            quoted.append(name)
        types[name] = pa.string() if name in quoted else _TYPES.get(kinds[0], pa.string())
    if quoted:
        # pyarrow would round these numbers to doubles, so it is shown them as strings.
        pattern = rf'("(?:{"|".join(quoted)})": ?)({_NUMBER})'
        block = pc.replace_substring_regex(pa.scalar(block), pattern, r'\1"\2"').as_py()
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
    # The integer -0 is 0 on the other paths.
    if table.num_rows != count or any(pc.index(table[name], "-0").as_py() >= 0 for name in quoted):
        return None
    return [table[name].combine_chunks().cast(pa.string()) for name, _ in members]


def _is_respelled(block: bytes, names: set[str]) -> bool:
    """Whether a line may have one of these members in another case, or padded with spaces."""
    plain = block.isascii() and b"\\" not in block
    if plain or not pc.match_substring_regex(pa.scalar(block, pa.string()), _ODD_NAME).as_py():
        squeezed = block.lower().translate(None, b" \t")
        if all(
            squeezed.count(f'"{fold(name).replace(" ", "")}":'.encode())
            == block.count(f'"{name}":'.encode())
            for name in names
        ):
            return False
    found = (parse_object(f"{{{name.decode()}:0}}") or {} for name in set(_NAMES.findall(block)))
    spellings = {name for row in found for name in row}
    return any(
        _fold(other) == _fold(name) and other != name for other in spellings for name in names
    )


def _parse_slowly(
    block: bytes, line: int, dialect: Dialect, members: Sequence[Member], reject: Reject
) -> ParsedBlock:
    names = [fold(name) for name, _ in members]
    columns: list[list[str | None]] = [[] for _ in names]
    lines: list[int] = []
    for number, text in enumerate(block.decode().split("\n"), line):
        if not text.strip(BLANKS) or (dialect.comment and text.startswith(dialect.comment)):
            continue
        row = parse_object(text)
        if "\0" in text:
            reject(number, not_text(dialect.encoding))
        elif len(text) >= len(OVERLONG) and text.startswith(OVERLONG.decode()):
            reject(number, "is longer than 16 MB. Remove the members that are not needed")
        elif row is None:
            reject(number, "is not one JSON object. Mend it, or pass --comment if it is a comment")
        else:
            folded = {_fold(name): value for name, value in row.items()}
            values = [folded.get(name) for name in names]
            if len(folded) < len(row) and any([*map(_fold, row)].count(n) > 1 for n in names):
                reject(number, "has two members that differ only in case or spaces. Rename one")
            elif fault := next(filter(None, map(_fault, values)), None):
                reject(number, fault)
            else:
                lines.append(number)
                for column, value, (_, key) in zip(columns, values, members, strict=True):
                    column.append(as_text(value, key))
    return ParsedBlock(
        len(lines), [pa.array(column, pa.string()) for column in columns], lambda: lines
    )


def _fault(value: object) -> str | None:
    if isinstance(value, dict | list):
        return "has a list or object where one value is needed. Flatten that column first"
    if isinstance(value, str) and len(value.encode(errors="replace")) > MAX_FIELD:
        return "has a field above 1 MB. Shorten or remove the field"
    if isinstance(value, str) and not value.isascii() and re.search("[\ud800-\udfff]", value):
        return "has a \\u escape that is half a character. Mend the line"
    return None
