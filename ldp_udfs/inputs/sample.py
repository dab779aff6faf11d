"""Split the head of a delimited file, and choose the delimiter that explains it."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.options import DELIMITERS
from ldp_udfs.inputs.records import BLANKS, REMARK, split_record
from ldp_udfs.inputs.spelling import NUMBERS, spelling_of_value
from ldp_udfs.inputs.values import trim

POSITIONAL = re.compile(r"_c(0|[1-9]\d*)")
WORDS = {mark: word for word, mark in DELIMITERS.items()}

_TRIAL_RECORDS = 200
_SPLIT_AT_SPACES = "is split into columns at its spaces: pass --delimiter space to confirm"
_BY_FORMAT = {"csv": ",", "tsv": "\t", "edges": " "}


@dataclass(frozen=True)
class Record:
    """A record that is not blank: the lines before it, its own lines, and its trimmed fields."""

    offset: int
    height: int
    fields: tuple[str, ...]
    remark: bool

    @property
    def bare(self) -> tuple[str, ...]:
        """The fields as names, without the comment mark that some headers carry."""
        first = trim(self.fields[0].lstrip("#%"))
        return (first or self.fields[0], *self.fields[1:])


@dataclass(frozen=True)
class Sample:
    """The head of a file, split with one delimiter."""

    delimiter: str
    records: tuple[Record, ...]

    @cached_property
    def rows(self) -> list[Record]:
        return [record for record in self.records if not record.remark]

    @cached_property
    def width(self) -> int:
        """The commonest number of fields. Titles come first, so a tie goes to the later one."""
        widths = Counter(len(row.fields) for row in reversed(self.rows or self.records))
        return widths.most_common(1)[0][0] if widths else 0

    @cached_property
    def agreement(self) -> float:
        """The share of rows that have that number of fields."""
        return sum(len(row.fields) == self.width for row in self.rows) / max(1, len(self.rows))


def is_number(value: str) -> bool:
    return spelling_of_value(value) in NUMBERS


def split_head(
    text: str, delimiter: str, quote: str, comment: str | None, limit: int = _TRIAL_RECORDS
) -> Sample:
    """The first `limit` records, and any remarks among them."""
    records = []
    start = offset = 0
    while start < len(text) and limit:
        line_end = text.index("\n", start) + 1
        line = text[start:line_end]
        if comment is None:
            remark = bool(REMARK.match(line) or re.match(r"%+\s|%%", line))
        else:
            remark = bool(comment) and line.startswith(comment)
        fields, end = split_record(line, 0, delimiter, quote)
        if fields is None and not remark:
            fields, end = split_record(text, start, delimiter, quote)
        else:
            end = line_end
        trimmed = tuple(map(trim, fields or line.split(delimiter)))
        height = text.count("\n", start, end)
        if "".join(trimmed).strip(BLANKS):
            if remark and delimiter == " " and not trimmed[0].strip("#%"):
                trimmed = trimmed[1:] or trimmed
            records.append(Record(offset, height, trimmed, remark))
            limit -= not remark
        start, offset = end, offset + height
    return Sample(delimiter, tuple(records))


def named_record(sample: Sample, wanted: Collection[str]) -> Record | None:
    """The record that holds most of the folded names asked for, if any does."""

    def evidence(record: Record) -> tuple[bool, int]:
        found = len({*map(fold, record.fields), fold(record.bare[0])}.intersection(wanted))
        return found > 0 and len(record.fields) == sample.width, found

    best = max(sample.records, key=evidence, default=None)
    # A comment that mentions a column is not its header, if a line that is no comment could be.
    for row in sample.rows[:1]:
        if best and best.remark and evidence(row) == evidence(best):
            best = row
    if best is None or not evidence(best)[1] or all(map(is_number, best.fields)):
        return None
    return None if best.remark and not evidence(best)[0] else best


def choose_delimiter(
    path: str,
    text: str,
    quote: str,
    comment: str | None,
    format: str | None,
    wanted: Collection[str],
) -> tuple[str, list[str]]:
    """The delimiter, and a warning if another would have done as well."""
    usual = _BY_FORMAT.get(format or "")
    samples = {
        mark: split_head(text, mark, quote, comment)
        for mark in "\t,;| "
        if mark != quote and (mark in text or mark in "\t ")
    }
    headed = {
        mark: (len(header.fields) == sample.width, mark != " ", sample.agreement)
        for mark, sample in samples.items()
        if (header := named_record(sample, wanted)) and len(header.fields) > 1
    }
    # In "id,last name", the space is part of a name, even if "name" was asked for.
    if any(mark != " " and s.width > 1 and s.agreement == 1 for mark, s in samples.items()):
        headed.pop(" ", None)
    single = usual if usual in (",", " ") else "\t"
    best = max(headed, key=headed.__getitem__, default=single)
    doubts = [_SPLIT_AT_SPACES] if best == " " != usual and not _numeric(samples[" "]) else []
    if headed and headed[best][0]:
        return best, doubts
    if wanted and any(
        len(row.fields) == 1 and fold(row.fields[0]) in wanted for row in samples["\t"].rows[:1]
    ):
        return single, []
    if headed and best != " ":
        return best, []
    spaces = samples.pop(" ")
    split = {mark: sample for mark, sample in samples.items() if sample.width > 1}
    if not split:
        return (" " if _is_spaced(path, spaces, usual, wanted) else single), []
    # An edge list may mix tabs and spaces.
    if list(split) == ["\t"] and spaces.agreement > split["\t"].agreement and _numeric(spaces):
        return " ", []
    return _best_of(path, split, usual)


def _best_of(path: str, split: dict[str, Sample], usual: str | None) -> tuple[str, list[str]]:
    best = max(sample.agreement for sample in split.values())
    tied = [mark for mark, sample in split.items() if sample.agreement == best]
    if len(tied) == 1:
        return tied[0], []
    words = " or ".join(WORDS[mark] for mark in tied)
    if tied == [",", ";"] and all(
        is_number(field) for row in split[";"].rows for field in row.fields if "," in field
    ):
        chosen = ";"
    elif "\t" in tied:
        chosen = "\t"
    elif usual is not None and usual in tied and ";" not in tied:
        chosen = usual
    else:
        raise InputError(f"{path} could be separated by {words}. Say which with --delimiter.")
    return chosen, [
        f"could be separated by {words}, and is read by {WORDS[chosen]}: if that is wrong, "
        "pass --delimiter"
    ]


def _numeric(sample: Sample) -> bool:
    rows = [row.fields for row in sample.rows if len(row.fields) == sample.width]
    return all(is_number(field) for row in rows[1:] or rows for field in row)


def _is_spaced(path: str, spaces: Sample, usual: str | None, wanted: Collection[str]) -> bool:
    """Whether spaces part columns, rather than the words of one column."""
    if spaces.width < 2:
        return False
    if usual == " " or any(POSITIONAL.fullmatch(name) and name != "_c0" for name in wanted):
        return True
    rows = [row.fields for row in spaces.rows if len(row.fields) == spaces.width]
    if _numeric(spaces):
        return True
    if usual or spaces.agreement < 0.9 or spelling_of_value(" ".join(rows[-1])) != "text":
        return False
    raise InputError(
        f"{path} could be one column, or {spaces.width} separated by spaces. Pass --delimiter "
        "space to split its lines, or --delimiter tab to keep them whole."
    )
