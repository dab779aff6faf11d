"""Find where a delimited table starts, and whether its first line names the columns."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.sample import POSITIONAL, Record, Sample, is_number, named_record
from ldp_udfs.inputs.spelling import MISSING_TOKENS, spelling_of_value, spelling_of_values

_COMPARED_ROWS = 50


@dataclass(frozen=True)
class Start:
    """A table's first record. `certain` is false for a header that might be data."""

    record: Record
    header: bool
    certain: bool
    warnings: tuple[str, ...]


def find_start(
    path: str, sample: Sample, options: ReadOptions, wanted: Collection[str], skipped: int
) -> Start:
    """Where the table starts, in a sample taken after `skipped` lines. `wanted` is folded."""
    named = None if options.header is False else named_record(sample, wanted)
    if named and options.skip_lines is not None and _above(sample, named):
        named = None
    first = named or _first_record(sample, options, wanted)
    titles = [row for row in _above(sample, first) if not _is_marked(row, first, options)]
    body = [row.fields for row in sample.rows if row.offset > first.offset][:_COMPARED_ROWS]
    body = [fields for fields in body if len(fields) == len(first.fields)]
    line = skipped + first.offset + 1
    warnings: list[str] = []
    if named or options.header is not None:
        header = bool(named or options.header)
    else:
        header = _guess_header(first.fields, body, wanted, line, warnings)
    if titles and not (header and _are_titles(titles, first, body)):
        raise InputError(
            f"{path}, line {skipped + titles[0].offset + 1} does not fit the table that starts on "
            f"line {line}. Pass --skip-lines {line - 1} if the lines above are a title; otherwise "
            "mend them, or check --delimiter and the column's name."
        )
    if titles:
        warnings.append(
            f"has its header on line {line}, and the text above is skipped as a title: pass "
            f"--skip-lines {line - 1} to confirm"
        )
    if not header and options.comment is None and not starts_with_number([first.fields, *body]):
        remarks = (record for record in sample.records if record.offset < first.offset)
        if any(len(record.fields) == len(first.fields) for record in remarks):
            warnings.append(
                "opens with lines that are skipped as comments but could be rows: pass "
                "--comment '' to read them, or name the mark with --comment to confirm"
            )
    return Start(first, header, bool(named or options.header or not header), tuple(warnings))


def starts_with_number(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first column is all numbers, so that a remark cannot be one of its rows."""
    return bool(rows) and all(is_number(row[0]) for row in rows[:_COMPARED_ROWS])


def _above(sample: Sample, first: Record) -> list[Record]:
    return [row for row in sample.rows if row.offset < first.offset]


def _is_marked(row: Record, first: Record, options: ReadOptions) -> bool:
    """A mark that runs into its text opens a comment only on a line that cannot be a row."""
    return (
        options.comment is None
        and row.fields[0].startswith(("#", "%"))
        and len(row.fields) != len(first.fields)
    )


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


def _guess_header(
    first: Sequence[str],
    body: Sequence[Sequence[str]],
    wanted: Collection[str],
    line: int,
    warnings: list[str],
) -> bool:
    words = [
        spelling_of_value(field) == "text" and field.lower() not in MISSING_TOKENS
        for field in first
    ]
    has_values = any(field and not word for field, word in zip(first, words, strict=True))
    stands_out = any(
        field and word and spelling_of_values([row[index] for row in body]) not in ("text", None)
        for index, (field, word) in enumerate(zip(first, words, strict=True))
    )
    if _positional(wanted):
        if stands_out:
            warnings.append(
                f"is read with line {line} as a row, though it looks like a header: use the "
                "column's name if it is one, or pass --no-header to confirm"
            )
        return False
    if has_values and not stands_out:
        return False
    if len(first) == 1 and not stands_out and not wanted:
        warnings.append(
            f"is read with line {line} as a value: pass --header if it is the column's name, or "
            "--no-header to confirm"
        )
        return False
    if has_values or len(first) == 1 or not stands_out:
        warnings.append(
            f"is read with line {line} as its header: pass --no-header if it is a row, or "
            "--header to confirm"
        )
    return True
