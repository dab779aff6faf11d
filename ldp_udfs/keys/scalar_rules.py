"""Rules of matching for one value: how a key is cleaned before it is fingerprinted.

This is the reference. `arrow_rules.py` and `spark.py` do the same for whole columns.
"""

import hashlib
import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import BLANK, Fingerprints, combine
from ldp_udfs.core.rules import CLEANING, Rule
from ldp_udfs.keys.scalar import MOMENT, NUMBER, fingerprint, spelled

SPACES = (
    " \t\n\r\x0b\x0c\x85\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009"
    "\u200a\u200b\u2028\u2029\u202f\u205f\u3000\ufeff"
)
HEX_DIGEST, BASE64_DIGEST = "[0-9a-fA-F]{64}", "[A-Za-z0-9+/_-]{43}=?"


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


def no_digests(rule: Rule) -> Fingerprints:
    return sha_fingerprints(text.encode() for text in rule.no_keys)


def _read(rule: Rule, value: object) -> object:
    if isinstance(value, bytes | bytearray):
        if rule.respells:
            raise bytes_refused()
        text = value.decode("latin-1")
    elif isinstance(value, str):
        text = value
    else:
        return value
    text = text.strip(" ")
    if rule.name == "number" and re.fullmatch(NUMBER, text):
        return Decimal(text)
    return (rule.name == "timestamp" and _instant(text)) or value


def text_under(rule: Rule, value: object) -> str | None:
    """A key's text before cleaning. A float that has none is spelled by its fingerprint."""
    found = spelled(value := _read(rule, value))
    return str(fingerprint(value)) if isinstance(found, bytes) else found


def fingerprint_under(rule: Rule, value: object) -> int:
    """Of one key that is not hashed yet, or `BLANK`. A tuple is a composite key."""
    if isinstance(value, tuple) and value:
        return int(combine([np.array([fingerprint_under(rule, x)], np.int64) for x in value])[0])
    if not rule.respells:
        return fingerprint(_read(rule, value), rule.fold_case)
    if (text := text_under(rule, value)) is None:
        return BLANK
    if rule.name in CLEANING:
        text = re.sub("[^0-9]", "", text) if rule.name == "phone" else text.strip(SPACES)
    data = text.encode("utf-8", "surrogatepass")
    data = data.lower() if rule.folds else data
    if data.decode("latin-1") in rule.no_keys:
        return BLANK
    return int(sha_fingerprints([data])[0]) if rule.sha else fingerprint(text, rule.folds)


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
