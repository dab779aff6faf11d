"""Fingerprints: keys that an SQL join would match become the same signed 64-bit integer.

This is the reference. `arrow.py` and `spark.py` do the same for whole columns, and also
convert a column by its `Reading`.
"""

import datetime as dt
import math
import re
import string
import struct
import sys
import unicodedata
import uuid
from collections.abc import Collection
from decimal import Decimal

import numpy as np

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import BLANK, combine
from ldp_udfs.core.hashing import SPARK_SEED, hash_bytes, signed
from ldp_udfs.core.rules import Reading

TEXT_SEED = SPARK_SEED
PLAIN_INTEGER = r"(0|-?[1-9][0-9]{0,18})"
# The JVM can spell a float exactly only within these limits; beyond them its bytes are hashed.
WHOLE_FLOAT_LIMIT = 2.0**126
FLOAT_DIGITS, FLOAT_PLACES = 15, 18

# Soft hyphens, marks of direction, joiners, variation selectors and the byte order mark.
INVISIBLE = "[\xad\u034f\u061c\u180e\u200b-\u200f\u202a-\u202e\u2060-\u206f\ufe00-\ufe0f\ufeff]"

_is_plain_integer = re.compile(PLAIN_INTEGER).fullmatch
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)

# A column's type is one of these, or None where it has no values or cannot be a key. A timestamp
# is a wall clock, and an instant has a zone. A mixed column is pandas objects of several types.
NUMERIC = ("integer", "decimal", "double", "float")
MOMENTS = ("date", "timestamp", "instant")
TEXTUAL = ("text", "char", "bytes", "mixed")

# Patterns that mean the same to Java and to RE2.
NUMBER = r"([+-]?)([0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE]([+-]?0*[0-9]{1,3}))?"
FLOAT = rf"{NUMBER}|[+-]?(?i:inf|infinity)"
MOMENT = (
    r"([0-9]{4}-[0-9]{2}-[0-9]{2})(?:[ T]([0-9]{2}:[0-9]{2})(?:(:[0-9]{2})(\.[0-9]+)?)?"
    r" ?(Z|UTC|([+-])([0-9]{2})(?::?([0-9]{2})(?::([0-9]{2}))?)?)?)?"
)
TRUE, FALSE = "(?i:true|t|yes|y|1)", "(?i:false|f|no|n|0)"
UUID = r"\{?" + "-?".join(f"([0-9a-fA-F]{{{digits}}})" for digits in (8, 4, 4, 4, 12)) + r"\}?"
# Replacements that take a numeral without an exponent to its canonical form, in Java's notation.
NUMBER_STEPS = (
    (r"^\+", ""),
    (r"^(-?)0+([0-9])", "$1$2"),
    (r"^(-?)\.", "$10."),
    (r"(\.[0-9]*[1-9])0+$|\.0*$", "$1"),
    ("^-0$", "0"),
)


def _hashed(data: bytes) -> int:
    return signed(hash_bytes(data, TEXT_SEED))


def folded(text: str, folding: str) -> str:
    """In lower case, as platforms hash it. Beyond that, İ is i and a final sigma is any sigma."""
    if folding == "ascii" or text.isascii():
        return text.translate(_ASCII_LOWER)
    text = unicodedata.normalize("NFC", re.sub(INVISIBLE, "", text)).lower()
    return unicodedata.normalize("NFC", text.replace("\u03c2", "\u03c3").replace("i\u0307", "i"))


def _of_text(text: str, folding: str) -> int:
    text = folded(text, folding) if folding else text
    if _is_plain_integer(text) and -(2**63) <= int(text) < 2**63:
        return int(text)
    return _hashed(text.encode("utf-8", "surrogatepass"))


def _decimal_text(number: Decimal) -> str | bytes | None:
    if not number.is_finite():
        return None if number.is_nan() else _float_text(float(number))
    text = f"{number:f}" if number else "0"
    return text.rstrip("0").rstrip(".") if "." in text else text


def _float_text(number: float) -> str | bytes | None:
    if math.isnan(number):
        return None
    if number.is_integer():
        if abs(number) < WHOLE_FLOAT_LIMIT:
            return str(int(number))
    elif math.isfinite(number):
        short = Decimal(f"{number:.{FLOAT_DIGITS - 1}e}")
        places = len(f"{short:f}".rstrip("0").partition(".")[2])
        if float(short) == number and places <= FLOAT_PLACES:
            return _decimal_text(short)
    return struct.pack("<d", number)


def _moment_text(moment: np.datetime64) -> str | None:
    if np.isnat(moment):
        return None
    day = moment.astype("datetime64[D]")
    if day == moment:
        return str(day)
    text = str(moment + np.timedelta64(0, "s")).replace("T", " ")
    return text.rstrip("0").rstrip(".") if "." in text else text


def spelled(value: object) -> str | bytes | None:
    """The text of one column's key, or its bytes if it has none. None for NULL and NaN."""
    pandas = sys.modules.get("pandas")
    if value is None or (pandas and (value is pandas.NA or value is pandas.NaT)):
        return None
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int | np.integer) and not isinstance(value, np.timedelta64):
        return str(int(value))
    if isinstance(value, str | uuid.UUID):
        return str.__str__(value) if isinstance(value, str) else str(value)
    if isinstance(value, bytes | bytearray):
        return bytes(value)
    if isinstance(value, float | np.floating):
        return _float_text(float(value))
    if isinstance(value, Decimal):
        return _decimal_text(value)
    if pandas and isinstance(value, pandas.Timestamp):
        value = value.to_datetime64()  # keeps nanoseconds, and is in UTC
    elif isinstance(value, dt.datetime) and value.tzinfo:
        value = value.astimezone(dt.UTC).replace(tzinfo=None)
    if isinstance(value, dt.date | np.datetime64):
        return _moment_text(np.datetime64(value))
    raise unsupported_key(type(value).__name__)


def fingerprint(value: object, folding: str = "") -> int:
    """The fingerprint of one key, or `BLANK` for NULL and NaN. A tuple is a composite key."""
    if isinstance(value, tuple) and value:
        parts = [np.array([fingerprint(part, folding)], np.int64) for part in value]
        return int(combine(parts)[0])
    if (text := spelled(value)) is None:
        return BLANK
    return _hashed(text) if isinstance(text, bytes) else _of_text(text, folding)


def unsupported_key(type_name: str) -> InputError:
    """The error for a key whose type has no fingerprint."""
    return InputError(
        f"A key of type {type_name} cannot be joined. Use numbers, text, bytes, dates, "
        "timestamps or booleans: cast the column first."
    )


def common_reading(types: Collection[str], zone: str = "UTC") -> Reading | None:
    """For columns of these types, or None if their equal values match as they are."""
    typed, textual = set(types) - set(TEXTUAL), set(types) & set(TEXTUAL)
    if "instant" in typed and (textual or (len(typed) > 1 and zone != "UTC")):
        return Reading("instant", zone)
    if not textual or (not typed and textual in ({"text"}, {"bytes"}, {"mixed"})):
        return None
    if not typed:
        return Reading("char" if "char" in textual else "text")
    # The files of one table may differ, and then the widest type serves.
    widest = ("double", "decimal", "float", "integer", "timestamp", "date", "uuid", "boolean")
    return Reading(next(each for each in widest if each in typed))
