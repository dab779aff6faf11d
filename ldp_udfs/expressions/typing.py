"""The one pass that types a tree, and inserts every cast. The two engines then decide nothing."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import chain

from ldp_udfs.core.errors import InputError
from ldp_udfs.expressions.tree import (
    BOOLEAN,
    CHAR,
    COMPARISONS,
    DATE,
    DOUBLE,
    FLOATS,
    INSTANT,
    INTEGER,
    MOST_DIGITS,
    NULL,
    NUMBERS,
    NUMERAL,
    TEXT,
    TEXTS,
    TIMES,
    TIMESTAMP,
    TOO_MANY_DIGITS,
    Node,
    Type,
    converted,
    is_quoted_time,
    literal,
)

Typing = Callable[[Node, Mapping[str, Type], str], Node]  # one of the `typed_` functions below

_WORDS = {
    **dict.fromkeys(NUMBERS, "a number"),
    **dict.fromkeys(TIMES, "an ISO date or time"),
    **dict.fromkeys(TEXTS, "text"),
    "boolean": "a boolean",
}
# Each function's argument and result.
_FUNCTIONS = {
    **dict.fromkeys(("and", "or", "not", "is true"), (BOOLEAN, BOOLEAN)),
    **dict.fromkeys(("lower", "upper", "substring"), (TEXT, TEXT)),
    **dict.fromkeys(("year", "month", "day"), (DATE, INTEGER)),
    "length": (TEXT, INTEGER),
    "sqrt": (DOUBLE, DOUBLE),
    "matches": (TEXT, BOOLEAN),
}
_KEEPS_DIGITS = ("+", "-", "%", "abs")
_FEWEST_PLACES = 6  # that Spark keeps when it shortens a decimal


def _decimal(whole: int, places: int, types: Sequence[Type]) -> Type:
    """By Spark's rule, a type of more than 38 digits gives up places first."""
    if whole + places > MOST_DIGITS:
        places = max(MOST_DIGITS - whole, min(places, _FEWEST_PLACES))
    kind = "decimal" if any(each.kind == "decimal" for each in types) else "whole"
    return Type(kind, max(min(whole + places, MOST_DIGITS), 1), places)


def _result_of(op: str, left: Type, right: Type) -> Type:
    """The type of exact arithmetic."""
    wholes = left.digits - left.places, right.digits - right.places
    places, types = max(left.places, right.places), (left, right)
    if op == "*":
        return _decimal(sum(wholes) + 1, left.places + right.places, types)
    if op == "/":
        places = max(_FEWEST_PLACES, left.places + right.digits + 1)
        return _decimal(wholes[0] + right.places, places, types)
    return _decimal(min(wholes) if op == "%" else max(wholes) + 1, places, types)


def _common(nodes: Sequence[Node]) -> Type:
    """The type in which values meet. Text takes the type of the others."""
    types = [node.type for node in nodes if node.type.kind not in (*TEXTS, "null")]
    kinds = {each.kind for each in types}
    if not kinds:
        return TEXT
    if kinds <= TIMES:
        return next(each for each in (INSTANT, TIMESTAMP, DATE) if each in types)
    if not kinds <= NUMBERS:
        return types[0]
    if kinds & FLOATS or kinds == {"integer"}:
        return DOUBLE if kinds & FLOATS else INTEGER
    places = max(each.places for each in types)
    digits = min(max(each.digits - each.places for each in types) + places, MOST_DIGITS)
    return Type("decimal" if "decimal" in kinds else "whole", digits, places)


def _check_order(op: str, nodes: Sequence[Node]) -> None:
    """In a CSV file every column is text, and '9' sorts after '10'. So do not guess."""
    column, other = sorted(nodes, key=lambda node: node.op != "column")[:2]
    if op in ("=", "in") or column.op != "column" or column.type == NULL:
        return
    if other.op == "column":
        raise InputError(
            f"The filter orders the text columns {column.value!r} and {other.value!r}. Say how: "
            "add 0 to one for numbers, or CAST one AS DATE, AS TIMESTAMP or AS STRING."
        )
    if other.op == "literal" and re.fullmatch(NUMERAL, other.value or ""):
        raise InputError(
            f"The filter orders the text column {column.value!r} against {other.value!r}. Drop "
            "the quotes to compare numbers, or CAST the column AS STRING."
        )


