"""Work out how a text file is written, from its head and the columns asked for.

One row must change one report only. So of two files that differ in one row, either the other rows
are read alike or one file is refused: rows may permit a reading, but not choose between two.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.spelling import ColumnProfile, profile_column
from ldp_udfs.inputs.text.header import Start, guessed_start, named_start, starts_with_number
from ldp_udfs.inputs.text.jsonl import as_text, parse_object
from ldp_udfs.inputs.text.naming import find_header, quote_of
from ldp_udfs.inputs.text.records import BLANKS, Dialect, Quoted
from ldp_udfs.inputs.text.sample import (
    POSITIONAL,
    SPLIT_AT_SPACES,
    Record,
    Sample,
    check_rivals,
    choose_delimiter,
    is_numeric,
    record_at,
    split_head,
)
from ldp_udfs.inputs.text.values import TOKENS

_RECORDS = 1000
_BY_FORMAT = {"csv": ",", "tsv": "\t", "edges": " "}
_EXCEL_HINT = re.compile(r'"?sep=([^\w\n"])"?[,;\t ]*\n', re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?totals?:?", re.IGNORECASE)
# Numbers that only one choice of decimal mark explains.
_FRACTION = r"[+-]?(\d+{0}(\d\d?|\d{{4,}})|(0|\d{{4,}}){0}\d+|\d{{1,3}}({1}\d{{3}})+{0}\d+)"
_FRACTIONS = {
    ",": re.compile(_FRACTION.format(",", r"\.")),
    ".": re.compile(_FRACTION.format(r"\.", ",")),
}
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([,.' \xa0\u202f]\d{3})+([.,]0+)?")
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+")


@dataclass(frozen=True)
class Detection:
    """A text file's dialect, with its columns' profiles in the order of its names.

    `quotable` says that the names are known not to be data. `warnings` continue the file's name.
    `rows` counts the rows seen, and `cut` says that the head may end inside one of them.
    """

    dialect: Dialect
    profiles: tuple[ColumnProfile, ...] = ()
    quotable: bool = True
    warnings: tuple[str, ...] = ()
    rows: int = 0
    cut: bool = False


@dataclass(frozen=True)
class _Head:
    """The `text` after `skipped` lines, and the delimiters of a sep= line and the file's name."""

    path: str
    text: str
    skipped: int
    hint: str | None
    usual: str | None


# How the head is split, where its table starts, and whether the header is sure.
_Layout = tuple[Sample, Start, bool]


def detect_delimited(
    path: str,
    text: str,
    encoding: str,
    format: str | None,
    options: ReadOptions,
    wanted: Collection[str],
) -> Detection | None:
    """Detect a delimited file from the whole lines of its head. None if they hold no record."""
    skipped = options.skip_lines or 0
    if hint := _EXCEL_HINT.match(text):
        skipped = max(skipped, 1)
    if options.delimiter is None and options.format in ("tsv", "edges"):
        options = replace(options, delimiter=_BY_FORMAT[options.format])
    text = _after_lines(text, skipped)
    head = _Head(path, text, skipped, hint and hint[1], _BY_FORMAT.get(format or ""))
    layout = _named_layout(head, options, wanted) or _guessed_layout(head, options, wanted)
    if layout is None:
        return None
    sample, start, sure_header = layout
    first, warnings = start.record, list(start.warnings)
    if options.format is None:
        _check_not_json(path, sample)
    top = first.offset if start.header else _first_line(text, sample, first)
    after = top + (first.height if start.header else 0)
    rows = [row.fields for row in sample.rows if row.offset >= after]
    if start.header:
        names = _header_names(first, rows, wanted)
    else:
        names = tuple(f"_c{index}" for index in range(len(first.fields)))
    if len(rows) == 1 and len(names) > 1 and not (start.header and len(names) == len(first.fields)):
        _check_lone_row(path, text, sample, after if start.header else 0)
    seen, rows = len(rows), [row for row in rows if len(row) == len(names)]
    columns = [[row[index] for row in rows] for index in range(len(names))]
    dialect = Dialect(
        encoding=encoding,
        delimiter=sample.delimiter,
        header=start.header,
        skip_lines=skipped + top,
        names=names,
        data_line=skipped + after + 1,
        quote=sample.quote,
        comment=options.comment,
        sure_header=sure_header,
        decimal=options.decimal,
        decimal_seen=_decimal_seen(rows),
        starts_with_number=starts_with_number(rows),
        refusal=start.refusal,
    )
    profiles = tuple(
        _profile(column, dialect, options)
        if not wanted or fold(name) in wanted
        else ColumnProfile()
        for name, column in zip(names, columns, strict=True)
    )
    if rows and _TOTAL.fullmatch(next(filter(None, rows[-1]), "")):
        warnings.append("seems to have a row of totals, which is read as data: remove it if so")
    cut = any(row.unclosed for row in sample.rows)
    return Detection(dialect, profiles, start.certain, tuple(warnings), seen, cut)


