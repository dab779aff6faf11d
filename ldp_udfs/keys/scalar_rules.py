"""Rules of matching for one value: how a key is cleaned before it is fingerprinted.

This is the reference, and what a device runs. `arrow_rules.py` does the same for whole columns.
"""

import base64
import hashlib
import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import BLANK, Fingerprints, combine
from ldp_udfs.core.prefixes import padded, words_for
from ldp_udfs.core.rules import CLEANING, MISSING_TOKENS, PHONES, Rule
from ldp_udfs.keys.scalar import INVISIBLE, MOMENT, NUMBER, fingerprint, folded, spelled

SPACES = (
    " \t\n\r\x0b\x0c\x85\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009"
    "\u200a\u200b\u2028\u2029\u202f\u205f\u3000\ufeff"
)
HEX_DIGEST, BASE64_DIGEST = "[0-9a-fA-F]{64}", "[A-Za-z0-9+/_-]{43}=?"
GMAIL = r"@(?:gmail|googlemail)\.com"


def sha_fingerprints(texts: Iterable[bytes]) -> Fingerprints:
    """The first eight bytes of each text's SHA-256."""
    sha256 = hashlib.sha256
    digests = b"".join([sha256(text).digest() for text in texts])
    return np.frombuffer(digests, ">i8")[::4].astype(np.int64)


def words_of(word: tuple[int, int], texts: Iterable[bytes]) -> Fingerprints:
    """What `Rule.word` asks for."""
    max_length, place = word
    words = np.frombuffer(b"".join([padded(text, max_length) for text in texts]), "<i8")
    return words[place :: words_for(max_length)].astype(np.int64)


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
    """Of the texts that are no key. Whoever hashed a placeholder may not have cleaned it."""
    texts = set(rule.no_keys)
    if rule.finds_digests:
        spellings = (str.lower, str.upper, str.title)
        texts |= {spell(x) for x in MISSING_TOKENS for spell in spellings} | {"NaN", "+"}
    return sha_fingerprints(text.encode() for text in texts)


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


def cleaned(rule: Rule, text: str) -> str:
    if rule.name in PHONES and not rule.unicode:
        return re.sub("[^0-9]", "", text)
    if rule.name in PHONES:
        from ldp_udfs.keys.phones import phone_digits

        digits = phone_digits(text, rule.region)
        return f"+{digits}" if digits and rule.name == "e164" else digits
    text = folded(text, rule.folding) if rule.folding else text
    if rule.name == "gmail" and (found := re.fullmatch(f"(?s)(.*)({GMAIL})", text)):
        return found[1].partition("+")[0].replace(".", "") + found[2]
    return text


def _of_digest(text: str) -> int | None:
    if re.fullmatch(HEX_DIGEST, text):
        return int.from_bytes(bytes.fromhex(text[:16]), signed=True)
    if re.fullmatch(BASE64_DIGEST, text):
        return int.from_bytes(base64.urlsafe_b64decode(text[:12])[:8], signed=True)
    return None


def fingerprint_under(rule: Rule, value: object, key: str = "") -> int:
    """Of one value of the join key so named, or `BLANK`. A tuple is a composite key."""
    if isinstance(value, tuple) and value:
        parts = map(fingerprint_under, rule.of_key(key, [""] * len(value)), value)
        return int(combine([np.array([part], np.int64) for part in parts])[0])
    (rule,) = rule.of_key(key)
    if not rule.respells:
        return fingerprint(_read(rule, value), rule.folding)
    if (text := text_under(rule, value)) is None:
        return BLANK
    if rule.name in CLEANING:
        text = (re.sub(INVISIBLE, "", text) if rule.unicode else text).strip(SPACES)
    if rule.finds_digests and (word := _of_digest(text)) is not None:
        return BLANK if word in no_digests(rule) else word
    if (text := cleaned(rule, text)) in rule.no_keys:
        return BLANK
    data = text.encode("utf-8", "surrogatepass")
    if rule.word:
        return int(words_of(rule.word, [data])[0])
    return int(sha_fingerprints([data])[0]) if rule.sha else fingerprint(text)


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
