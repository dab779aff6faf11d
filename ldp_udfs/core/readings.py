"""How two joined columns of unlike types are read, so that equal values get one fingerprint.

The choice depends on the two types alone, and a value is converted by itself. Text that does not
convert stays text. `local/readings.py` and `spark/readings.py` convert, and must agree.
"""

from collections.abc import Collection
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Reading:
    """The type that a key's values are read as. A wall clock is in `zone` if that is `instant`."""

    type: str
    zone: str = "UTC"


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
