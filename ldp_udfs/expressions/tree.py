"""Expressions as small trees, their types, and how one value becomes another type."""

import datetime as dt
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import ROUND_HALF_UP, Context, Decimal
from typing import Any

import numpy as np

from ldp_udfs.core.zones import time_zone

COMPARISONS = ("=", "<", "<=", ">", ">=")
MOST_DIGITS = 38
EXACT_CONTEXT = Context(prec=1400, rounding=ROUND_HALF_UP)  # enough for any double
TOO_MANY_DIGITS = f"A number needs more than {MOST_DIGITS} digits. CAST a column AS DOUBLE first."


@dataclass(frozen=True)
class Type:
    """A type of Spark SQL. Exact numbers have `digits`, of which `places` follow the point.

    An `integer` fits 64 bits. A `whole` number is a decimal that came from integers, and divides as
    they do. A `timestamp` is a wall clock, and an `instant` is held as the wall clock in UTC.
    """

    kind: str
    digits: int = 0
    places: int = 0


NULL, BOOLEAN, TEXT, CHAR = Type("null"), Type("boolean"), Type("text"), Type("char")
INTEGER, FLOAT, DOUBLE = Type("integer", 20), Type("float"), Type("double")
DATE, TIMESTAMP, INSTANT = Type("date"), Type("timestamp"), Type("instant")
TEXTS, FLOATS, EXACTS = {"text", "char"}, {"float", "double"}, {"integer", "whole", "decimal"}
NUMBERS, TIMES = FLOATS | EXACTS, {"date", "timestamp", "instant"}
INTEGER_BITS = {3: 8, 5: 16, 10: 32, 20: 64}  # by the digits of Spark's four integer types

NUMERAL = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
# Its groups are the wall clock and any zone.
MOMENT = (
    r"([0-9]{4}-[0-9]{2}-[0-9]{2}(?:[ T][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?)?)"
    r" ?(Z|UTC|[+-](?:0[0-9]|1[0-7])(?::?[0-5][0-9])?)?"
)
# The text that converts to each kind.
SPELLINGS = {
    **dict.fromkeys(NUMBERS, NUMERAL),
    **dict.fromkeys(TIMES, MOMENT),
    "integer": "[+-]?[0-9]+",
    "boolean": "(?i:true|t|yes|y|1|false|f|no|n|0)",
}


@dataclass(frozen=True)
class Node:
    """An operation on `args`. A column, a literal and some operations have a `value`.

    Literals and casts have their `type` from the start, and other nodes get it from `typed`.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None
    type: Type = NULL

    def walk(self) -> Iterator["Node"]:
        yield self
        for arg in self.args:
            yield from arg.walk()

    def columns(self) -> list[Any]:
        return list(dict.fromkeys(node.value for node in self.walk() if node.op == "column"))

    def has(self, op: str) -> bool:
        return any(node.op == op for node in self.walk())

    def rewritten(self, change: Callable[["Node"], "Node | None"]) -> "Node":
        """From the top down, each node becomes what `change` gives, unless that is None."""
        return change(self) or replace(self, args=tuple(x.rewritten(change) for x in self.args))

    def renamed(self, rename: Callable[[Any], Any]) -> "Node":
        return self.rewritten(
            lambda x: replace(x, value=rename(x.value)) if x.op == "column" else None
        )


@dataclass(frozen=True)
class Condition:
    """One term of a conjunction, and its text."""

    node: Node
    text: str


def literal(value: str | float | Decimal | None) -> Node:
    kind = {bool: BOOLEAN, float: DOUBLE, str: TEXT}.get(type(value), NULL)
    if isinstance(value, int | Decimal) and kind == NULL:
        whole, _, fraction = f"{Decimal(value).copy_abs():f}".partition(".")
        digits = max(len(whole.lstrip("0")) + len(fraction), 1)
        if isinstance(value, int) and -(2**63) <= value < 2**63:
            return Node("literal", (), value, Type("integer", digits))
        value, kind = Decimal(value), Type("decimal", digits, len(fraction))
    return Node("literal", (), value, kind)


def is_present(node: Node) -> Node:
    return Node("not", (Node("is null", (node,)),))


def short_numeral(kind: Type) -> str:
    """The numerals that fit this decimal type with no rounding."""
    fraction = rf"(?:\.[0-9]{{1,{kind.places}}})?" if kind.places else ""
    return f"[+-]?[0-9]{{1,{kind.digits - kind.places}}}{fraction}"


def rounded(number: float | Decimal, places: int) -> Decimal:
    """Halves go away from zero, and a double counts as the numeral that it prints as."""
    return Decimal(str(number)).quantize(Decimal(1).scaleb(-places), context=EXACT_CONTEXT)


def _float_text(number: float, kind: Type) -> str:
    """As Java prints it."""
    value = Decimal(str(np.float32(number) if kind == FLOAT else number))
    if value.is_infinite():
        return str(value)
    plain = not value or -3 <= value.adjusted() < 7
    digits, _, exponent = format(value, "f" if plain else "e").partition("e")
    whole, _, fraction = digits.partition(".")
    return f"{whole}.{fraction.rstrip('0') or 0}" + ("" if plain else f"E{int(exponent)}")


def _time_of(found: re.Match[str], wanted: Type, zone: str) -> dt.date:
    wall = dt.datetime.fromisoformat(found[1])
    if wanted != INSTANT:
        return wall.date() if wanted == DATE else wall
    return wall - (time_zone(found[2] or zone).utcoffset(wall) or dt.timedelta())


def _number_as(number: Any, wanted: Type) -> Any:
    if wanted.kind in FLOATS:
        with np.errstate(over="ignore"):
            return float(np.float32(float(number)) if wanted == FLOAT else number)
    if wanted.kind == "integer":
        limit = 2 ** (INTEGER_BITS[wanted.digits] - 1)
        return int(number) if -limit <= int(number) < limit else None
    number = rounded(number, wanted.places)
    return number if number.copy_abs() < 10 ** (wanted.digits - wanted.places) else None


def converted(value: Any, own: Type, wanted: Type, zone: str) -> Any:
    """Text or a number as another type, or None if it has no such value."""
    if wanted == TEXT:
        return _float_text(value, own) if own.kind in FLOATS else f"{Decimal(value):f}"
    with suppress(ValueError, ArithmeticError):
        if own.kind not in TEXTS:
            return _number_as(+value if own == BOOLEAN else value, wanted)
        if found := re.fullmatch(SPELLINGS[wanted.kind], value.strip(" ")):
            if wanted == BOOLEAN:
                return found[0][0] in "tTyY1"
            if wanted.kind in TIMES:
                return _time_of(found, wanted, zone)
            return _number_as(Decimal(found[0]), wanted)
    return None


def is_quoted_time(node: Node) -> bool:
    is_text = node.op == "literal" and isinstance(node.value, str)
    return is_text and converted(node.value, TEXT, INSTANT, "UTC") is not None
