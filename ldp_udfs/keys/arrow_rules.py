"""Fingerprints of columns under a rule, on both engines: `fingerprint_under` of each value."""

import base64
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import BLANK, Fingerprints
from ldp_udfs.core.rules import CLEANING, MISSING_TOKENS, PHONES, Reading, Rule
from ldp_udfs.keys.arrow import as_numpy, convert, fingerprints, moment_text, one_by_one, type_of
from ldp_udfs.keys.scalar import INVISIBLE
from ldp_udfs.keys.scalar_rules import (
    BASE64_DIGEST,
    GMAIL,
    HEX_DIGEST,
    SPACES,
    bytes_refused,
    cleaned,
    no_digest,
    no_digests,
    sha_fingerprints,
    text_under,
    words_of,
)

_OTHER_DIGEST = "[A-Za-z0-9+/_=-]{22,}"  # such as that of MD5


def _trimmed(text: pa.Array) -> pa.Array:
    try:
        return pc.utf8_trim(text, SPACES)
    except pa.ArrowInvalid:
        raise InputError("A key is not valid UTF-8. Mend the column's encoding first.") from None


def _as_text(array: pa.Array, rule: Rule) -> pa.Array:
    kind = type_of(array.type)
    if kind == "bytes":
        raise bytes_refused()
    if kind == "text":
        text = array.cast(pa.string())
        read = convert(text, rule.reading) if rule.reading else None
        return text if read is None else pc.coalesce(read, text)
    if kind == "integer":
        return array.cast(pa.string())
    if kind in ("date", "timestamp", "instant"):
        return moment_text(array)
    return pa.array(list(map(partial(text_under, rule), array.to_pylist())), pa.string())


def _replaced(text: pa.Array, pattern: str, by: str = "") -> pa.Array:
    return pc.replace_substring_regex(text, pattern, by)


def _fits(text: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(text, f"^{pattern}$")


def _plainly_cleaned(text: pa.Array, rule: Rule) -> pa.Array:
    """Right for ASCII text, or else NULL."""
    if rule.has_phones:
        from ldp_udfs.keys.arrow_phones import plain_phones

        digits = plain_phones(text, rule.region)
        return _replaced(digits, "^(.+)", r"+\1") if rule.name == "e164" else digits
    if rule.name in PHONES:
        return _replaced(text, "[^0-9]+")
    text = pc.ascii_lower(text) if rule.folding else text
    if rule.name == "gmail" and pc.any(rows := pc.match_substring_regex(text, f"{GMAIL}$")).as_py():
        untagged = _replaced(text.filter(rows), rf"(?s)\+.*({GMAIL})$", r"\1")
        undotted = _replaced(pc.replace_substring(untagged, ".", ""), "com$", ".com")
        return pc.replace_with_mask(text, rows, undotted)
    return text


def _of_plain(text: pa.Array, rule: Rule) -> Fingerprints:
    found = _plainly_cleaned(pc.if_else(pc.string_is_ascii(text), text, None), rule)
    text = one_by_one(
        found, text, pc.and_(found.is_null(), text.is_valid()), partial(cleaned, rule)
    )
    keyed = pc.and_(text.is_valid(), pc.invert(pc.is_in(text, pa.array(rule.no_keys, pa.string()))))
    kept, result = text.filter(keyed), np.full(len(text), BLANK, np.int64)
    if rule.word:
        coded = kept.view(pa.binary()).dictionary_encode()
        words = words_of(rule.word, as_numpy(coded.dictionary))
        result[as_numpy(keyed)] = words[as_numpy(coded.indices)]
    elif rule.sha:
        result[as_numpy(keyed)] = sha_fingerprints(as_numpy(kept.view(pa.binary())))
    else:
        result[as_numpy(keyed)] = fingerprints(kept)
    return result


def _starts(text: pa.Array, rows: pa.Array, letters: int) -> bytes:
    """The first letters of the chosen rows, side by side."""
    return "".join(as_numpy(pc.utf8_slice_codeunits(text.filter(rows), 0, letters))).encode()


def _with_digests(text: pa.Array, rule: Rule) -> Fingerprints:
    """Of trimmed text, in which the rule may allow plain keys among the digests."""
    hexed, coded = (pc.fill_null(_fits(text, x), False) for x in (HEX_DIGEST, BASE64_DIGEST))
    is_plain, result = pc.invert(pc.or_(hexed, coded)), np.full(len(text), BLANK, np.int64)
    result[as_numpy(hexed)] = np.frombuffer(base64.b16decode(_starts(text, hexed, 16), True), ">i8")
    nines = np.frombuffer(base64.urlsafe_b64decode(_starts(text, coded, 12)), np.uint8)
    result[as_numpy(coded)] = nines.reshape(-1, 9)[:, :8].copy().view(">i8").ravel()
    result[np.isin(result, no_digests(rule))] = BLANK
    rest = text.filter(is_plain)
    if not rule.finds_digests:
        if not set(pc.unique(pc.ascii_lower(rest)).to_pylist()) <= {None, "", *MISSING_TOKENS}:
            raise no_digest()
    elif rule.digests and pc.any(_fits(rest, _OTHER_DIGEST)).as_py():
        raise no_digest()
    elif len(rest):
        result[as_numpy(is_plain)] = _of_plain(rest, rule)
    return result


def _of_raw_digests(array: pa.Array, rule: Rule) -> Fingerprints:
    if not pc.all(pc.equal(pc.binary_length(array), 32)).as_py():
        raise no_digest()
    words = np.frombuffer(b"".join(array.to_pylist()), ">i8")[::4].astype(np.int64)
    return np.where(np.isin(words, no_digests(rule)), BLANK, words)


def _of_values(array: pa.Array, rule: Rule) -> Fingerprints:
    if rule.digests and type_of(array.type) == "bytes":
        return _of_raw_digests(array, rule)
    text = _as_text(array, rule)
    if rule.name in CLEANING and rule.unicode and not pc.all(pc.string_is_ascii(text)).as_py():
        text = _replaced(text, INVISIBLE)
    text = _trimmed(text) if rule.digests or rule.name in CLEANING else text
    return (_with_digests if rule.digests or rule.finds_digests else _of_plain)(text, rule)


def matched(array: pa.Array, rule: Rule, reading: Reading | None = None) -> Fingerprints:
    """One fingerprint a row. `reading` is for the default rule, which has none of its own."""
    if not rule.respells:
        return fingerprints(array, rule.folding, rule.reading or reading)
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    result = np.full(len(array), BLANK, np.int64)
    if array.null_count < len(array):
        result[as_numpy(array.is_valid())] = _of_values(array.drop_null(), rule)
    return result
