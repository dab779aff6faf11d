"""Turn stored bytes into UTF-8 lines: compression, the encoding, line ends and JSON arrays."""

import codecs
import io
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import BinaryIO

import pyarrow as pa

from ldp_udfs.core.errors import InputError

MAX_FIELD = 1 << 20
MAX_LINE = 16 << 20
# Below MAX_FIELD, so a block of ordinary lines cannot hide an oversized field.
BLOCK = 896 << 10
# Stands for a line above MAX_LINE: memory stays bounded, and the parsers still refuse the line.
OVERLONG = b"x" * (MAX_FIELD + 1)

# Bytes that do not decode become NUL, which the parsers refuse in any column in use.
_AS_NUL = "ldp_udfs.nul"
codecs.register_error(_AS_NUL, lambda error: ("\0", getattr(error, "end", 0)))

_CODECS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "zstd": rb"\x28\xb5\x2f\xfd"}
_BEFORE = re.compile(r"[ \t\r\n]*[\[,][ \t\r\n]*(?=\{)")
# Only an object's extent matters here, so its numbers stay text.
_DECODER = json.JSONDecoder(strict=False, parse_int=str, parse_float=str)


def compression_of(head: bytes) -> str | None:
    return next((name for name, start in _CODECS.items() if re.match(start, head)), None)


def stored_blocks(file: BinaryIO, path: str, size: int | None = None) -> Iterator[bytes]:
    """A whole file, unpacked if it is compressed."""
    codec = compression_of(file.read(10))
    file.seek(0)
    stream = pa.CompressedInputStream(file, codec) if codec else file
    try:
        yield from iter(lambda: stream.read(size or BLOCK), b"")
    except OSError:
        raise InputError(f"{path} is damaged or cut short. Copy or export it again.") from None


def unpacked_head(head: bytes, path: str, size: int, complete: bool) -> bytes:
    """Up to `size` bytes of content. A head that is not the `complete` file ends in mid-stream."""
    content = bytearray()
    with suppress(*([] if complete else [InputError])):
        for block in stored_blocks(io.BytesIO(head), path, 16 << 10):
            content += block
            if len(content) >= size:
                break
    return bytes(content[:size])


def not_text(encoding: str) -> str:
    """What to say of a file or a line whose text has a NUL."""
    return (
        f"has a NUL, or bytes that are not {encoding} text. Save the file as UTF-8, or name its "
        "encoding: the usual ones are --encoding cp1252 and --encoding utf-16"
    )


def decoded(stored: Iterable[bytes], encoding: str, whole: bool = True) -> Iterator[str]:
    """Text in which CR is never parted from LF. Unless it is `whole`, it may end in a character."""
    codec = codecs.getincrementaldecoder(encoding)(_AS_NUL)
    decoder = io.IncrementalNewlineDecoder(codec, translate=False)
    for raw in chain(filter(None, stored), [b""] if whole else []):
        yield decoder.decode(raw, not raw)


def line_blocks(
    stored: Iterable[bytes], path: str, encoding: str, skip: int, array: bool
) -> Iterator[bytes]:
    """Blocks of whole UTF-8 lines, after `skip` lines. Line ends stay as they are."""
    texts = decoded(stored, encoding)
    for lines in _whole_lines(map(str.encode, array_as_lines(texts, path) if array else texts)):
        if skip:
            split = lines.splitlines(keepends=True)
            lines, skip = b"".join(split[skip:]), max(0, skip - len(split))
        if lines:
            yield lines


def line_feeds(block: bytes) -> bytes:
    """A block with LF for each CR LF and CR."""
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block


def _whole_lines(blocks: Iterator[bytes]) -> Iterator[bytes]:
    pending = b""
    for block in blocks:
        if end := max(block.rfind(b"\n"), block.rfind(b"\r")) + 1:
            yield pending + block[:end]
            pending = block[end:]
        else:
            pending = pending + block if len(pending) + len(block) <= MAX_LINE else OVERLONG
    if pending:
        yield pending + b"\n"


def array_as_lines(texts: Iterable[str], path: str, whole: bool = True) -> Iterator[str]:
    """Each object of a JSON array on a line of its own."""
    rest = ""
    for block in texts:
        text, start, lines = rest + block, 0, []
        while before := _BEFORE.match(text, start):
            try:
                start = _DECODER.raw_decode(text, before.end())[1]
            except (ValueError, RecursionError):
                break
            lines.append(re.sub("[\r\n]", " ", text[before.end() : start]) + "\n")
        yield "".join(lines)
        if len(rest := text[start:]) > MAX_LINE:
            break
    if whole and rest.strip() != "]":
        raise InputError(
            f"{path} is not one whole JSON array of objects, each under 16 MB. Export it again, or "
            "write one object on each line."
        )