@dataclass(frozen=True)
class _Typer:
    """A typed cast's `value` is its error's message, or None if it gives NULL instead."""

    types: Mapping[str, Type]
    zone: str

    def cast(self, node: Node, wanted: Type, lenient: bool = False) -> Node:
        own = node.type
        if own == wanted or (own, wanted) == (CHAR, TEXT):
            return node
        if own == NULL:
            return Node("literal", type=wanted)
        numeric = wanted.kind in NUMBERS and own.kind in (*NUMBERS, "boolean")
        if not (numeric or own.kind in TEXTS or wanted == TEXT or {own.kind, wanted.kind} <= TIMES):
            raise InputError(
                f"The filter uses {_WORDS[own.kind]} as {_WORDS[wanted.kind]}. Compare like with "
                "like."
            )
        error = TOO_MANY_DIGITS
        if own.kind in TEXTS or wanted.kind == "integer":
            subject = ", ".join(map(repr, node.columns())) or repr(node.value)
            what = "an integer of that size" if wanted.kind == "integer" else _WORDS[wanted.kind]
            error = (
                f"A value in {subject} cannot be read as {what}. Name the marks for missing values "
                "with --null-value, or use TRY_CAST."
            )
        if node.op == "literal" and own.kind not in TIMES and (own, wanted) != (BOOLEAN, TEXT):
            value = None if node.value is None else converted(node.value, own, wanted, self.zone)
            if value is None and node.value is not None and not lenient:
                what = _WORDS[wanted.kind]
                raise InputError(f"The filter compares {what} with {node.value!r}. Use {what}.")
            return Node("literal", (), value, wanted)
        if INSTANT in (own, wanted) and TIMESTAMP not in (own, wanted) and own.kind not in TEXTS:
            node = self.cast(node, TIMESTAMP)
        return Node("cast", (node,), None if lenient else error, wanted)

    def number(self, node: Node, exact: Type | None) -> Node:
        """Text as a double. With `exact` it is that decimal instead, or NULL if it does not fit."""
        if node.type.kind in NUMBERS:
            return node
        if node.op == "literal" and re.fullmatch(NUMERAL, text := str(node.value).strip(" ")):
            return literal(float(text) if "e" in text.lower() else Decimal(text))
        if node.type.kind in TEXTS and exact and node.op != "literal":
            return Node("numeral", (node,), type=exact)
        if node.type == BOOLEAN:
            raise InputError("The filter uses a boolean as a number. Compare like with like.")
        return self.cast(node, DOUBLE)

    def alike(self, nodes: Sequence[Node], exact: Type | None = None) -> list[Node]:
        if _common(nodes).kind in NUMBERS:
            nodes = [x if x.type == NULL else self.number(x, exact) for x in nodes]
        common = _common(nodes)
        return [
            x if x.type.kind == common.kind == "integer" else self.cast(x, common) for x in nodes
        ]

    def arithmetic(self, op: str, nodes: Sequence[Node], exact: Type | None) -> Node:
        nodes = [self.number(node, exact) for node in nodes]
        kinds = {node.type.kind for node in nodes}
        if kinds & FLOATS or (op == "/" and "decimal" not in kinds):
            return Node(op, tuple(self.cast(node, DOUBLE) for node in nodes), type=DOUBLE)
        if op == "%" and kinds == {"integer"}:
            return Node(op, tuple(nodes), type=INTEGER)
        types = [
            replace(x.type, kind="whole") if x.type.kind == "integer" else x.type for x in nodes
        ]
        kind = types[0] if op == "abs" else _result_of(op, *types)
        return Node(op, tuple(map(self.cast, nodes, types)), type=kind)

    def compared(self, op: str, nodes: Sequence[Node], exact: Type | None = None) -> Node:
        subject, *others = self.alike(nodes, exact)
        if op == "in":
            return Node(op, (subject,), tuple(other.value for other in others), BOOLEAN)
        return Node(op, (subject, *others), type=BOOLEAN)

    def texts_compared(self, op: str, nodes: Sequence[Node]) -> Node:
        _check_order(op, nodes)
        unfixed = [node for node in nodes if node.op != "literal"]
        plain = nodes
        if unfixed and all(node.type == CHAR for node in unfixed):
            plain = [
                replace(x, value=x.value and x.value.rstrip(" "))
                if x.op == "literal"
                else Node("rtrim", (x,), type=TEXT)
                for x in nodes
            ]
        if not (any(map(is_quoted_time, nodes)) and [node.op for node in unfixed] == ["column"]):
            return self.compared(op, plain)
        # Against a quoted date a column is a time. Under an equality, other text is just unequal.
        lenient = op in ("=", "in")
        instants = [self.cast(node, INSTANT, lenient) for node in nodes]
        tests = self.compared(op, instants), self.compared(op, plain)
        return Node("coalesce", tests, type=BOOLEAN) if lenient else tests[0]

    def test(self, node: Node) -> Node:
        """Text that meets a number is exact where it is a short numeral, and else a double."""
        nodes = [self.typed(arg) for arg in node.args]
        if _common(nodes) == TEXT:
            return self.texts_compared(node.op, nodes)
        whole = max((x.type.digits - x.type.places for x in node.walk()), default=0)
        places = _FEWEST_PLACES if whole + _FEWEST_PLACES <= MOST_DIGITS else 0
        exact = Type("decimal", MOST_DIGITS, places)
        first = self.compared(node.op, [self.typed(arg, exact) for arg in node.args], exact)
        second = self.compared(node.op, nodes)
        return second if first == second else Node("coalesce", (first, second), type=BOOLEAN)

    def typed(self, node: Node, exact: Type | None = None) -> Node:
        op, exact = node.op, exact if node.op in _KEEPS_DIGITS else None
        if op == "column":
            return replace(node, type=self.types[node.value])
        if op == "literal":
            if node.type.digits > MOST_DIGITS:
                raise InputError(TOO_MANY_DIGITS)
            return node
        for arg in (x for x in node.args if x.op == "column" and op != "is null"):
            if (kind := self.types[arg.value].kind) not in (*_WORDS, "null"):
                raise InputError(
                    f"Column {arg.value!r} holds {kind}, which no filter takes. Cast it first."
                )
        if op in (*COMPARISONS, "in"):
            return self.test(node)
        args = [self.typed(arg, exact) for arg in node.args]
        if op in (*_KEEPS_DIGITS, "*", "/"):
            return self.arithmetic(op, args, exact)
        if op in _FUNCTIONS:
            wanted, result = _FUNCTIONS[op]
            return Node(op, tuple(self.cast(arg, wanted) for arg in args), node.value, result)
        return self.special(node, args)

    def special(self, node: Node, args: list[Node]) -> Node:
        op, first = node.op, args[0]
        if op == "is null":
            return Node(op, (first,), type=BOOLEAN)
        if op in ("cast", "try_cast"):
            # The step stays, so that a column that is cast to text is compared as text.
            found = self.cast(first, node.type, lenient=op == "try_cast")
            return Node("coalesce", (found,), type=node.type) if found.op == "column" else found
        if op == "round":
            number = self.number(first, None)
            if (own := number.type).kind in FLOATS:
                return Node(op, (self.cast(number, DOUBLE),), node.value, DOUBLE)
            places = max(min(own.places, node.value), 0)
            whole = max(own.digits - own.places + 1, 1 - node.value)
            kind = _decimal(min(whole, MOST_DIGITS - places), places, [own])
            number = self.cast(number, replace(own, kind=kind.kind))
            return Node(op, (number,), min(node.value, own.places), kind)
        if op == "double":
            return self.cast(self.number(first, None), DOUBLE)
        if op == "date_trunc":
            time = self.cast(first, INSTANT) if first.type.kind in TEXTS else first
            return Node(op, (self.cast(time, TIMESTAMP),), node.value, TIMESTAMP)
        if op == "coalesce":
            return Node(op, tuple(values := self.alike(args)), type=_common(values))
        # A CASE holds each condition and its result in turn, and then the result of ELSE.
        conditions = [self.cast(arg, BOOLEAN) for arg in args[:-1:2]]
        *results, last = self.alike([*args[1::2], args[-1]])
        branches = chain.from_iterable(zip(conditions, results, strict=True))
        return Node(op, (*branches, last), type=_common([*results, last]))


