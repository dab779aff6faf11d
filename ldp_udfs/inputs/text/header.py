"""Find where a delimited table starts, and whether its first line names the columns."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.rules import MISSING_TOKENS
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.spelling import spelling_of_value, spelling_of_values
from ldp_udfs.inputs.text.sample import POSITIONAL, Record, Sample, is_number

_COMPARED_ROWS = 50
_NAME = re.compile(r"[^\W\d][\w ()#%/.-]{0,63}")
_USUAL_NAME = re.compile(r"(\w+_)?(id|key|name|date|time|city|country|email|amount|price|value)")
_HEADER_OR_ROW = (
    "could have a header or a row on line {0}. Pass --skip-lines {1} with --header or --no-header"
)


@dataclass(frozen=True)
class Start:
    """A table's first record. `certain` is false for a header that might be data.

    `refusal` says why the rows may not be read: which they are would depend on one of them.
    """

    record: Record
    header: bool
    certain: bool
    warnings: tuple[str, ...] = ()
    refusal: str | None = None


def named_start(
    path: str, sample: Sample, header: Record, options: ReadOptions, skipped: int
) -> Start:
    """The start of a table whose header holds a name asked for, after `skipped` lines."""
    titles, line = _titles(sample, header, options), skipped + header.offset + 1
    if not titles:
        return Start(header, True, True)
    if not (_stands_apart(sample, header) or _are_titles(titles, header, _body(sample, header))):
        raise InputError(f"{path}, {_misplaced(skipped + titles[0].offset + 1, line)}.")
    warning = (
        f"has its header on line {line}, and the text above is skipped as a title: pass "
        f"--skip-lines {line - 1} to confirm"
    )
    return Start(header, True, True, (warning,))


def guessed_start(
    path: str, sample: Sample, options: ReadOptions, wanted: Collection[str], skipped: int
) -> Start:
    """The start of any other table. What looks like a title could be a row, and is refused."""
    first = _first_record(sample, options, wanted)
    titles, body = _titles(sample, first, options), _body(sample, first)
    line = skipped + first.offset + 1
    warnings: list[str] = []
    header: bool | None = options.header
    certain = True
    if header is None and any(map(POSITIONAL.fullmatch, wanted)):
        named = [row for row in sample.records if _names_columns(row, first, wanted)]
        header = None if len(named) > 1 else bool(named)
        first = named[0] if named else first
        if not named and _margin(first.fields, body) > 0:
            warnings.append(
                f"is read with line {line} as a row, though it looks like a header: use the "
                "column's name if it is one, or pass --no-header to confirm"
            )
    elif header is None:
        header = _guess_header(first.fields, body, wanted, line, warnings)
        certain = header is False or _is_plainly_header(first.fields, body, wanted)
    refusal = None
    if titles:
        refusal = f"has text above its table: {_misplaced(skipped + titles[0].offset + 1, line)}"
        if header is False:
            raise InputError(f"{path} {refusal}.")
    elif header is None or (header and not options.header and first.offset and not first.remark):
        refusal = _HEADER_OR_ROW.format(line, line - 1)
    if not header and options.comment is None and not starts_with_number([first.fields, *body]):
        remarks = (record for record in sample.records if record.offset < first.offset)
        if any(len(record.fields) == len(first.fields) for record in remarks):
            warnings.append(
                "opens with lines that are skipped as comments but could be rows: pass "
                "--comment '' to read them, or name the mark with --comment to confirm"
            )
    return Start(first, header is not False, certain, tuple(warnings), refusal)


def starts_with_number(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first column is all numbers, so that a remark cannot be one of its rows."""
    return bool(rows) and all(is_number(row[0]) for row in rows[:_COMPARED_ROWS])


def _body(sample: Sample, first: Record) -> list[tuple[str, ...]]:
    body = [row.fields for row in sample.rows if row.offset > first.offset][:_COMPARED_ROWS]
    return [fields for fields in body if len(fields) == len(first.fields)]


def _titles(sample: Sample, first: Record, options: ReadOptions) -> list[Record]:
    """The lines above a table, but for comments.

    A mark that runs into its text opens a comment only on a line that cannot be a row, as the
    width of more than one line shows.
    """
    above = [row for row in sample.rows if row.offset < first.offset]
    if options.comment is not None or len(sample.rows) - len(above) < 2:
        return above
    width = len(first.fields)
    return [row for row in above if len(row.fields) == width or not row.text.startswith(("#", "%"))]


def _misplaced(title: int, table: int) -> str:
    return (
        f"line {title} does not fit the table that starts on line {table}. Pass --skip-lines "
        f"{table - 1} if the lines above are a title; otherwise mend them, or check --delimiter "
        "and the column's name"
    )


