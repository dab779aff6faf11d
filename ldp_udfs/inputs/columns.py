"""Columns' names, as users type them."""

import unicodedata
from collections.abc import Sequence

import pyarrow as pa

from ldp_udfs.core.errors import InputError

_LISTED = 40


def fold(name: str) -> str:
    """The form in which two names are compared."""
    return unicodedata.normalize("NFC", name.strip("\ufeff\u200b").strip()).casefold()


def resolve_column(name: str, columns: Sequence[str], table: str, *, quotable: bool = True) -> str:
    """The one column that `name` means, whatever its case and surrounding spaces.

    With `quotable` false the names might be data, so no error lists them.
    """
    matches = [column for column in columns if fold(column) == fold(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(
            f"{table} has {len(matches)} columns that look like {name!r}, as case and surrounding "
            "spaces are ignored. Rename all but one."
        )
    if not quotable:
        raise InputError(
            f"{table} has no column {name!r}. Its first line might be data, so it is not shown: "
            "pass --header to list its names, or --no-header to name the columns _c0, _c1, ..."
        )
    listed = ", ".join(repr(column) for column in columns[:_LISTED]) or "none"
    more = f" and {len(columns) - _LISTED} more" if len(columns) > _LISTED else ""
    raise InputError(f"{table} has no column {name!r}. Its columns are: {listed}{more}.")


def is_padded(field: pa.Field) -> bool:
    """Whether Spark has marked a Delta table's column as CHAR(n)."""
    return bool(b"char(" in (field.metadata or {}).get(b"__CHAR_VARCHAR_TYPE_STRING", b"")[:6])
