"""Whether two filters plainly cannot hold for one row.

A wrong yes would overspend ε, so this knows only comparisons of a column with a constant.
"""

import re
from typing import Any

from ldp_udfs.core.conditions import Node

# An end is (0,) below all values, (2,) above them, or (1, value, -1|0|1) just around a value.
_Span = tuple[tuple[Any, ...], tuple[Any, ...]]
# For each column and class of constant: the spans that its value must lie in.
_Limits = dict[tuple[str, str], list[_Span]]
_FLIPPED = {"=": "=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}


def _constant(node: Node, op: str) -> tuple[str, Any] | None:
    """A constant's class and value, if it sorts the same way whatever the column's type."""
    dated = node.op == "cast" and node.value in ("date", "moment")
    node = node.args[0] if dated else node
    if node.op != "literal" or isinstance(node.value, bool):
        return None
    if isinstance(node.value, int | float):
        return ("number", node.value) if abs(node.value) < 2**53 and not dated else None
    if not isinstance(node.value, str):
        return None
    if re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", node.value):
        return "date" if dated else "dated text", node.value
    # '1' and '01' are one number, but no conversion makes two words alike.
    plain = (
        op == "=" and not dated and re.fullmatch(r"[^\W\d]\S*( \S+)*|0|[1-9][0-9]{0,6}", node.value)
    )
    return ("word", node.value.lower()) if plain else None


def _compared(node: Node) -> _Limits:
    (column, other), op = node.args, node.op
    if column.op != "column":
        column, other, op = other, column, _FLIPPED[op]
    if column.op != "column" or not (constant := _constant(other, op)):
        return {}
    kind, value = constant
    low = (0,) if op[0] == "<" else (1, value, int(op == ">"))
    high = (2,) if op[0] == ">" else (1, value, -int(op == "<"))
    return {(column.value, kind): [(low, high)]}


def _overlap(left: list[_Span], right: list[_Span]) -> list[_Span]:
    spans = ((max(a[0], b[0]), min(a[1], b[1])) for a in left for b in right)
    return list({span for span in spans if span[0] <= span[1]})


def _limits(node: Node) -> _Limits:
    if node.op in _FLIPPED:
        return _compared(node)
    parts = [_limits(arg) for arg in node.args]
    limits: _Limits = {}
    if node.op == "or":
        shared = [name for name in parts[0] if all(name in part for part in parts)]
        limits = {name: [span for part in parts for span in part[name]] for name in shared}
    for part in parts if node.op == "and" else []:
        for name, spans in part.items():
            limits[name] = _overlap(limits[name], spans) if name in limits else spans
    return limits


def plainly_disjoint(left: Node | None, right: Node | None) -> bool:
    if left is None or right is None:
        return False
    return not all(_limits(Node("and", (left, right))).values())
