"""Filters as small trees, which both engines evaluate. No user's text is ever run as SQL."""

import datetime as dt
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ldp_udfs.core.errors import InputError

COMPARISONS = ("=", "<", "<=", ">", ">=")
ARITHMETIC = ("+", "-", "*", "/", "%")
# The text that converts to each kind. A moment may name UTC, and no other zone.
SPELLINGS = {
    "integer": r"[+-]?[0-9]{1,18}|[+-]?[1-8][0-9]{18}",
    "number": r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?",
    "moment": r"[0-9]{4}-[0-9]{2}-[0-9]{2}"
    r"([ T][0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?(Z|\+00(:?00)?)?)?",
    "boolean": "(?i:true|t|yes|y|1|false|f|no|n|0)",
}
TRUE_TEXT = "^[tTyY1]"
# Replacements that take such a moment to its canonical form, in Java's notation.
MOMENT_STEPS = (
    ("T", " "),
    (r"(Z|\+00(:?00)?)$", ""),
    ("( [0-9]{2}:[0-9]{2})$", "$1:00"),
    (r"(\.[0-9]*[1-9])0+$|\.0+$", "$1"),
    (" 00:00:00$", ""),
)
_NUMERIC = ("integer", "number")
_DATE_PARTS = {"year": (1, 4), "month": (6, 2), "day": (9, 2)}


