"""Whether two filters plainly cannot hold for one row.

A wrong yes would overspend ε, so this knows only comparisons of a column with a constant. It reads
them as the engines would, for each kind of column in turn, and every kind must say yes.
"""

from typing import Any

from ldp_udfs.core.conditions import KINDS, Node, typed
from ldp_udfs.core.errors import InputError

# An end is (0,) below all values, (2,) above them, or (1, value, -1|0|1) just around a value.
_Span = tuple[tuple[Any, ...], tuple[Any, ...]]
# For each type that a column is compared as: the spans that its value must lie in.
_Limits = dict[str, list[_Span]]
_FLIPPED = {"=": "=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
# The steps that may stand between a column and its comparison, and the type that each gives.
_READINGS = {
    "text to exact": "exact",
    "text to number": "number",
    "exact to number": "number",
    "text to boolean": "boolean",
    "text to moment": "moment",
    "moment or text": "moment",
    "rtrim": "text",
}


def _compared(node: Node, column: str, kind: str) -> _Limits:
    if node.columns() != [column] or not any(arg.op == "column" for arg in node.args):
        return {}
    try:
        node = typed(node, {column: kind})
    except InputError:
        if kind in ("text", "char"):
            return {}
        raise
    if (op := node.op.removeprefix("exact ")) not in _FLIPPED:
        return {}
    subject, constant = node.args
    if subject.op == "literal":
        subject, constant, op = constant, subject, _FLIPPED[op]
    reading = kind if subject.op == "column" else _READINGS.get(subject.op)
    if constant.op != "literal" or reading is None:
        return {}
    value = constant.value
    if reading in ("text", "char"):
        if op != "=":
            return {}
        # A database that Spark hands the filter to may ignore case and padding.
        value = value.rstrip(" ").casefold()
    low = (0,) if op[0] == "<" else (1, value, int(op == ">"))
    high = (2,) if op[0] == ">" else (1, value, -int(op == "<"))
    return {reading: [(low, high)]}


def _merged(spans: list[_Span]) -> list[_Span]:
    """The same values, in spans that are in order and apart."""
    merged: list[_Span] = []
    for low, high in sorted(spans):
        if merged and low <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(high, merged[-1][1])
        else:
            merged.append((low, high))
    return merged


def _overlap(left: list[_Span], right: list[_Span]) -> list[_Span]:
    left, right, shared = _merged(left), _merged(right), []
    while left and right:
        low, high = max(left[-1][0], right[-1][0]), min(left[-1][1], right[-1][1])
        if low <= high:
            shared.append((low, high))
        (left if left[-1][0] == low else right).pop()
    return shared


def _limits(node: Node, column: str, kind: str) -> _Limits:
    if node.op in _FLIPPED:
        return _compared(node, column, kind)
    if node.op not in ("and", "or"):
        return {}
    parts = [_limits(arg, column, kind) for arg in node.args]
    if node.op == "or":
        shared = [name for name in parts[0] if all(name in part for part in parts)]
        return {name: [span for part in parts for span in part[name]] for name in shared}
    limits: _Limits = {}
    for part in parts:
        for name, spans in part.items():
            limits[name] = _overlap(limits[name], spans) if name in limits else spans
    return limits


def _impossible(condition: Node, column: str, kind: str) -> bool:
    try:
        return not all(_limits(condition, column, kind).values())
    except InputError:
        return True  # With such a column, the filter stops before it passes a row.


def plainly_disjoint(left: Node | None, right: Node | None) -> bool:
    if left is None or right is None:
        return False
    both = Node("and", (left, right))
    return any(
        all(_impossible(both, column, kind) for kind in KINDS if kind != "null")
        for column in both.columns()
    )