def detect_jsonl(
    path: str, text: str, encoding: str, options: ReadOptions, array: bool
) -> Detection | None:
    """Detect JSON Lines from the whole lines of its head. None if they hold no row."""
    skipped = options.skip_lines or 0
    text = _after_lines(text, skipped).strip(BLANKS)
    if re.fullmatch(r"(\[\s*\])?", text):
        return None
    if re.match(r"\[\s*[\[{\]]|\{\s*\n", text):
        raise InputError(
            f"{path} is one JSON document, not JSON Lines or an array of objects. Write one object "
            "on each line, for instance with jq -c '.[]'."
        )
    rows = [row for line in text.split("\n") if (row := parse_object(line)) is not None]
    names = tuple(dict.fromkeys(name for row in rows for name in row))
    profiles = tuple(
        profile_column(
            [as_text(row[name]) or "" for row in rows[:_RECORDS] if name in row],
            options.null_values,
        )
        for name in names
    )
    dialect = Dialect(
        encoding,
        skip_lines=skipped,
        names=names,
        data_line=skipped + 1,
        comment=options.comment,
        array=array,
        # A JSON number has a decimal point, whatever the other table has.
        decimal="." if options.decimal == "." else None,
    )
    return Detection(dialect, profiles)


def _after_lines(text: str, count: int) -> str:
    return text.split("\n", count)[-1]


def _named_layout(head: _Head, options: ReadOptions, wanted: Collection[str]) -> _Layout | None:
    """The layout that a header with one of the names asked for shows, if there is one."""
    if options.header is False or not wanted:
        return None
    search = replace(options, delimiter=options.delimiter or head.hint)
    if any(map(POSITIONAL.fullmatch, wanted)):
        # The file opens without a named header too, so no row may pass for one.
        if not options.header:
            return None
        search = replace(search, skip_lines=0)
    header = find_header(head.path, head.text, search, head.usual, wanted, head.skipped)
    if header is None:
        return None
    sample = header.sample(_RECORDS)
    start = named_start(head.path, sample, header.record, options, head.skipped)
    _check_apostrophes(head.path, sample, options)
    guessed = header.delimiter == " " != head.usual and search.delimiter is None
    if guessed and sample.width > 1 and not is_numeric(sample):
        start = replace(start, warnings=(SPLIT_AT_SPACES, *start.warnings))
    return sample, start, header.sure


def _guessed_layout(head: _Head, options: ReadOptions, wanted: Collection[str]) -> _Layout | None:
    path, text, comment = head.path, head.text, options.comment
    quote = '"' if options.quote is None else options.quote
    if options.header and options.quote is None:
        lines = split_head(text, "\t", "", comment, 1).rows
        quote = quote_of(lines[0].text) if lines else quote
    delimiter, doubts = options.delimiter or (options.header and head.hint), list[str]()
    given = bool(delimiter)
    if not delimiter:
        delimiter, doubts = choose_delimiter(path, text, quote, comment, head.usual, wanted)
    sample = split_head(text, delimiter, quote, comment, _RECORDS)
    if not sample.records:
        return None
    _check_apostrophes(path, sample, options)
    start = guessed_start(path, sample, options, wanted, head.skipped)
    if start.record.remark and not start.header:
        return None
    if not given:
        check_rivals(path, sample, bool(options.header))
        # Where no header vouches for it, a sep= line could be a row.
        if head.hint not in (None, delimiter) and (sample.width > 1 or f"{head.hint}" in text):
            raise InputError(f"{path} does not fit its sep= line. Pass --delimiter.")
    return sample, replace(start, warnings=(*doubts, *start.warnings)), bool(options.header)


