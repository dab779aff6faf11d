"""A JSON array of objects, rewritten as JSON Lines while it streams."""

import json
import re
from collections.abc import Iterable, Iterator

from ldp_udfs.core.errors import InputError

OPENING = re.compile(r'\ufeff?\s*\[\s*\{\s*("[^"\n]*"\s*:|\})')
_BEFORE = re.compile(r"[ \t\r\n]*[\[,][ \t\r\n]*(?=\{)")
# Only an object's extent matters here, so its numbers stay text.
_DECODER = json.JSONDecoder(strict=False, parse_int=str, parse_float=str)


def as_lines(blocks: Iterable[bytes], path: str | None, limit: int) -> Iterator[bytes]:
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
        raise broken(path)


def broken(path: str) -> InputError:
    return InputError(
        f"{path} is not one whole JSON array of objects, each under 16 MB. Export it again, or "
        "write one object on each line."
    )
