"""Turn stored bytes into UTF-8 lines: gzip, encodings and line ends."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from ldp_udfs.core.errors import InputError

MAX_FIELD = 1 << 20
MAX_LINE = 16 << 20
# Below MAX_FIELD, so a block of ordinary lines cannot hide an oversized field.
BLOCK = 896 << 10
GZIP = b"\x1f\x8b"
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


def detect_encoding(path: str, head: bytes, given: str | None) -> tuple[str, bool]:
    """The encoding, and whether it is a guess at a code page."""
    marked = next((name for bom, name in _BOMS if head.startswith(bom)), None)
    if marked:
        return marked, False
    if given:
        return {"utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(given, given), False
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 10 and min(even, odd) < max(even, odd) / 4:
        return ("utf-16-le" if odd > even else "utf-16-be"), False
    if len(re.findall(rb"[\x00\x02-\x08\x0e-\x19]", head[:4096])) > 2 + len(head[:4096]) / 25:
        raise InputError(
            f"{path} is not text, Parquet or ORC. Convert it to one of them, or pass --encoding."
        )
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)
    bad = len(re.findall("[\udc80-\udcff]", text))
    # Mostly good UTF-8 is damaged UTF-8, and the reader will name the line.
    if bad == 0 or len(re.findall("[^\0-\x7f\udc80-\udcff]", text)) >= bad:
        return "utf-8", False
    # Western words have an accent here and there; other scripts fill whole words.
    if sum(map(len, re.findall(rb"[\x80-\xff]{4,}", head))) > bad / 2:
        raise InputError(
            f"{path} is neither UTF-8 nor Western European text. Pass its code page with "
            "--encoding, such as cp1251, gbk or shift_jis."
        )
    return "cp1252", True


def decode_head(head: bytes, encoding: str, complete: bool) -> str:
    """The whole lines of a head, each ending in a line feed."""
    text = _decoder(encoding).decode(head, complete).removeprefix("\ufeff")
    if not complete:
        return text[: text.rfind("\n") + 1]
    return text if text.endswith("\n") or not text else text + "\n"


def line_blocks(file: BinaryIO, path: str, encoding: str, skip: int) -> Iterator[bytes]:
    """Blocks of whole UTF-8 lines with LF ends, after `skip` lines. Bad bytes stay invalid."""
    pending = b""
    for block in _utf8_blocks(file, path, encoding):
        end = block.rfind(b"\n") + 1
        if not end:
            pending += block
            if len(pending) > MAX_LINE:
                # Memory stays bounded, and the parser still meets a field that it refuses.
                pending = b"x" * (MAX_FIELD + 1)
            continue
        lines, pending = pending + block[:end], block[end:]
        if skip:
            *skipped, lines = lines.split(b"\n", skip)
            skip -= len(skipped)
        if lines:
            yield lines
    if pending and not skip:
        yield pending + b"\n"


def is_clean(block: bytes) -> bool:
    """Whether a block is valid UTF-8 without NUL bytes."""
    try:
        block.decode()
    except UnicodeDecodeError:
        return False
    return b"\0" not in block


def undecodable(encoding: str) -> str:
    """What to say of a line whose bytes are not text."""
    return (
        f"has a NUL or other bytes that are not {encoding} text. Mend the line, or pass the "
        "file's encoding with --encoding, such as cp1252"
    )


def _decoder(encoding: str) -> io.IncrementalNewlineDecoder:
    return io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(_MARK_BAD), True)


def _utf8_blocks(file: BinaryIO, path: str, encoding: str) -> Iterator[bytes]:
    zipped = file.read(2) == GZIP
    file.seek(0)
    stream = gzip.GzipFile(fileobj=file) if zipped else file
    decoder, first = _decoder(encoding), True
    while True:
        try:
            raw = stream.read(BLOCK)
        except (OSError, EOFError, zlib.error):
            raise _damaged(path) from None
        text = decoder.decode(raw, not raw)
        yield (text.removeprefix("\ufeff") if first else text).encode("utf-8", "surrogatepass")
        first = False
        if not raw:
            return


def _damaged(path: str) -> InputError:
    return InputError(f"{path} is damaged or cut short. Copy or export it again.")