def typed_condition(condition: Node, types: Mapping[str, Type], zone: str) -> Node:
    """True for the rows that pass, and never NULL. Times without a zone are in `zone`."""
    return _Typer(types, zone).typed(Node("is true", (condition,)))


def typed_value(node: Node, types: Mapping[str, Type], zone: str) -> Node:
    """As a label. An instant becomes a wall clock in `zone`."""
    typer = _Typer(types, zone)
    found = typer.typed(node)
    return typer.cast(found, TIMESTAMP) if found.type == INSTANT else found


def typed_number(node: Node, types: Mapping[str, Type], zone: str) -> Node:
    """As a double, for a sum."""
    typer = _Typer(types, zone)
    if (kind := (found := typer.typed(node)).type.kind) not in (*NUMBERS, *TEXTS, "null"):
        subject = "Column" if node.op == "column" else "The expression of"
        names = ", ".join(map(repr, node.columns()))
        raise InputError(f"{subject} {names} is of type {kind}, which cannot be summed.")
    return typer.cast(found, DOUBLE)


def _is_strict_number(node: Node) -> bool:
    return node.op == "cast" and node.value is not None and node.type.kind in NUMBERS


def read_as_numbers(condition: Node) -> set[str]:
    """The columns that, if they are text, must be numbers and are used as nothing else."""
    try:
        nodes = typed_condition(condition, dict.fromkeys(condition.columns(), TEXT), "UTC").walk()
    except InputError:
        return set()
    uses = [
        (arg.value, node.op == "numeral" or _is_strict_number(node))
        for node in nodes
        for arg in node.args
        if arg.op == "column" and node.op != "is null"
    ]
    return {name for name, _ in uses} - {name for name, numeric in uses if not numeric}
