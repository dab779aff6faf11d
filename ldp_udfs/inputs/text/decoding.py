"""Turn stored bytes into UTF-8 lines: gzip, encodings, line ends and JSON arrays."""

import codecs
import gzip
import io
import json
import re
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import BinaryIO

from ldp_udfs.core.errors import InputError

MAX_FIELD = 1 << 20
MAX_LINE = 16 << 20
# Below MAX_FIELD, so a block of ordinary lines cannot hide an oversized field.
BLOCK = 896 << 10
# Stands for a line above MAX_LINE: memory stays bounded, and the parsers still refuse the line.
OVERLONG = b"x" * (MAX_FIELD + 1)
GZIP = b"\x1f\x8b"
# The guess for a file that is not UTF-8. Each line settles its own encoding.
EITHER = "utf-8 or cp1252"
UNDECODED = re.compile("[\0\ud800-\udfff]")

_BOMS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Bad bytes become a mark that no valid text holds, so that the parser can name their line.
_MARK_BAD = "ldp_udfs.mark"
codecs.register_error(_MARK_BAD, lambda error: ("\udcff", getattr(error, "end", 0)))

_ARRAY_OPENING = re.compile(r'\ufeff?\s*\[\s*\{\s*("[^"\n]*"\s*:|\})')
_BEFORE = re.compile(r"[ \t\r\n]*[\[,][ \t\r\n]*(?=\{)")
# Only an object's extent matters here, so its numbers stay text.
_DECODER = json.JSONDecoder(strict=False, parse_int=str, parse_float=str)


def unzip_head(path: str, head: bytes, size: int) -> bytes:
    """Up to `size` bytes of content from the start of a gzip file."""
    content = bytearray()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(head)) as file:
            while len(content) < size and (more := file.read1(size - len(content))):
                content += more
    except EOFError:
        pass  # A head ends in mid-stream. A file that does so fails when it is read.
    except (OSError, zlib.error):
        raise _damaged(path) from None
    return bytes(content)


def detect_encoding(path: str, head: bytes, given: str | None) -> str:
    """The name of a codec, or `EITHER`."""
    marked = next((name for bom, name in _BOMS if head.startswith(bom)), None)
    if marked:
        return marked
    if given:
        return {"utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(given, given)
    first_line = re.split(rb"(?<=[\r\n])", head, maxsplit=1)[0]
    even, odd = first_line[0::2].count(0), first_line[1::2].count(0)
    if even != odd and head.count(0) > len(head) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\x00\x02-\x08\x0e-\x19]", head[:4096])) > 2 + len(head[:4096]) / 25:
        raise InputError(
            f"{path} is not text, Parquet or ORC. Convert it to one of them, or pass --encoding."
        )
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)
    bad = len(re.findall("[\udc80-\udcff]", text))
    # Mostly good UTF-8 is damaged UTF-8, and the reader will name the line.
    if bad == 0 or len(re.findall("[^\0-\x7f\udc80-\udcff]", text)) >= bad:
        return "utf-8"
    # Western words have an accent here and there; other scripts fill whole words.
    if sum(map(len, re.findall(rb"[\x80-\xff]{4,}", head))) > bad / 2:
        raise InputError(
            f"{path} is neither UTF-8 nor Western European text. Pass its code page with "
            "--encoding, such as cp1251, gbk or shift_jis."
        )
    return EITHER


def hides_lines(head: bytes, encoding: str) -> bool:
    """Whether UTF-16 would run together what are lines in bytes, or in the other byte order."""
    if not encoding.startswith("utf-16"):
        return False
    text = head.decode(encoding, "ignore")
    tail = head[head.rfind(b"\0") + 2 :]
    return "\u0a00" in text or "\u0d00" in text or b"\n" in tail or b"\r" in tail


def opens_array(head: bytes, encoding: str) -> bool:
    return bool(_ARRAY_OPENING.match(_decoder(encoding).decode(head[:4096], False)))


def decode_head(head: bytes, encoding: str, complete: bool, array: bool = False) -> str:
    """The whole lines of a head, each ending in a line feed."""
    text = _decoder(encoding).decode(head, complete).removeprefix("\ufeff")
    lines = text.encode("utf-8", _errors(encoding))
    if array:
        lines = b"".join(_array_as_lines([lines], None, MAX_LINE))
    lines = line_feeds(_each_line(lines) if encoding == EITHER else lines)
    text = lines.decode("utf-8", "surrogatepass")
    if not complete:
        return text[: text.rfind("\n") + 1]
    return text if text.endswith("\n") or not text else text + "\n"


