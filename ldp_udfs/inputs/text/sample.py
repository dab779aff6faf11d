"""Split the head of a delimited file, and choose a delimiter where no header shows it."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.options import DELIMITERS
from ldp_udfs.inputs.spelling import NUMBERS, spelling_of_value
from ldp_udfs.inputs.text.records import BLANKS, REMARKS, split_record
from ldp_udfs.inputs.text.values import trim

POSITIONAL = re.compile(r"_c(0|[1-9]\d*)")
WORDS = {mark: word for word, mark in DELIMITERS.items()}

SPLIT_AT_SPACES = "is split into columns at its spaces: pass --delimiter space to confirm"
# Of two delimiters that could split a table, only the earlier may be guessed.
RANKED = "\t;,| "

_TRIAL_RECORDS = 200


@dataclass(frozen=True)
class Record:
    """A record: the lines before it, its text, and its trimmed fields."""

    offset: int
    text: str
    fields: tuple[str, ...]
    remark: bool
    unclosed: bool

    @property
    def height(self) -> int:
        return self.text.count("\n")

    @property
    def bare(self) -> tuple[str, ...]:
        """The fields as names, without the comment mark that some headers carry."""
        first = trim(self.fields[0].lstrip("#%"))
        return (first or self.fields[0], *self.fields[1:])


@dataclass(frozen=True)
class Sample:
    """The head of a file, split with one delimiter and quote. Blank records are left out."""

    delimiter: str
    quote: str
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


def record_at(
    text: str, start: int, offset: int, delimiter: str, quote: str, comment: str | None
) -> Record:
    """The record at position `start`, which has `offset` lines before it."""
    line = text[start : text.index("\n", start) + 1]
    remark = line.startswith(REMARKS) if comment is None else line.startswith(comment or ())
    if remark:
        fields, own = split_record(line, 0, delimiter, quote)[0], line
    else:
        fields, end = split_record(text, start, delimiter, quote)
        own = text[start:end]
    trimmed = tuple(type(field)(trim(field)) for field in fields or line.split(delimiter))
    if remark and delimiter == " " and not trimmed[0].strip("#%"):
        trimmed = trimmed[1:] or trimmed
    return Record(offset, own, trimmed, remark, fields is None and not remark)


def split_head(
    text: str,
    delimiter: str,
    quote: str,
    comment: str | None,
    limit: int = _TRIAL_RECORDS,
    start: int = 0,
) -> Sample:
    """The first `limit` records from position `start`, and any remarks among them."""
    records, offset = [], text.count("\n", 0, start)
    while start < len(text) and limit:
        record = record_at(text, start, offset, delimiter, quote, comment)
        if "".join(record.fields).strip(BLANKS):
            records.append(record)
            limit -= not record.remark
        start, offset = start + len(record.text), offset + record.height
    return Sample(delimiter, quote, tuple(records))


def misfits(rows: Iterable[Record], delimiter: str, quote: str, width: int) -> int:
    """How many of these rows the reader would surely refuse in a table of that shape.

    With one at most, a file that differs in one row could be such a table.
    """
    count = 0
    for row in rows:
        fields = split_record(row.text, 0, delimiter, quote, width)[0] or ["?"] * (width + 2)
        fits = len(fields) == width or (len(fields) == width + 1 and not trim(fields[-1]))
        count += not (fits or row.text.startswith(("#", "%")) or not "".join(fields).strip(BLANKS))
    return count


def lone_delimiter(usual: str | None) -> str:
    """The delimiter of a one-column table, given the one that its file's name suggests."""
    return usual or "\t"


def choose_delimiter(
    path: str,
    text: str,
    quote: str,
    comment: str | None,
    usual: str | None,
    wanted: Collection[str],
) -> tuple[str, list[str]]:
    """The delimiter that the rows suggest, and a warning if another would have done as well."""
    samples = {
        mark: split_head(text, mark, quote, comment)
        for mark in "\t,;| "
        if mark != quote and (mark in text or mark == " ")
    }
    spaces = samples.pop(" ")
    split = {mark: sample for mark, sample in samples.items() if sample.width > 1}
    if not split:
        return (" " if _is_spaced(path, spaces, usual, wanted) else lone_delimiter(usual)), []
    # An edge list may mix tabs and spaces.
    if list(split) == ["\t"] and spaces.agreement > split["\t"].agreement and is_numeric(spaces):
        return " ", []
    return _best_of(path, split, usual)


def check_rivals(path: str, sample: Sample, header: bool) -> None:
    """Refuse a guessed delimiter if changing one row could bring in one of a higher rank.

    The reader holds every row to the table's width. So of two files that differ in one row and are
    split differently, the one with the lower rank stops here.
    """
    rank = RANKED.index(sample.delimiter) if sample.width > 1 else len(RANKED)
    rows = sample.rows[:_TRIAL_RECORDS]
    for mark in RANKED[:rank].replace(sample.quote, ""):
        marked = (row for row in rows if mark in row.text)
        split = [split_record(row.text, 0, mark, sample.quote)[0] or [] for row in marked]
        if mark == " ":  # Spaces between words are not guessed.
            split = [fields for fields in split if all(is_number(trim(x)) for x in fields)]
        widths = {len(fields) for fields in split} - {0, 1}
        if any(misfits(rows[header:], mark, sample.quote, width) <= 1 for width in widths):
            raise InputError(
                f"{path} could be separated by {WORDS[mark]}, as one line at most does not fit "
                "that. Mend the line, or name the delimiter with --delimiter; for one column, name "
                "one that no line holds."
            )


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


def is_numeric(sample: Sample) -> bool:
    """Whether the rows hold only numbers, but for a first one above several."""
    rows = [row.fields for row in sample.rows if len(row.fields) == sample.width]
    return all(is_number(field) for row in rows[len(rows) > 2 :] for field in row)


def _is_spaced(path: str, spaces: Sample, usual: str | None, wanted: Collection[str]) -> bool:
    """Whether spaces part columns, rather than the words of one column."""
    if spaces.width < 2:
        return False
    if usual == " " or any(POSITIONAL.fullmatch(name) and name != "_c0" for name in wanted):
        return True
    rows = [row.fields for row in spaces.rows if len(row.fields) == spaces.width]
    if is_numeric(spaces):
        return True
    if usual or spaces.agreement < 0.9 or spelling_of_value(" ".join(rows[-1])) != "text":
        return False
    raise InputError(
        f"{path} could be one column, or {spaces.width} separated by spaces. Pass --delimiter "
        "space to split its lines, or --delimiter tab to keep them whole."
    )
