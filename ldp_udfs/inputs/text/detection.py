"""Work out how a text file is written, from its head and the columns asked for."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.spelling import ColumnProfile, profile_column
from ldp_udfs.inputs.text.decoding import not_text
from ldp_udfs.inputs.text.header import (
    Head,
    Record,
    commonest_width,
    find_header,
    is_number,
    only_delimiter,
)
from ldp_udfs.inputs.text.jsonl import as_text, parse_object
from ldp_udfs.inputs.text.records import BLANKS, Dialect, Quoted
from ldp_udfs.inputs.text.values import TOKENS

_RECORDS = 1000
_POSITIONAL = re.compile(r"_c(0|[1-9]\d*)")
_NAME = re.compile(r"[^\W\d][\w ()#%/.-]{0,63}")
_USUAL_NAME = re.compile(r"(\w+_)?(id|key|name|date|time|city|country|email|amount|price|value)")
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
    `rows` counts the rows seen.
    """

    dialect: Dialect
    profiles: tuple[ColumnProfile, ...] = ()
    quotable: bool = True
    warnings: tuple[str, ...] = ()
    rows: int = 0


def detect_delimited(
    path: str,
    text: str,
    encoding: str,
    format: str | None,
    options: ReadOptions,
    wanted: Collection[str],
) -> Detection | None:
    """Detect a delimited file from the whole lines of its head. None if they hold no record."""
    hint, usual = _EXCEL_HINT.match(text), _BY_FORMAT.get(format or "")
    given = options.delimiter or (usual if options.format in ("tsv", "edges") else None)
    skipped, quote = options.skip_lines or 0, '"' if options.quote is None else options.quote
    by_name = options.header is not False and not any(map(_POSITIONAL.fullmatch, wanted))
    if hint and not (given or by_name or options.header):
        raise InputError(f"{path} has no header, so its sep= line may be a row. Pass --delimiter.")
    if hint:
        skipped, given = max(skipped, 1), given or hint[1]
    head = Head(path, text, skipped, given, usual, quote, options.comment)
    header = found = find_header(head, wanted, bool(options.header)) if by_name else None
    if by_name and wanted and not header and "\0" in text:
        raise InputError(f"{path} {not_text(encoding)}.")
    delimiter = header.delimiter if header else given or only_delimiter(head)
    rows, warnings = head.rows(delimiter, header.bottom if header else 0, _RECORDS), []
    if not (header or rows):
        return None
    if not header and _is_header(rows[0], options, wanted):
        header, rows = rows[0], rows[1:]
    elif not header and options.header is None and _signs_of_header(rows, wanted):
        warnings.append(
            "is read with its first line as a row, though it looks like a header: use the "
            "column's name if it is one, or pass --no-header to confirm"
        )
    _check_rows(head, [header, *rows] if header else rows, options)
    names = _names(header, rows, wanted)
    fitting = [row.fields for row in rows if len(row.fields) == len(names)]
    dialect = Dialect(
        encoding=encoding,
        delimiter=delimiter,
        header=header is not None,
        names=names,
        data_line=1 + (header.bottom if header else skipped),
        quote=quote,
        comment=options.comment,
        sure_header=bool(options.header or (found and not found.is_comment)),
        decimal=options.decimal,
        decimal_seen=_decimal_seen(fitting),
        starts_with_number=bool(fitting) and all(is_number(row[0]) for row in fitting[:50]),
    )
    profiles = tuple(
        _profile([row[index] for row in fitting], dialect, options)
        if not wanted or fold(name) in wanted
        else ColumnProfile()
        for index, name in enumerate(names)
    )
    if fitting and _TOTAL.fullmatch(next(filter(None, fitting[-1]), "")):
        warnings.append("seems to have a row of totals, which is read as data: remove it if so")
    # One sign is too few: a row can have a word among numbers.
    quotable = (
        not header or found or options.header or _signs_of_header([header, *rows], wanted) > 1
    )
    return Detection(dialect, profiles, bool(quotable), tuple(warnings), len(rows))


def detect_jsonl(
    path: str, text: str, encoding: str, options: ReadOptions, array: bool
) -> Detection | None:
    """Detect JSON Lines from the whole lines of its head. None if they hold no row."""
    skipped = options.skip_lines or 0
    text = text.split("\n", skipped)[-1].strip(BLANKS)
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
        names=names,
        data_line=skipped + 1,
        comment=options.comment,
        array=array,
        # A JSON number has a decimal point, whatever the other table has.
        decimal="." if options.decimal == "." else None,
    )
    return Detection(dialect, profiles)


def _is_header(first: Record, options: ReadOptions, wanted: Collection[str]) -> bool:
    """For the first record of a file in which no line was found by its names."""
    if options.header is not None:
        return options.header
    if first.top > (options.skip_lines or 0):
        return False  # The blank lines above it may be rows.
    if any(map(_POSITIONAL.fullmatch, wanted)):
        # Spark writes such names, and a header may leave a column unnamed. No value may move one.
        places = enumerate(map(fold, first.fields))
        moved = any(_POSITIONAL.fullmatch(name) and name != f"_c{i}" for i, name in places)
        return bool(first.holds(wanted)) and not moved
    return bool(wanted or len(first.fields) > 1) and not any(map(is_number, first.fields))


def _signs_of_header(rows: Sequence[Record], wanted: Collection[str]) -> int:
    names = [fold(field) for field in rows[0].fields if field]
    if not all(map(_NAME.fullmatch, names)):
        return 0
    close = any(get_close_matches(name, names, cutoff=0.75) for name in wanted)
    columns = zip(*(row.fields for row in rows[:50]), strict=False)
    numeric = sum(bool(top and below) and all(map(is_number, below)) for top, *below in columns)
    return numeric + any(map(_USUAL_NAME.fullmatch, names)) + close


def _check_rows(head: Head, rows: Sequence[Record], options: ReadOptions) -> None:
    """Refuse what would open, but with other keys than the file's writer meant."""
    quoted = sum(any(re.fullmatch("'.*'", field) for field in row.fields) for row in rows)
    if options.quote is None and quoted >= max(2, 0.9 * len(rows) - 2):
        raise InputError(
            f"{head.path} has fields in apostrophes. Pass "
            """--quote "'" if they are quotes, or --quote '"' if they are part of the values."""
        )
    # Otherwise the first line alone would choose between JSON Lines and delimited text.
    lines = head.text.split("\n", 20)[:-1]
    objects = sum(parse_object(line) is not None for line in lines)
    if options.format is None and objects >= max(1, len(lines) - 1):
        raise InputError(
            f"{head.path} looks like JSON Lines, but does not start with an object. Pass --format "
            "jsonl, with --skip-lines if there is a title, or --format csv."
        )


def _names(
    header: Record | None, rows: Sequence[Record], wanted: Collection[str]
) -> tuple[str, ...]:
    names = header.as_names(wanted) if header else ("",) * commonest_width(rows)
    # Some writers end each row with a delimiter but not the header, or the other way round.
    if rows and all(len(row.fields) == len(names) + 1 and not row.fields[-1] for row in rows):
        names = (*names, "")
    elif rows and not names[-1] and all(len(row.fields) == len(names) - 1 for row in rows):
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