def _stands_apart(sample: Sample, header: Record) -> bool:
    """Whether a short preamble ends in a blank line, and the rows follow the header without one."""
    above = [record for record in sample.records if record.offset < header.offset]
    below = [record.offset for record in sample.records if record.offset > header.offset]
    return (
        len(above) <= 10
        and above[-1].offset + above[-1].height < header.offset
        and below[:1] in ([], [header.offset + header.height])
    )


def _names_columns(record: Record, first: Record, wanted: Collection[str]) -> bool:
    """Whether the first row or a remark above it holds a name asked for, and moves no _cN."""
    if record is not first and not (record.remark and record.offset < first.offset):
        return False
    names = [*map(fold, record.bare)]
    moved = any(POSITIONAL.fullmatch(name) and name != f"_c{i}" for i, name in enumerate(names))
    return len(names) == len(first.fields) and not moved and any(name in wanted for name in names)


def _first_record(sample: Sample, options: ReadOptions, wanted: Collection[str]) -> Record:
    rows = sample.rows or list(sample.records[-1:])
    if options.skip_lines is not None:
        return rows[0]
    fitting = [row for row in rows if len(row.fields) == sample.width]
    # A spreadsheet pads its title to the width of the table. Rows with gaps look the same, so
    # without a header it takes a column of numbers to tell them apart.
    dense = [row for row in fitting[:10] if not _is_sparse(row)]
    expects_header = options.header or (options.header is None and not _positional(wanted))
    if dense and (expects_header or starts_with_number([row.fields for row in dense])):
        return dense[0]
    return fitting[0]


def _positional(wanted: Collection[str]) -> bool:
    return bool(wanted) and all(map(POSITIONAL.fullmatch, wanted))


def _is_sparse(record: Record) -> bool:
    return len(record.fields) > 1 and not any(record.fields[1:]) and not is_number(record.fields[0])


def _are_titles(titles: Sequence[Record], header: Record, body: Sequence[Sequence[str]]) -> bool:
    """Full rows above the names suggest that a key, not a header, matched the name asked for."""
    width = len(header.fields)
    full = [title for title in titles if len(title.fields) == width and all(title.fields)]
    if width == 1:
        return not full or (len(full) <= 3 and starts_with_number(body) and _is_text(full))
    return not full or (
        len(full) == 1
        and not _could_be_header(full[0], body)
        and all(spelling_of_value(name) == "text" for name in header.fields)
    )


def _could_be_header(record: Record, body: Sequence[Sequence[str]]) -> bool:
    """Whether a record could itself be the header: words, over rows that give no hint."""
    columns = zip(*body, strict=True)
    return not any(map(is_number, record.fields)) and all(
        spelling_of_values(column) in ("text", None) for column in columns
    )


def _is_text(records: Sequence[Record]) -> bool:
    return not any(is_number(record.fields[0]) for record in records)


def _is_word(field: str) -> bool:
    return (
        bool(field) and spelling_of_value(field) == "text" and field.lower() not in MISSING_TOKENS
    )


def _typed(body: Sequence[Sequence[str]], index: int) -> int:
    """How many rows have a number, a date or the like in a column."""
    return sum(spelling_of_value(row[index]) != "text" for row in body)


def _margin(first: Sequence[str], body: Sequence[Sequence[str]]) -> int:
    """By how many rows numbers and dates outdo text, at best, below a word of the first line."""
    words = [index for index, field in enumerate(first) if body and _is_word(field)]
    return max((2 * _typed(body, index) - len(body) for index in words), default=-1)


def _guess_header(
    first: Sequence[str],
    body: Sequence[Sequence[str]],
    wanted: Collection[str],
    line: int,
    warnings: list[str],
) -> bool | None:
    """Whether the first line is a header. None if one row could tip the answer."""
    margin = _margin(first, body)
    only_words = all(_is_word(field) for field in first if field)
    if not (only_words and (len(first) > 1 or wanted)):
        # One row moves the margin by two at most.
        if margin in (0, 1):
            return None
        if margin < 0:
            if only_words:
                warnings.append(
                    f"is read with line {line} as a value: pass --header if it is the column's "
                    "name, or --no-header to confirm"
                )
            return False
    if not only_words or len(first) == 1 or margin <= 0:
        warnings.append(
            f"is read with line {line} as its header: pass --no-header if it is a row, or "
            "--header to confirm"
        )
    return True


def _is_plainly_header(
    first: Sequence[str], body: Sequence[Sequence[str]], wanted: Collection[str]
) -> bool:
    """Whether a line may be shown. One sign is too few: a row can have a word among numbers."""
    names = [fold(field) for field in first if field]
    if len(set(names)) < len(names) or not all(_is_word(x) and _NAME.fullmatch(x) for x in names):
        return False
    signs = sum(
        bool(field) and len(body) > 1 and _typed(body, index) == len(body)
        for index, field in enumerate(first)
    )
    signs += any(map(_USUAL_NAME.fullmatch, names))
    signs += any(get_close_matches(name, names, cutoff=0.75) for name in wanted)
    return signs >= 2
