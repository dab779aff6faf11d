"""Whether two filters plainly cannot hold for one row.

A wrong yes would overspend ε, so this knows only comparisons of a column with constants of one
sort, which keep their order and their differences whatever the column's type.
"""

import re
from decimal import Decimal
from typing import Any

from ldp_udfs.expressions.tree import DATE, EXACTS, MOMENT, NUMERAL, SPELLINGS, Node

# An end is (0,) below all values, (2,) above them, or (1, value, -1|0|1) just around a value.
_Span = tuple[tuple[Any, ...], tuple[Any, ...]]
# For each column and sort of constant: the spans that its value must lie in.
_Limits = dict[tuple[str, str], list[_Span]]
_FLIPPED = {"=": "=", "in": "in", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_DAY = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_SURE_DIGITS = 15  # that a double keeps apart


def _sort_of(node: Node, ordered: bool) -> tuple[str, Any] | None:
    """A constant's sort and value. Text may become a number, a boolean or a time."""
    if node.op == "cast" and node.type == DATE and node.args[0].op == "literal":
        return ("date", day) if re.fullmatch(_DAY, day := str(node.args[0].value)) else None
    if node.op != "literal" or node.value is None or isinstance(node.value, float):
        return None
    text = str(node.value).strip(" ")
    if node.type.kind in EXACTS:
        return ("number", node.value) if node.type.digits <= _SURE_DIGITS else None
    if re.fullmatch(_DAY, text):
        return "quoted date", text
    if ordered or re.fullmatch(MOMENT, text):
        return None
    if re.fullmatch(NUMERAL, text):
        return (
            ("numeral", Decimal(text)) if re.fullmatch(f"[0-9]{{1,{_SURE_DIGITS}}}", text) else None
        )
    if re.fullmatch(SPELLINGS["boolean"], text):
        return "boolean", text[0] in "tTyY"
    # A database that Spark hands the filter to may ignore case and padding.
    return "word", text.casefold()


def _compared(node: Node) -> _Limits:
    op, (column, *constants) = node.op, node.args
    if column.op != "column":
        op, (column, *constants) = _FLIPPED[op], node.args[::-1]
    found = [_sort_of(constant, op[0] in "<>") for constant in constants]
    known = [each for each in found if each]
    if column.op != "column" or len(known) < len(found) or len({sort for sort, _ in known}) > 1:
        return {}
    spans = [
        (
            (0,) if op[0] == "<" else (1, value, int(op == ">")),
            (2,) if op[0] == ">" else (1, value, -int(op == "<")),
        )
        for _, value in known
    ]
    return {(column.value, known[0][0]): spans}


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


def _limits(node: Node) -> _Limits:
    if node.op not in ("and", "or"):
        return _compared(node) if node.op in _FLIPPED else {}
    parts = list(map(_limits, node.args))
    if node.op == "or":
        shared = [name for name in parts[0] if all(name in part for part in parts)]
        return {name: [span for part in parts for span in part[name]] for name in shared}
    limits: _Limits = {}
    for part in parts:
        for name, spans in part.items():
            limits[name] = _overlap(limits[name], spans) if name in limits else spans
    return limits


def plainly_disjoint(left: Node | None, right: Node | None) -> bool:
    return bool(left and right and not all(_limits(Node("and", (left, right))).values()))
