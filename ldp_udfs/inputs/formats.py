"""Tell a file's format from its first bytes and its name."""

import re
from pathlib import PurePosixPath

from ldp_udfs.core.errors import InputError

SPARK_READS = ("parquet", "orc")
COLUMNAR = (*SPARK_READS, "feather")

_SUFFIXES = {
    ".parquet": "parquet",
    ".pq": "parquet",
    ".orc": "orc",
    ".feather": "feather",
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
    ".edges": "edges",
    ".edgelist": "edges",
}
_WORKBOOK = "a spreadsheet workbook. Save the sheet as CSV UTF-8, and pass that file"
_REFUSED = (
    (rb"\xd0\xcf\x11\xe0", _WORKBOOK),
    (rb"PK\x03\x04", "a zip archive. Unpack it first"),
    (
        rb"\xfd7zXZ\x00|\x04\x22\x4d\x18",
        "compressed, but not with gzip, bzip2 or zstd. Unpack it first",
    ),
    (rb"(?s).{257}ustar[\x00 ]", "a tar archive. Unpack it first"),
    (
        rb"Obj\x01|SQLite format 3\x00",
        "an Avro or SQLite file. Convert it to Parquet, or pass it as a DataFrame",
    ),
    (
        rb"version https://git-lfs",
        "a Git LFS pointer, not the data. Fetch the data with git lfs pull",
    ),
    (
        rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html)",
        "XML or a web page, not a table. Export the table as CSV",
    ),
)


def format_by_name(path: str) -> str | None:
    """The format that a file's extension claims, if it claims one."""
    return _SUFFIXES.get(PurePosixPath(re.sub(r"\.(gz|bz2|zst)$", "", path.lower())).suffix)


def binary_format(path: str, head: bytes) -> str | None:
    """A columnar format by signature, or None for what may be text. Refuses other known kinds."""
    # The letters alone could open a header, such as ORCID.
    if re.match(rb"PAR1[\x00-\x08\x15]", head):
        return "parquet"
    if head.startswith(b"ARROW1\0"):
        return "feather"
    if head.startswith(b"ORC") and (
        format_by_name(path) == "orc" or re.search(rb"[\x00-\x08]", head[:256])
    ):
        return "orc"
    if head.startswith(b"PK\x03\x04") and (
        path.lower().endswith((".xlsx", ".xlsm", ".xlsb", ".ods")) or b"xl/" in head
    ):
        raise InputError(f"{path} is {_WORKBOOK}.")
    for signature, what in _REFUSED:
        if re.match(signature, head):
            raise InputError(f"{path} is {what}.")
    return None


def looks_like_json(text: str) -> bool:
    """Whether text opens with a JSON object, or with an array of them."""
    return re.match(r'\s*(\[\s*)?\{\s*("[^"\n]*"\s*:|\})', text) is not None
