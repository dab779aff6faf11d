"""What a user may say about a file, in place of a guess."""

import codecs
from dataclasses import dataclass

from ldp_udfs.core.errors import InputError

FORMATS = ("parquet", "orc", "feather", "csv", "tsv", "jsonl", "edges")
DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    """Overrides for detection. None means guess; "" for `comment` or `quote` means none.

    `delimiter` is one character or a word of `DELIMITERS`. A space stands for any run of spaces
    and tabs. `skip_lines` counts the physical lines above the header, or above the first row.
    """

    format: str | None = None
    delimiter: str | None = None
    header: bool | None = None
    encoding: str | None = None
    skip_lines: int | None = None
    comment: str | None = None
    quote: str | None = None
    decimal: str | None = None
    null_values: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.format is not None:
            object.__setattr__(self, "format", _format(self.format))
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _delimiter(self.delimiter))
        if self.encoding is not None:
            object.__setattr__(self, "encoding", _encoding(self.encoding))
        object.__setattr__(self, "null_values", _null_values(self.null_values))
        if self.header is not None and not isinstance(self.header, bool):
            raise InputError("header must be True (--header), False (--no-header) or None.")
        if self.skip_lines is not None and not (
            isinstance(self.skip_lines, int) and self.skip_lines >= 0
        ):
            raise InputError("--skip-lines must be a whole number, 0 or more.")
        if self.comment and (self.comment != self.comment.strip() or "\n" in self.comment):
            raise InputError("--comment must be a mark such as '#', or '' for none.")
        if self.quote and (not _is_mark(self.quote) or self.quote.isspace()):
            raise InputError("--quote must be one ASCII punctuation mark, or '' for none.")
        if self.decimal not in (None, ".", ","):
            raise InputError("--decimal must be '.' or ','.")
        marks = [mark for mark in (self.delimiter, self.quote, self.comment) if mark]
        if len(set(marks)) < len(marks):
            raise InputError("--delimiter, --quote and --comment must differ from each other.")


def _is_mark(text: str) -> bool:
    return len(text) == 1 and text.isascii() and not text.isalnum() and text not in "\r\n\0"


def _format(name: str) -> str:
    if str(name).lower() not in FORMATS:
        raise InputError(f"--format must be one of {', '.join(FORMATS)}, not {name!r}.")
    return name.lower()


def _delimiter(given: str) -> str:
    delimiter = "\t" if given == r"\t" else DELIMITERS.get(given.lower(), given)
    if not _is_mark(delimiter):
        raise InputError(
            f"--delimiter must be one ASCII punctuation mark or one of {', '.join(DELIMITERS)}, "
            f"not {given!r}."
        )
    return delimiter


def _encoding(name: str) -> str:
    try:
        "a".encode(name)  # Unlike a look-up, this refuses codecs that are not for text.
    except (LookupError, UnicodeError):
        raise InputError(
            f"--encoding {name!r} is unknown. Use a name such as utf-8, utf-16 or cp1252."
        ) from None
    return codecs.lookup(name).name.removesuffix("-sig")


def _null_values(given: object) -> tuple[str, ...]:
    values = (given,) if isinstance(given, str) else given
    if not isinstance(values, tuple | list | set | frozenset) or not all(
        isinstance(value, str) for value in values
    ):
        raise InputError("null_values (--null-value) must be strings, such as ('NA', 'NULL').")
    return tuple(values)
