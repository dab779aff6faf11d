"""Fingerprints of Arrow columns under a rule, equal to `fingerprint_under` of each value."""

import base64
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import BLANK, Fingerprints
from ldp_udfs.core.rules import CLEANING, MISSING_TOKENS, Reading, Rule
from ldp_udfs.keys.arrow import as_numpy, convert, fingerprints, moment_text, type_of
from ldp_udfs.keys.scalar_rules import (
    BASE64_DIGEST,
    HEX_DIGEST,
    SPACES,
    bytes_refused,
    no_digest,
    no_digests,
    sha_fingerprints,
    text_under,
)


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


def _of_plain(array: pa.Array, rule: Rule) -> Fingerprints:
    text = _as_text(array, rule)
    if rule.name == "phone":
        text = pc.replace_substring_regex(text, "[^0-9]+", "")
    elif rule.name in CLEANING:
        text = _trimmed(text)
    text = pc.ascii_lower(text) if rule.folds else text
    keyed = pc.and_(text.is_valid(), pc.invert(pc.is_in(text, pa.array(rule.no_keys, pa.string()))))
    kept, result = text.filter(keyed), np.full(len(text), BLANK, np.int64)
    if rule.sha:
        result[as_numpy(keyed)] = sha_fingerprints(as_numpy(kept.view(pa.binary())))
    else:
        result[as_numpy(keyed)] = fingerprints(kept)
    return result


def _starts(text: pa.Array, rows: pa.Array, letters: int) -> bytes:
    """The first letters of the chosen rows, side by side."""
    return "".join(as_numpy(pc.utf8_slice_codeunits(text.filter(rows), 0, letters))).encode()


def _of_digests(array: pa.Array) -> Fingerprints:
    kind, result = type_of(array.type), np.full(len(array), BLANK, np.int64)
    if kind == "bytes":
        if not pc.all(pc.equal(pc.binary_length(array), 32)).as_py():
            raise no_digest()
        return np.frombuffer(b"".join(array.to_pylist()), ">i8")[::4].astype(np.int64)
    if kind != "text":
        # pandas makes a column of floats where all values are missing.
        if (fingerprints(array) != BLANK).any():
            raise no_digest()
        return result
    text = _trimmed(array.cast(pa.string()))
    hexed, coded = (pc.match_substring_regex(text, f"^{x}$") for x in (HEX_DIGEST, BASE64_DIGEST))
    rest = pc.ascii_lower(text.filter(pc.invert(pc.or_(hexed, coded))))
    if not set(pc.unique(rest).to_pylist()) <= {"", *MISSING_TOKENS}:
        raise no_digest()
    result[as_numpy(hexed)] = np.frombuffer(base64.b16decode(_starts(text, hexed, 16), True), ">i8")
    nines = np.frombuffer(base64.urlsafe_b64decode(_starts(text, coded, 12)), np.uint8)
    result[as_numpy(coded)] = nines.reshape(-1, 9)[:, :8].copy().view(">i8").ravel()
    return result


def matched(array: pa.Array, rule: Rule, reading: Reading | None = None) -> Fingerprints:
    """One fingerprint a row. `reading` is for the default rule, which has none of its own."""
    if not rule.respells:
        return fingerprints(array, rule.fold_case, rule.reading or reading)
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    result = np.full(len(array), BLANK, np.int64)
    if array.null_count < len(array):
        values = array.drop_null()
        found = _of_digests(values) if rule.digests else _of_plain(values, rule)
        if rule.digests:
            found[np.isin(found, no_digests(rule))] = BLANK
        result[as_numpy(array.is_valid())] = found
    return result
