"""One file from end to end: what its head shows, and the rows of a text file."""

import codecs
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Literal

import pyarrow as pa

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.formats import COLUMNAR, binary_format, format_by_name, looks_like_json
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.text.decoding import (
    MAX_LINE,
    array_as_lines,
    compression_of,
    decoded,
    line_blocks,
    not_text,
    unpacked_head,
)
from ldp_udfs.inputs.text.delimited import parse_delimited
from ldp_udfs.inputs.text.detection import Detection, detect_delimited, detect_jsonl
from ldp_udfs.inputs.text.jsonl import parse_jsonl
from ldp_udfs.inputs.text.records import Dialect
from ldp_udfs.inputs.text.splitting import Stretch, can_split
from ldp_udfs.inputs.text.values import (
    as_keys,
    as_numbers,
    as_numeric_keys,
    nullify,
    tidy,
    without_tokens,
)
from ldp_udfs.storage.listing import FileEntry, FileSystem

# How text is wanted: spelled as a key, as the file holds it, or as an exact plain numeral. A key
# that is joined to numbers is a numeral wherever it is one. As a cleaned key, NA is missing.
Form = Literal["key", "cleaned key", "text", "number", "numeric key"]
# The index of the first row, the number of rows, and an array for each column.
Run = tuple[int, int, list[pa.Array]]

# The larger head is for long lines, long preambles and sparse JSON members.
_HEAD_SIZES = (256 << 10, MAX_LINE)
# Any one of the rows seen must leave two to speak against it.
_FEWEST_ROWS = 3
_NO_NUMBER = (
    "has a value in column {!r} that is not a number, or whose decimal mark is in doubt. Mend it, "
    "name the mark with --decimal, or pass --null-value if it means missing"
)
_UNCLEAR = (
    "has NA or None in column {!r}, which may be a value or may mean that one is missing. Name "
    "every text that means missing with --null-value. That replaces the usual list, so name NULL, "
    "N/A and the like too if the file has them. If none means missing, pass --null-value ''"
)


def detect(
    entry: FileEntry, options: ReadOptions, storage: FileSystem, wanted: Collection[str]
) -> Detection | str | None:
    """How a text file is written, or the name of a columnar format. None if it holds nothing."""
    label, claimed = entry.label, options.format or format_by_name(entry.path)
    for size in _HEAD_SIZES:
        head = storage.head(entry, size)
        complete = entry.size <= size
        if zipped := compression_of(head):
            head = unpacked_head(head, label, size, complete)
            complete = complete and len(head) < size
        signed = binary_format(label, head)
        if signed and zipped:
            raise InputError(f"{label} is {signed} inside {zipped}. Unpack it first.")
        if signed and options.format not in (None, signed):
            raise InputError(f"{label} is {signed}, not {claimed}. Leave out --format.")
        if format := signed or (claimed if claimed in COLUMNAR else None):
            return format
        marked = head.startswith(codecs.BOM_UTF8)
        encoding = "utf-8-sig" if marked else options.encoding or "utf-8"
        text, array = _whole_lines(label, head, encoding, complete, options)
        is_json = array or claimed == "jsonl" or (options.format is None and looks_like_json(text))
        if is_json:
            found = detect_jsonl(label, text, encoding, options, array)
        else:
            found = detect_delimited(label, text, encoding, claimed, options, wanted)
        if complete or (found and _is_enough(found, wanted)):
            break
    if found is None and complete:
        return None
    if found is None or (not complete and found.dialect.delimiter and found.rows < _FEWEST_ROWS):
        raise InputError(
            f"{label} has too few whole rows in its first 16 MB. A line above 16 MB or a field "
            "above 1 MB is refused. Check --format and --encoding."
        )
    splits = not zipped and can_split(found.dialect, head)
    return replace(found, dialect=replace(found.dialect, splits=splits))


def _whole_lines(
    path: str, head: bytes, encoding: str, complete: bool, options: ReadOptions
) -> tuple[str, bool]:
    """Those of a head, each ending in a line feed, and whether they are a JSON array's objects."""
    text = "\0"
    with suppress(UnicodeError):  # UTF-16 may lack its mark.
        text = "".join(decoded([head], encoding, complete))
    if "\0" in text.partition("\n")[0]:
        raise InputError(f"{path} {not_text(encoding)}.")
    may_be_json = options.format in (None, "jsonl") and not options.skip_lines
    if array := may_be_json and looks_like_json(text) and text.lstrip().startswith("["):
        text = "".join(array_as_lines([text], path, complete))
    text = re.sub("\r\n?", "\n", text)
    if complete and not text.endswith("\n"):
        text += "\n"
    return text[: text.rfind("\n") + 1], array


def _is_enough(found: Detection, wanted: Collection[str]) -> bool:
    if found.dialect.delimiter:
        return found.rows > _FEWEST_ROWS
    return set(map(fold, found.dialect.names)).issuperset(wanted)


def text_runs(
    entry: FileEntry,
    dialect: Dialect,
    columns: Sequence[tuple[str, Form]],
    null_values: Sequence[str],
    stretch: Stretch,
    on_bad_row: Callable[[], None] | None,
) -> Iterator[Run]:
    """Strings for `columns`, which have the file's own names. A name may come in several forms."""

    def reject(line: int, fault: str) -> None:
        if on_bad_row is not None:
            return on_bad_row()
        if stretch.lines_before is None:
            raise InputError(f"{entry.label} has a line that {fault}.")
        line += stretch.lines_before()
        raise InputError(f"{entry.label}, {'row' if dialect.array else 'line'} {line} {fault}.")

    names, is_json = [name for name, _ in columns], not dialect.delimiter
    row = 0
    if not stretch.first:
        dialect = replace(dialect, data_line=1, encoding=dialect.encoding.removesuffix("-sig"))
    layout = dialect.encoding, dialect.data_line - 1, dialect.array
    blocks = line_blocks(stretch.blocks, entry.label, *layout)
    if is_json:
        members = [(name, form.endswith("key")) for name, form in columns]
        parsed = parse_jsonl(blocks, dialect, members, reject)
    else:
        parsed = parse_delimited(blocks, dialect, list(map(dialect.names.index, names)), reject)
    for rows in parsed:
        arrays, faults = [], dict[int, str]()
        for index, ((name, form), values) in enumerate(zip(columns, rows.arrays, strict=True)):
            values = (nullify if is_json and form != "number" else tidy)(values, null_values)
            if not (is_json or null_values):
                values, unclear = without_tokens(values, partial(rows.quoted, index))
                if form != "cleaned key":
                    faults |= dict.fromkeys(unclear, _UNCLEAR.format(name))
            if form == "number" or (form == "numeric key" and not is_json):
                read = as_numbers if form == "number" else as_numeric_keys
                values, bad = read(values, dialect.decimal, dialect.delimiter, dialect.decimal_seen)
                faults |= dict.fromkeys(bad, _NO_NUMBER.format(name))
            elif form.endswith("key") and not is_json:
                values = as_keys(values, dialect.decimal, dialect.delimiter)
            arrays.append(values)
        # Rows keep their indexes whichever columns are read, so a bad value leaves a gap.
        lines, start = rows.lines() if faults else (), 0
        for index in sorted(faults):
            reject(lines[index], faults[index])
            yield row + start, index - start, [array[start:index] for array in arrays]
            start = index + 1
        yield row + start, rows.count - start, [array[start:] for array in arrays]
        row += rows.count