def line_blocks(
    stored: Iterable[bytes], path: str, encoding: str, skip: int, array: bool, first: bool
) -> Iterator[bytes]:
    """Blocks of whole UTF-8 lines, after `skip` lines. Line ends and bad bytes stay as they are.

    Only the `first` bytes of a file can be a byte-order mark.
    """
    blocks = _utf8_blocks(stored, encoding, first)
    for lines in _whole_lines(_array_as_lines(blocks, path, MAX_LINE) if array else blocks):
        if skip:
            split = lines.splitlines(keepends=True)
            lines, skip = b"".join(split[skip:]), max(0, skip - len(split))
        if lines:
            yield _each_line(lines) if encoding == EITHER else lines


def line_feeds(block: bytes) -> bytes:
    """A block with LF for each CR LF and CR."""
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block


def is_clean(block: bytes) -> bool:
    """Whether a block is valid UTF-8 without NUL bytes."""
    try:
        block.decode()
    except UnicodeDecodeError:
        return False
    return b"\0" not in block


def spoils(line: str, values: Iterable[object]) -> bool:
    """Whether a line's damage may reach these of its values. ASCII is alike in every code page."""
    texts = [value for value in values if isinstance(value, str)]
    undecoded = bool(UNDECODED.search(line.replace("\0", "")))
    return any("\0" in text or (undecoded and not text.isascii()) for text in texts)


def undecodable(encoding: str) -> str:
    """What to say of a line whose bytes are not text."""
    return (
        f"has a NUL or other bytes that are not {encoding} text. Mend the line, or pass the "
        "file's encoding with --encoding, such as cp1252"
    )


def _decoder(encoding: str) -> io.IncrementalNewlineDecoder:
    """A decoder that never parts CR from LF. Under `EITHER` it hands bad bytes on unchanged."""
    codec, errors = ("utf-8", "surrogateescape") if encoding == EITHER else (encoding, _MARK_BAD)
    return io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(codec)(errors), False)


def _errors(encoding: str) -> str:
    return "surrogateescape" if encoding == EITHER else "surrogatepass"


def _each_line(block: bytes) -> bytes:
    """Lines that are UTF-8 stay so, and the others are converted from Windows-1252."""

    def convert(data: bytes) -> bytes:
        return data.decode("cp1252", _MARK_BAD).encode("utf-8", "surrogatepass")

    if len(block.decode("utf-8", "surrogateescape")) == len(block):
        return convert(block)  # It holds no UTF-8 beyond ASCII.
    lines = block.splitlines(keepends=True)
    return b"".join(line if is_clean(line) else convert(line) for line in lines)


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


def stored_blocks(file: BinaryIO, path: str) -> Iterator[bytes]:
    """A whole file, unpacked if it is gzip."""
    zipped = file.read(2) == GZIP
    file.seek(0)
    stream = gzip.GzipFile(fileobj=file) if zipped else file
    try:
        yield from iter(lambda: stream.read(BLOCK), b"")
    except (OSError, EOFError, zlib.error):
        raise _damaged(path) from None


def _utf8_blocks(stored: Iterable[bytes], encoding: str, first: bool) -> Iterator[bytes]:
    decoder = _decoder(encoding)
    for raw in chain(filter(None, stored), [b""]):
        text = decoder.decode(raw, not raw)
        yield (text.removeprefix("\ufeff") if first else text).encode("utf-8", _errors(encoding))
        first = False


def _damaged(path: str) -> InputError:
    return InputError(f"{path} is damaged or cut short. Copy or export it again.")


def _array_as_lines(blocks: Iterable[bytes], path: str | None, limit: int) -> Iterator[bytes]:
    """Each object on a line of at most `limit` bytes. With no `path`, this is only a head."""
    rest = ""
    for block in blocks:
        # In Latin-1 each byte is a character, so that bad ones stay for the parser to find.
        text, start, lines = rest + block.decode("latin-1"), 0, []
        while before := _BEFORE.match(text, start):
            try:
                start = _DECODER.raw_decode(text, before.end())[1]
            except (ValueError, RecursionError):
                break
            lines.append(re.sub("[\r\n]", " ", text[before.end() : start]) + "\n")
        yield "".join(lines).encode("latin-1")
        if len(rest := text[start:]) > limit:
            break
    if path is not None and rest.strip() != "]":
        raise broken_array(path)


def broken_array(path: str) -> InputError:
    return InputError(
        f"{path} is not one whole JSON array of objects, each under 16 MB. Export it again, or "
        "write one object on each line."
    )
