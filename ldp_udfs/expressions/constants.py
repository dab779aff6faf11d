"""What can be known of an expression without any row: its constant parts, and its results."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

from ldp_udfs.expressions.in_process import Evaluator
from ldp_udfs.expressions.tree import COMPARISONS, NUMBERS, Node, literal
from ldp_udfs.expressions.typing import typed_value

Range = tuple[float, float]

_LOGIC = ("and", "or", "not")
_NEVER_NULL = ("is null", "is true", "member")
_TESTS = (*_LOGIC, *_NEVER_NULL, *COMPARISONS, "in", "matches")


def _value(node: Node) -> Any:
    return Evaluator({}, 1).value(typed_value(node, {}, "UTC"))[0].as_py()


def number_in(node: Node) -> float | None:
    """Its value, if it is a number as it stands."""
    return float(node.value) if node.op == "literal" and node.type.kind in NUMBERS else None


def folded(test: Node, present: Collection[Node] = ()) -> Node:
    """A test with its constant parts worked out. The `present` columns are never NULL."""
    node = replace(test, args=tuple(folded(arg, present) for arg in test.args))
    if node.op in ("and", "or"):
        deciding, neutral = literal(node.op == "or"), literal(node.op == "and")
        args = tuple(arg for arg in node.args if arg != neutral)
        if deciding in args or len(args) < 2:
            return deciding if deciding in args else args[0] if args else neutral
        return replace(node, args=args)
    if node.op == "case" and len(node.args) == 3 and node.args[0].op == "literal":
        return node.args[1 if node.args[0].value else 2]
    if node.op == "is null" and node.args[0] in present:
        return literal(False)
    # A cast may depend on the time zone, which is not known yet.
    is_constant = node.op in _TESTS and not node.columns() and not node.has("cast")
    return literal(_value(node)) if is_constant else node


def can_hold(test: Node) -> bool:
    """False if a `folded` test is plainly never true."""
    if test.op in ("and", "or"):
        return (all if test.op == "and" else any)(map(can_hold, test.args))
    return test.op != "literal" or bool(test.value)


def _may_be_null(test: Node) -> bool:
    if test.op in _LOGIC:
        return any(map(_may_be_null, test.args))
    return test.value is None if test.op == "literal" else test.op not in _NEVER_NULL


def _branches(node: Node) -> tuple[Node, ...]:
    return (*node.args[1::2], node.args[-1]) if node.op == "case" else node.args


def results(node: Node) -> list[Any] | None:
    """All the values that it can have, if those are constants, as with a test or most CASEs."""
    if not node.columns():
        return [_value(node)]
    if node.op in _TESTS:
        return [False, True, None] if _may_be_null(node) else [False, True]
    found = list(map(results, _branches(node))) if node.op in ("case", "coalesce") else [None]
    if None in found:
        return None
    values = [value for each in found for value in each or ()]
    has_null = None in (values if node.op == "case" else found[-1] or ())
    return [value for value in values if value is not None] + ([None] if has_null else [])


def range_of(node: Node, bounds: Mapping[Any, Range]) -> Range | None:
    """The least and the most of a number, from the `bounds` of some columns."""
    if node.op == "column":
        return bounds.get(node.value)
    if (number := number_in(node)) is not None:
        return number, number
    args = [range_of(x, bounds) for x in _branches(node) if x != literal(None)]
    if len(known := [each for each in args if each]) < max(len(args), 1):
        return None
    ends: list[float]
    if node.op in ("cast", "try_cast", "round"):
        # It may round, to tens or more if it is given negative places.
        step = 10 ** max(-node.value, 0) if node.op == "round" else 1
        ends = [math.floor(known[0][0] / step) * step, math.ceil(known[0][1] / step) * step]
    elif node.op in ("case", "coalesce"):
        ends = [end for each in known for end in each]
    elif node.op == "abs":
        ends = [0, *map(abs, known[0])]
    elif node.op in ("+", "-"):
        ends = [a + b if node.op == "+" else a - b for a, b in product(*known)]
    elif node.op == "*":
        ends = list(map(math.prod, product(*known)))
    elif node.op == "/" and math.prod(known[1]) > 0:
        ends = [a / b for a, b in product(*known)]
    else:
        return None
    return min(ends), max(ends)
