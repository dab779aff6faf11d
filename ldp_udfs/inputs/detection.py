"""Work out how a text file is written, from its head and the columns asked for."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.header import find_start, starts_with_number
from ldp_udfs.inputs.jsonl import as_text, parse_object
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.profile import ColumnProfile, profile_column
from ldp_udfs.inputs.records import BLANKS, Dialect
from ldp_udfs.inputs.sample import Record, choose_delimiter, split_head

_RECORDS = 1000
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
    """

    dialect: Dialect
    profiles: tuple[ColumnProfile, ...] = ()
    quotable: bool = True
    warnings: tuple[str, ...] = ()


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
    delimiter, warnings = options.delimiter, list[str]()
    if hint := _EXCEL_HINT.match(text):
        delimiter, skipped = delimiter or hint[1], max(skipped, 1)
    text = _after_lines(text, skipped)
    if delimiter is None and options.format in ("tsv", "edges"):
        delimiter = "\t" if options.format == "tsv" else " "
    quote = _guess_quote(text) if options.quote is None else options.quote
    if delimiter is None:
        delimiter, warnings = choose_delimiter(path, text, quote, options.comment, format, wanted)
    sample = split_head(text, delimiter, quote, options.comment, _RECORDS)
    if not sample.records:
        return None
    start = find_start(path, sample, options, wanted, skipped)
    first = start.record
    if first.remark and not start.header:
        return None
    after = first.offset + (first.height if start.header else 0)
    rows = [row.fields for row in sample.rows if row.offset >= after]
    if start.header:
        names = _header_names(first, rows, wanted)
    else:
        names = tuple(f"_c{index}" for index in range(len(first.fields)))
    rows = [row for row in rows if len(row) == len(names)]
    columns = [[row[index] for row in rows] for index in range(len(names))]
    dialect = Dialect(
        encoding=encoding,
        delimiter=delimiter,
        header=start.header,
        skip_lines=skipped + first.offset,
        names=names,
        data_line=skipped + after + 1,
        quote=quote,
        comment=options.comment,
        decimal=options.decimal or _guess_decimal(rows, delimiter),
        starts_with_number=starts_with_number(rows),
    )
    profiles = tuple(
        _profile(column, dialect, options)
        if not wanted or fold(name) in wanted
        else ColumnProfile()
        for name, column in zip(names, columns, strict=True)
    )
    if rows and _TOTAL.fullmatch(next(filter(None, rows[-1]), "")):
        warnings.append("seems to have a row of totals, which is read as data: remove it if so")
    return Detection(dialect, profiles, start.certain, (*warnings, *start.warnings))


def detect_jsonl(path: str, text: str, encoding: str, options: ReadOptions) -> Detection | None:
    """Detect JSON Lines from the whole lines of its head. None if they are all blank."""
    skipped = options.skip_lines or 0
    text = _after_lines(text, skipped).strip(BLANKS)
    if not text:
        return None
    if re.match(r"\[\s*[\[{\]]|\{\s*\n", text):
        raise InputError(
            f"{path} is one JSON document, not JSON Lines. Write one object on each line, for "
            "instance with jq -c '.[]'."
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
        # A JSON number has a decimal point, whatever the other table has.
        decimal="." if options.decimal == "." else None,
    )
    return Detection(dialect, profiles)


def _after_lines(text: str, count: int) -> str:
    return text.split("\n", count)[-1]


def _guess_quote(text: str) -> str:
    """Apostrophes are quotes only if they enclose whole fields on nearly every line."""
    lines = [line for line in text.split("\n", 50)[:50] if line.strip()]
    enclosing = re.compile(r"(^|[,;\t|]) *'[^']*(''[^']*)*' *($|[,;\t|])")
    quoted = sum(bool(enclosing.search(line)) and line[0] != '"' for line in lines)
    doubled = any(re.search(r'(^|[,;\t|]) *"', line) for line in lines)
    return "'" if quoted >= max(2, len(lines) - 1) and not doubled else '"'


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
    return tuple(name or f"_c{index}" for index, name in enumerate(names))


def _guess_decimal(rows: Sequence[Sequence[str]], delimiter: str) -> str | None:
    marked = {field for row in rows for field in row if not field.isalnum()}
    found = [mark for mark, pattern in _FRACTIONS.items() if any(map(pattern.fullmatch, marked))]
    # Outside semicolon files, 1,5 may as well be a list of two numbers.
    return found[0] if found == ["."] or (found == [","] and delimiter == ";") else None


def _profile(values: Sequence[str], dialect: Dialect, options: ReadOptions) -> ColumnProfile:
    profile = profile_column(values, options.null_values)
    if options.decimal:
        return profile
    return replace(profile, warnings=profile.warnings + _number_warnings(values, dialect.decimal))


def _number_warnings(values: Sequence[str], decimal: str | None) -> tuple[str, ...]:
    """Warnings about marks in numbers, for a file whose decimal mark the user did not give."""
    marked = [value for value in set(values) if not value.isalnum()]
    if marked and all(map(_GROUPED.fullmatch, marked)):
        return (
            "may have thousands separators, which are not removed from keys. Export the numbers "
            "without them, or name the decimal mark with --decimal",
        )
    if decimal != "," and marked and all(map(_DECIMAL_COMMA.fullmatch, marked)):
        return ("may have decimal commas. As keys they stay text unless you pass --decimal ','",)
    return ()