@dataclass(frozen=True)
class Node:
    """An operation on `args`. A `column` or a `literal` has a `value` instead.

    Once `typed`, a tree has only operations that mean the same in Arrow and in Spark. A moment
    is then its canonical ISO text, which sorts as time does.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None

    def walk(self) -> Iterator["Node"]:
        yield self
        for arg in self.args:
            yield from arg.walk()

    def columns(self) -> list[Any]:
        return list(dict.fromkeys(node.value for node in self.walk() if node.op == "column"))

    def renamed(self, rename: Callable[[Any], Any]) -> "Node":
        if self.op == "column":
            return Node("column", value=rename(self.value))
        return Node(self.op, tuple(arg.renamed(rename) for arg in self.args), self.value)


@dataclass(frozen=True)
class Condition:
    """One term of a conjunction. Its columns are (table or None, name)."""

    node: Node
    text: str


def literal(value: object) -> Node:
    return Node("literal", value=value)


def moment_text(text: str) -> str:
    """The canonical form of a date or timestamp that a user wrote."""
    try:
        moment = dt.datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"{text!r} is not a date. Write it as '2020-02-29 10:00:00'.") from None
    if moment.tzinfo:
        moment = moment.astimezone(dt.UTC).replace(tzinfo=None)
    return re.sub(
        r" 00:00:00$", "", re.sub(r"\.?0*$", "", moment.isoformat(" ", "microseconds"), count=1)
    )


_Typed = tuple[Node, str]


def _convert(item: _Typed, wanted: str) -> Node:
    node, kind = item
    if kind == wanted:
        return node
    if kind == "null":
        return Node("null", value=wanted)
    if node.op == "literal" and kind == "text" and wanted == "moment":
        return literal(moment_text(node.value))
    if node.op == "literal" and kind == "text" and wanted == "number":
        if not re.fullmatch(SPELLINGS["number"], node.value.strip()):
            raise InputError(f"The filter compares a number with {node.value!r}. Use a number.")
        return literal(float(node.value))
    if (kind, wanted) == ("moment", "text"):
        return node
    if kind == "text" or (kind == "integer" and wanted in ("number", "text")):
        return Node(f"{kind} to {wanted}", (node,), ", ".join(map(repr, node.columns())))
    raise InputError(f"The filter uses a value of type {kind} as {wanted}. Compare like with like.")


def _order_of_text(left: Node, right: Node) -> str:
    """In a CSV file every column is text, and '9' sorts after '10'. So do not guess."""
    column, other = sorted((left, right), key=lambda node: node.op != "column")
    if column.op == other.op == "column":
        raise InputError(
            f"The filter orders the text columns {left.value!r} and {right.value!r}. Say how: "
            "CAST one AS DOUBLE, AS DATE or AS STRING."
        )
    if column.op != "column" or other.op != "literal":
        return "text"
    if re.fullmatch(SPELLINGS["number"], other.value):
        raise InputError(
            f"The filter orders the text column {column.value!r} against {other.value!r}. Drop "
            "the quotes to compare numbers, or CAST the column AS STRING."
        )
    return "moment" if re.fullmatch(SPELLINGS["moment"], other.value) else "text"


def _compared(op: str, left: _Typed, right: _Typed) -> Node:
    kinds = {left[1], right[1]} - {"null"}
    constants = [x.value for x, kind in (left, right) if x.op == "literal" and kind == "integer"]
    if kinds == {"text"} and op != "=":
        common = _order_of_text(left[0], right[0])
    elif kinds == {"text", "integer"} and any(abs(value) >= 2**53 for value in constants):
        common = "integer"  # a float could not tell such numbers apart
    elif len(kinds) == 2 and kinds & set(_NUMERIC):
        common = "number"
    else:
        common = min(kinds or {"text"}, key=lambda kind: kind == "text")
    return Node(op, (_convert(left, common), _convert(right, common)))


def _literal_kind(value: object) -> str:
    kinds = {bool: "boolean", int: "integer", float: "number", str: "text"}
    return kinds.get(type(value), "null")


def _infer(node: Node, kinds: Mapping[str, str]) -> _Typed:
    op, args = node.op, [_infer(arg, kinds) for arg in node.args]

    def all_as(kind: str) -> Node:
        return Node(op, tuple(_convert(arg, kind) for arg in args), node.value)

    if op == "column":
        return node, kinds[node.value]
    if op == "literal":
        return node, _literal_kind(node.value)
    if op in COMPARISONS:
        return _compared(op, *args), "boolean"
    if op in ("and", "or", "not"):
        return all_as("boolean"), "boolean"
    if op == "is null":
        return Node(
            op, (_convert(args[0], "text") if args[0][1] == "null" else args[0][0],)
        ), "boolean"
    if op in ("%", "abs") and args[-1][1] == "integer" and args[0][1] in ("integer", "text"):
        return all_as("integer"), "integer"
    if op in ARITHMETIC or op == "abs":
        return all_as("number"), "number"
    if op in ("lower", "upper", "substring", "matches", "length"):
        return all_as("text"), {"matches": "boolean", "length": "integer"}.get(op, "text")
    if op in _DATE_PARTS:
        part = Node("substring", (_convert(args[0], "moment"),), _DATE_PARTS[op])
        return Node("text to number", (part,), op), "number"
    assert op == "cast"
    if node.value == "date":
        return Node("substring", (_convert(args[0], "moment"),), (1, 10)), "moment"
    return Node("cast", (_convert(args[0], node.value),)), node.value


def typed(condition: Node, kinds: Mapping[str, str]) -> Node:
    """The condition with every conversion spelled out, for columns of these kinds.

    The kinds are integer, number, text, moment, boolean and null. Text that does not convert is
    an error, unless it is empty. A row whose condition is NULL fails it.
    """
    return _convert(_infer(condition, kinds), "boolean")


def read_as_numbers(condition: Node) -> set[str]:
    """The columns that, if they are text, are only ever converted to numbers."""
    try:
        nodes = list(typed(condition, dict.fromkeys(condition.columns(), "text")).walk())
    except InputError:
        return set()
    neutral = ("text to number", "is null")
    uses = [(arg.value, node.op) for node in nodes for arg in node.args if arg.op == "column"]
    numbers = {name for name, op in uses if op == "text to number"}
    return numbers - {name for name, op in uses if op not in neutral}


def unfilterable(name: str, type_name: str) -> InputError:
    return InputError(
        f"Column {name!r} holds {type_name}, which no filter or sum takes. Cast it first."
    )


def as_number(name: str, kind: str) -> Node:
    """A column's values for a sum."""
    if kind not in (*_NUMERIC, "text", "null"):
        raise InputError(f"Column {name!r} is of type {kind}, which cannot be summed.")
    return _convert((Node("column", value=name), kind), "number")


def unconvertible(node: Node) -> InputError:
    """The error of a conversion from text."""
    wanted = node.op.removeprefix("text to ")
    what = {"moment": "an ISO date or UTC time", "integer": "an integer"}.get(wanted, f"a {wanted}")
    return InputError(
        f"A value in {node.value or 'the filter'} cannot be read as {what}. Convert the column "
        "first, or name its marks for missing values with --null-value."
    )