def _first_line(text: str, sample: Sample, first: Record) -> int:
    """How many lines precede the rows of a headerless table. An empty row counts there as below."""
    start = 0
    for offset in range(first.offset):
        record = record_at(text, start, offset, sample.delimiter, sample.quote, "")
        if len(record.fields) == len(first.fields) and not "".join(record.fields).strip(BLANKS):
            return offset
        start = text.index("\n", start) + 1
    return first.offset


def _check_lone_row(path: str, text: str, sample: Sample, after: int) -> None:
    """A row that alone sets the width would also decide which empty lines are NULL rows."""
    filled = sum(record.height for record in sample.records if record.offset >= after)
    if text.count("\n") > after + filled:
        raise InputError(f"{path} has one row, and empty lines that could be rows. Remove them.")


def _check_apostrophes(path: str, sample: Sample, options: ReadOptions) -> None:
    lines = [row.text for row in sample.rows[:50]]
    quoted = sum(quote_of(line) == "'" for line in lines)
    if options.quote is None and sample.quote == '"' and quoted >= max(2, 0.9 * len(lines) - 1):
        raise InputError(
            f"{path} has fields in apostrophes, and no header that shows them to be quotes. Pass "
            """--quote "'" if they are, or --quote '"' if they are part of the values."""
        )


def _check_not_json(path: str, sample: Sample) -> None:
    """Otherwise the first line alone would choose between JSON Lines and delimited text."""
    lines = [row.text for row in sample.rows[:20] if not row.text.startswith("#")]
    objects = sum(parse_object(line) is not None for line in lines)
    if objects >= max(1, len(lines) - 1):
        raise InputError(
            f"{path} looks like JSON Lines, but does not start with an object. Pass --format "
            "jsonl, with --skip-lines if there is a title, or --format csv."
        )


def _header_names(
    header: Record, rows: Sequence[Sequence[str]], wanted: Collection[str]
) -> tuple[str, ...]:
    names = header.fields
    if fold(names[0]) not in wanted and (header.remark or fold(header.bare[0]) in wanted):
        names = header.bare
    # Some writers end each row with a delimiter but not the header, or the other way round.
    if rows and all(len(row) == len(names) + 1 and not row[-1] for row in rows):
        names = (*names, "")
    elif rows and not names[-1] and all(len(row) == len(names) - 1 for row in rows):
        names = names[:-1]
    return tuple(str(name) or f"_c{index}" for index, name in enumerate(names))


def _decimal_seen(rows: Sequence[Sequence[str]]) -> str | None:
    marked = {field for row in rows for field in row if not field.isalnum()}
    found = [mark for mark, pattern in _FRACTIONS.items() if any(map(pattern.fullmatch, marked))]
    return found[0] if len(found) == 1 else None


def _profile(values: Sequence[str], dialect: Dialect, options: ReadOptions) -> ColumnProfile:
    if not options.null_values:
        values = [value for value in values if isinstance(value, Quoted) or value not in TOKENS]
    profile = profile_column(values, options.null_values)
    if options.decimal:
        return profile
    return replace(profile, warnings=profile.warnings + _number_warnings(values, dialect.delimiter))


def _number_warnings(values: Sequence[str], delimiter: str) -> tuple[str, ...]:
    """Warnings about marks in numbers, for a file whose decimal mark the user did not give."""
    marked = [value for value in set(values) if not value.isalnum()]
    if marked and all(map(_GROUPED.fullmatch, marked)):
        return (
            "may have thousands separators, which stay in keys that are joined to text. Export the "
            "numbers without them, or name the decimal mark with --decimal",
        )
    if delimiter != ";" and marked and all(map(_DECIMAL_COMMA.fullmatch, marked)):
        return ("may have decimal commas. As keys they stay text unless you pass --decimal ','",)
    return ()
