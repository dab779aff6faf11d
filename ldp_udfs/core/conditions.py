"""Filters as small trees, which both engines evaluate. No user's text is ever run as SQL."""

import datetime as dt
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from ldp_udfs.core.errors import InputError

COMPARISONS = ("=", "<", "<=", ">", ">=")
ARITHMETIC = ("+", "-", "*", "/", "%")
_NUMERAL = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?"
# The text that converts to each kind. A moment may name UTC, and no other zone.
SPELLINGS = {
    "integer": "[0-9]{1,18}",
    "exact": _NUMERAL,
    "number": _NUMERAL,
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
# What a column can hold. Integers and decimals are `exact`, and so is a `numeral`, which is held
# as text. A `number` is a 64-bit float, and a `float` has 32 bits. A `char` is padded with spaces.
KINDS = ("exact", "numeral", "number", "float", "text", "char", "date", "moment", "boolean", "null")
_FLOATS, _TEXTS, _MOMENTS = {"number", "float"}, {"text", "char"}, {"date", "moment"}
_SAME_VALUES = {("float", "number"), ("char", "text"), ("date", "text"), ("date", "moment")}
_CONVERSIONS = {
    *(("text", kind) for kind in SPELLINGS),
    *((kind, "text") for kind in ("exact", "number", "float", "moment", "boolean")),
    ("exact", "number"),
    ("boolean", "number"),
}
_WORDS = {
    **dict.fromkeys(("exact", "ratio", "number", "float"), "a number"),
    **dict.fromkeys(("date", "moment", "integer"), "an ISO date or UTC time"),
    "boolean": "a boolean",
}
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
    # To Python, TRUE, 1 and 1.0 are equal.
    _written: str = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_written", repr(self.value))

    def spelled(self) -> str:
        """Text that tells trees apart. Seeded noise follows from it, so it stays as it is."""
        args = ", ".join(arg.spelled() for arg in self.args) + "," * (len(self.args) == 1)
        return f"Node(op={self.op!r}, args=({args}), value={self._written})"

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
    text = text.strip()
    try:
        moment = dt.datetime.fromisoformat(text)
        moment = moment.astimezone(dt.UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        raise InputError(f"{text!r} is not a date. Write it as '2020-02-29 10:00:00'.") from None
    # Python drops what is below a microsecond.
    finer = re.search(r"[.,][0-9]{6}([0-9]+)", text)
    text = moment.isoformat(" ", "microseconds") + (finer[1] if finer else "")
    return re.sub(r"\.?0*$", "", text, count=1).removesuffix(" 00:00:00")


_Typed = tuple[Node, str]
_ONE = literal(1)


def _constant(value: Any, wanted: str) -> Node:
    if wanted == "moment":
        return literal(moment_text(value))
    if isinstance(value, str) and not re.fullmatch(SPELLINGS[wanted], value := value.strip()):
        what = _WORDS[wanted]
        raise InputError(f"The filter compares {what} with {value!r}. Use {what}.")
    if wanted == "boolean":
        return literal(bool(re.match(TRUE_TEXT, value)))
    return literal(Decimal(value) if wanted == "exact" else float(Decimal(value)))


def _convert(item: _Typed, wanted: str) -> Node:
    node, kind = item
    if kind == wanted or (kind, wanted) in _SAME_VALUES:
        return node
    if kind == "null":
        return Node("null", value=wanted)
    if kind == "ratio" and wanted in ("number", "text"):
        quotient = Node("/", tuple(_convert((x, "exact"), "number") for x in node.args))
        return _convert((quotient, "number"), wanted)
    if node.op == "text to exact" and wanted in ("number", "text"):
        return _convert((node.args[0], "text"), wanted)
    kind = "text" if kind == "char" else kind
    if (kind, wanted) not in _CONVERSIONS:
        raise InputError(
            f"The filter uses {_WORDS[kind]} as {_WORDS[wanted]}. Compare like with like."
        )
    if node.op == "literal" and kind != "boolean" and wanted != "text":
        return _constant(node.value, wanted)
    return Node(f"{kind} to {wanted}", (node,), ", ".join(map(repr, node.columns())))


def _times(left: Node, right: Node) -> Node:
    return left if right == _ONE else right if left == _ONE else Node("exact *", (left, right))


def _fraction(item: _Typed) -> tuple[Node, ...]:
    """An exact numerator, and a denominator above zero."""
    return item[0].args if item[1] == "ratio" else (_convert(item, "exact"), _ONE)


def _arithmetic(op: str, args: list[_Typed]) -> _Typed:
    """Exact, unless a float takes part. A quotient stays a fraction until it is compared."""
    if _FLOATS & {kind for _, kind in args}:
        return Node(op, tuple(_convert(arg, "number") for arg in args)), "number"
    (a, b), (c, d) = _fraction(args[0]), _fraction(args[-1])
    if op == "abs":
        above, below = Node("exact abs", (a,)), b
    elif op == "*":
        above, below = Node("exact *", (a, c)), _times(b, d)
    elif op != "/":
        above, below = Node(f"exact {op}", (_times(a, d), _times(c, b))), _times(b, d)
    elif c.op == "literal" and c.value > 0:
        above, below = _times(a, d), _times(b, c)
    else:  # The sign of zero is NULL.
        above = _times(_times(a, d), Node("exact sign", (c,)))
        below = _times(b, Node("exact abs", (c,)))
    return (above, "exact") if below == _ONE else (Node("ratio", (above, below)), "ratio")


def _text_compared(op: str, left: _Typed, right: _Typed) -> Node:
    """In a CSV file every column is text, and '9' sorts after '10'. So do not guess."""
    column, other = sorted((left[0], right[0]), key=lambda node: node.op != "column")
    if column.op == other.op == "column" and op != "=":
        raise InputError(
            f"The filter orders the text columns {column.value!r} and {other.value!r}. Say how: "
            "add 0 to one for numbers, or CAST one AS DATE, AS TIMESTAMP or AS STRING."
        )
    constant = other.value if (column.op, other.op) == ("column", "literal") else ""
    if op != "=" and re.fullmatch(SPELLINGS["number"], constant):
        raise InputError(
            f"The filter orders the text column {column.value!r} against {constant!r}. Drop "
            "the quotes to compare numbers, or CAST the column AS STRING."
        )
    if re.fullmatch(SPELLINGS["moment"], constant):
        if op != "=":
            return Node(op, (_convert(left, "moment"), _convert(right, "moment")))
        # Other text is simply unequal, and needs no place in the order.
        with suppress(InputError):
            return Node(op, (Node("moment or text", (column,)), _constant(constant, "moment")))
    sides = (left, right)
    padded = [kind == "char" for node, kind in sides if node.op != "literal"]
    if padded and all(padded):
        return Node(op, tuple(map(_unpadded, (left[0], right[0]))))
    return Node(op, (left[0], right[0]))


def _unpadded(node: Node) -> Node:
    return literal(node.value.rstrip(" ")) if node.op == "literal" else Node("rtrim", (node,))


def _compared(op: str, left: _Typed, right: _Typed) -> Node:
    kinds = {left[1], right[1]}
    if "null" in kinds:
        return Node("null", value="boolean")
    if kinds <= _TEXTS:
        return _text_compared(op, left, right)
    if kinds & {"exact", "ratio"} and not kinds & _FLOATS:
        (a, b), (c, d) = _fraction(left), _fraction(right)
        return Node(f"exact {op}", (_times(a, d), _times(c, b)))
    common = "boolean" if "boolean" in kinds else "number" if kinds & _FLOATS else "moment"
    return Node(op, (_convert(left, common), _convert(right, common)))


def _cast(item: _Typed, wanted: str) -> _Typed:
    if wanted == "date":
        moment = _convert(item, "moment")
        if moment.op == "literal":
            return literal(moment.value[:10]), wanted
        return Node("substring", (moment,), (1, 10)), wanted
    node = _convert(item, wanted)
    # A column that is cast to text is compared as text, whatever it looks like.
    return Node("cast", (node,)) if wanted == "text" else node, wanted


def _infer(node: Node, kinds: Mapping[str, str]) -> _Typed:
    op, args = node.op, [_infer(arg, kinds) for arg in node.args]

    def all_as(kind: str) -> Node:
        return Node(op, tuple(_convert(arg, kind) for arg in args), node.value)

    if op == "column" and kinds[node.value] == "numeral":
        return _convert((node, "text"), "exact"), "exact"
    if op == "column":
        return node, kinds[node.value]
    if op == "literal":
        known = {bool: "boolean", int: "exact", Decimal: "exact", float: "number", str: "text"}
        return node, known.get(type(node.value), "null")
    if op == "is null":
        ((subject, kind),) = args
        subject = subject.args[0] if kind == "ratio" else subject
        return literal(True) if kind == "null" else Node(op, (subject,)), "boolean"
    for subject, kind in args:
        if kind not in (*KINDS, "ratio"):
            raise _unfilterable(subject.value, kind)
    if op in COMPARISONS:
        return _compared(op, *args), "boolean"
    if op in ("and", "or", "not", "is true"):
        return all_as("boolean"), "boolean"
    if op in ARITHMETIC or op == "abs":
        return _arithmetic(op, args)
    if op in ("lower", "upper", "substring", "matches", "length"):
        return all_as("text"), {"matches": "boolean", "length": "exact"}.get(op, "text")
    if op in _DATE_PARTS:
        part = Node("substring", (_convert(args[0], "moment"),), _DATE_PARTS[op])
        return Node("text to integer", (part,), op), "exact"
    assert op == "cast"
    return _cast(args[0], node.value)


def typed(condition: Node, kinds: Mapping[str, str]) -> Node:
    """The condition with every conversion spelled out, for columns of these `KINDS`.

    A column of any other kind can only be tested for NULL. Text that does not convert is an
    error, unless it is empty. A row whose condition is NULL fails it.
    """
    return _infer(Node("and", (condition,)), kinds)[0].args[0]


def places_of(node: Node, scales: Mapping[str, int]) -> int | None:
    """The decimal places that an exact value shows as text. None if it has no fixed number."""
    if node.op == "column":
        return scales.get(node.value, 0)
    if node.op == "literal":
        return max(0, -int(Decimal(node.value).as_tuple().exponent))
    if node.op not in ("exact abs", *(f"exact {op}" for op in ARITHMETIC)):
        return None if node.op == "text to exact" else 0
    found = [x for arg in node.args if (x := places_of(arg, scales)) is not None]
    if len(found) < len(node.args):
        return None
    return sum(found) if node.op == "exact *" else max(found)


def read_as_numbers(condition: Node) -> set[str]:
    """The columns that, if they are text, are only ever converted to numbers."""
    try:
        nodes = list(typed(condition, dict.fromkeys(condition.columns(), "text")).walk())
    except InputError:
        return set()
    numeric = ("text to number", "text to exact")
    uses = [(arg.value, node.op) for node in nodes for arg in node.args if arg.op == "column"]
    numbers = {name for name, op in uses if op in numeric}
    return numbers - {name for name, op in uses if op not in (*numeric, "is null")}


def _unfilterable(name: str, type_name: str) -> InputError:
    return InputError(
        f"Column {name!r} holds {type_name}, which no filter or sum takes. Cast it first."
    )


def as_number(name: str, kind: str) -> Node:
    """A column's values for a sum."""
    if kind not in KINDS:
        raise _unfilterable(name, kind)
    if kind in ("boolean", *_MOMENTS):
        raise InputError(f"Column {name!r} is of type {kind}, which cannot be summed.")
    return _convert(_infer(Node("column", value=name), {name: kind}), "number")


def unconvertible(node: Node) -> InputError:
    """The error of a conversion from text."""
    what = _WORDS[node.op.removeprefix("text to ")]
    return InputError(
        f"A value in {node.value or 'the filter'} cannot be read as {what}. Convert the column "
        "first, or name its marks for missing values with --null-value."
    )
