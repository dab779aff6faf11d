"""Rules of matching: how a key is cleaned before it is fingerprinted.

This is the reference. `local/rules.py` and `spark/keys.py` do the same for whole columns.
"""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.keys import (
    BLANK,
    MOMENT,
    NUMBER,
    Fingerprints,
    Reading,
    combine,
    fingerprint,
    spelled,
)

RULES = ("exact", "text", "email", "phone", "number", "timestamp")  # a digest holds the position
CLEANING = ("text", "email", "phone")

SPACES = (
    " \t\n\r\x0b\x0c\x85\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009"
    "\u200a\u200b\u2028\u2029\u202f\u205f\u3000\ufeff"
)
MISSING_TOKENS = frozenset({"na", "n/a", "#n/a", "null", "none", "nan", "nil", "<na>", "\\n"})
HEX_DIGEST, BASE64_DIGEST = "[0-9a-fA-F]{64}", "[A-Za-z0-9+/_-]{43}=?"

_READINGS = {"number": Reading("decimal"), "timestamp": Reading("instant")}


def sha_fingerprints(texts: Iterable[bytes]) -> Fingerprints:
    """The first eight bytes of each text's SHA-256."""
    sha256 = hashlib.sha256
    digests = b"".join([sha256(text).digest() for text in texts])
    return np.frombuffer(digests, ">i8")[::4].astype(np.int64)


def _instant(text: str) -> str | None:
    if not (found := re.fullmatch(MOMENT, text)):
        return None
    day, minutes, seconds, fraction, _, sign, *parts = found.groups("")
    try:
        wall = np.datetime64(f"{day}T{minutes or '00:00'}{seconds or ':00'}")
    except ValueError:
        return None
    offset = sum(int(x or 0) * unit for x, unit in zip(parts, (3600, 60, 1), strict=True))
    utc = str(wall - np.timedelta64(-offset if sign == "-" else offset, "s")).replace("T", " ")
    utc = re.sub("^-001", "-0001", utc)
    return f"{utc}{fraction.rstrip('0').rstrip('.')}".removesuffix(" 00:00:00")


@dataclass(frozen=True)
class Rule:
    """With `sha`, a fingerprint comes from the cleaned key's SHA-256, so that it can meet a column
    of `digests`, which arrived hashed."""

    fold_case: bool = False
    name: str = "exact"
    sha: bool = False
    digests: bool = False

    def __post_init__(self) -> None:
        if self.name not in RULES:
            raise InputError(f"Unknown --match {self.name!r}. Choose one of: {', '.join(RULES)}.")
        if not isinstance(self.fold_case, bool) or not isinstance(self.sha, bool):
            raise InputError("fold_case and hashed must be true or false.")
        if self.digests and not self.sha:
            raise InputError(
                "This protocol does not take hashed keys. Plan one with --hashed, or with --match "
                "text, email or phone, and let every party use that."
            )

    @property
    def is_default(self) -> bool:
        """Whether keys match as in SQL, where text is read as the type that it is joined to."""
        return self.name == "exact" and not self.sha

    @property
    def respells(self) -> bool:
        """Whether every key is first written as text."""
        return self.sha or self.name in CLEANING

    @property
    def folds(self) -> bool:
        return self.fold_case or self.name in ("text", "email")

    @property
    def reading(self) -> Reading | None:
        return None if self.digests else _READINGS.get(self.name)

    @property
    def no_keys(self) -> list[str]:
        """Cleaned texts that stand for no key."""
        return {"email": ["", *sorted(MISSING_TOKENS)], "phone": [""]}.get(self.name, [])

    def no_digests(self) -> Fingerprints:
        return sha_fingerprints(text.encode() for text in self.no_keys)

    def _read(self, value: object) -> object:
        if isinstance(value, bytes | bytearray):
            if self.respells:
                raise bytes_refused()
            text = value.decode("latin-1")
        elif isinstance(value, str):
            text = value
        else:
            return value
        text = text.strip(" ")
        if self.name == "number" and re.fullmatch(NUMBER, text):
            return Decimal(text)
        return (self.name == "timestamp" and _instant(text)) or value

    def text(self, value: object) -> str | None:
        """A key's text before cleaning. A float that has none is spelled by its fingerprint."""
        found = spelled(value := self._read(value))
        return str(fingerprint(value)) if isinstance(found, bytes) else found

    def fingerprint(self, value: object) -> int:
        """Of one key that is not hashed yet, or `BLANK`. A tuple is a composite key."""
        if isinstance(value, tuple) and value:
            return int(combine([np.array([self.fingerprint(x)], np.int64) for x in value])[0])
        if not self.respells:
            return fingerprint(self._read(value), self.fold_case)
        if (text := self.text(value)) is None:
            return BLANK
        if self.name in CLEANING:
            text = re.sub("[^0-9]", "", text) if self.name == "phone" else text.strip(SPACES)
        data = text.encode("utf-8", "surrogatepass")
        data = data.lower() if self.folds else data
        if data.decode("latin-1") in self.no_keys:
            return BLANK
        return int(sha_fingerprints([data])[0]) if self.sha else fingerprint(text, self.folds)


EXACT = Rule()


def bytes_refused() -> InputError:
    return InputError(
        "A key of bytes cannot be cleaned or hashed here. Cast the column to text, or, if it holds "
        "SHA-256 digests, say so with --hashed."
    )


def no_digest() -> InputError:
    return InputError(
        "A column that was given as --hashed holds a value that is no SHA-256 digest: 64 hex "
        "digits, 43 of Base64, or 32 bytes. Check which side is hashed, and that it has no header "
        "among its rows."
    )
